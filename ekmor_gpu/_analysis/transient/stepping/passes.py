"""Stepping through the whole run, and again where the first pass shows that it was not accurate enough."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.pieces import STAGES, Pieces
from ekmor_gpu._analysis.transient.stepping import fast_sines
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics, StepTolerances
from ekmor_gpu._analysis.transient.stepping.plain_stepper import PlainStepper, by_kind
from ekmor_gpu._analysis.transient.stepping.radau import radau
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Array

Sink = Callable[[Pieces], None]

# A step may have this share of the tolerance. The rest is for what the steps add up to, and for models and lines.
_STEP_SHARE = 0.25
# From so many entries on, factors are worth supernodes and threads, and Python's share of a step is small.
_LARGE_ENTRIES = 100_000
# A pass may take so many steps for each edge, and beyond them this much work, in steps times entries: some seconds.
_STEPS_AN_EDGE, _MOST_WORK, _ENTRIES_OF_OVERHEAD, _FEWEST_STEPS = 200, 4e8, 200, 10_000
# A pass that takes more is tried again with a tolerance so many times looser, which needs a quarter of the steps.
_LOOSER = 1000
# An output's swing counts as at least this share of the unknowns', below which it may be all rounding.
_NOISE = 1e-9
_CHUNK_VALUES, _CHUNK_WORK = 2**20, 10**7


@dataclass(frozen=True)
class Accuracy:
    """Both are pairs, of volts and of amperes."""

    errors: Array
    swings: Array

    def holds(self, tol: float) -> bool:
        return bool((self.errors <= tol * self.swings).all())


def step_through(dynamics: Dynamics, inputs: Inputs, tol: float, new_sink: Callable[[], Sink]) -> Accuracy:
    """Each pass gives its pieces to a new sink, and the last one counts."""
    share = _STEP_SHARE * tol
    try:
        found = _pass(dynamics, inputs, share, np.zeros(2), new_sink())
        if found and not found.holds(2 * share):
            # The outputs were small beside the unknowns, or a long ringing has added up.
            found = _pass(dynamics, inputs, share / 10, found.swings, new_sink())
            found = found or _pass(dynamics, inputs, share, np.zeros(2), new_sink())
        while not found and share < _LOOSER:
            share *= _LOOSER
            rows = np.linspace(0, inputs.stop, _FEWEST_STEPS // 10)
            found = _pass(dynamics, inputs.with_edges(rows), share, np.zeros(2), new_sink())
    except OverflowError:
        raise EkmorError("the waveforms grow without bound: the circuit is unstable.") from None
    except (SingularMatrix, ValueError):
        raise EkmorError("the circuit's equations are singular. Look for a node that nothing determines.") from None
    if not found:
        raise EkmorError("the run is too long for its fastest source or its shortest line. Stop earlier.")
    return found


def _pass(dynamics: Dynamics, inputs: Inputs, share: float, floors: Array, sink: Sink) -> Accuracy | None:
    """None if it takes too many steps."""
    # A wave's errors at its many passes through a line have either sign.
    crossings = inputs.stop / dynamics.delays.min(initial=inputs.stop)
    tolerances = StepTolerances(share, share / np.sqrt(crossings), (share, share), tuple(floors))
    sines, swings = None, np.zeros(2)
    if fast_sines.is_fast(inputs).any() and not len(dynamics.delays):
        inputs, sines = fast_sines.split(dynamics.matrices, inputs)
    stepper = _stepper(dynamics, inputs, tolerances)
    stepper.add_charges(dynamics.charges)
    for pieces in _chunks(stepper, dynamics, inputs, crossings, sines):
        ends = pieces.resolved()[0].coefficients[:, -1]
        swings = np.maximum(swings, by_kind(abs(ends).max(axis=0), dynamics.output_is_current))
        sink(pieces)
    if stepper.reached < inputs.stop:
        return None
    errors = np.array(stepper.errors) + (stepper.drift + share * (crossings > 1)) * swings
    return Accuracy(errors, np.maximum(swings, _NOISE * max(stepper.largest_states)))


def _chunks(
    stepper: Any, dynamics: Dynamics, inputs: Inputs, crossings: float, sines: fast_sines.FastSines | None
) -> Iterator[Pieces]:
    outputs, work = len(dynamics.output_is_current), sum(dynamics.matrices.entries) + _ENTRIES_OF_OVERHEAD
    steps = int(_STEPS_AN_EDGE * len(inputs.edges) + 2 * crossings + max(_MOST_WORK / work, _FEWEST_STEPS))
    at_once = max(min(_CHUNK_VALUES // (STAGES * outputs), _CHUNK_WORK // work), 1)
    kicks = sorted(zip(sines.terms["start"], sines.charges, strict=True), key=lambda kick: kick[0]) if sines else []
    for until, charges in (*kicks, (inputs.stop, 0 * dynamics.charges)):
        while stepper.reached < until and steps > 0:
            times, coefficients = stepper.advance(until, min(at_once // 500 + 1 if sines else at_once, steps))
            fields = times.ravel()[::2], times.ravel()[1::2], coefficients.reshape(-1, STAGES, outputs)
            steps -= len(fields[0])
            yield fast_sines.PiecesWithSines(*fields, sines) if sines else Pieces(*fields)
        stepper.add_charges(np.ascontiguousarray(charges))


def _stepper(dynamics: Dynamics, inputs: Inputs, tolerances: StepTolerances) -> Any:
    matrices, waves = dynamics.matrices, len(dynamics.delays)
    if not native or (sum(matrices.entries) > _LARGE_ENTRIES and not waves):
        return PlainStepper(dynamics, inputs, tolerances)
    by_columns = map(
        sp.csc_array, (matrices.E + 1j * matrices.A, matrices.E, matrices.L, sp.vstack([matrices.B, matrices.D]))
    )
    kinds = np.r_[dynamics.unknown_is_current, dynamics.output_is_current, np.full(waves, 2)].astype(np.int32)
    sources, scales = (inputs.levels, inputs.edges, inputs.terms), (dynamics.units, dynamics.per_charge(), kinds)
    return native.Stepper(radau().packed(), *by_columns, *sources, *scales, *vars(tolerances).values(), dynamics.delays)
