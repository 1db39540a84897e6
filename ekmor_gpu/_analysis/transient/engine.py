"""The one transient engine. Each independent part of a circuit goes through a model, or is stepped as it is."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.evidence import errors_of_lines
from ekmor_gpu._analysis.transient.model import Growing, Simulated
from ekmor_gpu._analysis.transient.pieces import STAGES, Pieces
from ekmor_gpu._analysis.transient.record import Record
from ekmor_gpu._analysis.transient.stepping.fast_sines import is_fast
from ekmor_gpu._analysis.transient.stepping.passes import Accuracy, Sink, step_through
from ekmor_gpu._analysis.transient.stepping.plain_stepper import by_kind
from ekmor_gpu._analysis.transient.stimulus import Stimulus
from ekmor_gpu._backends.choice import choose_backend, cpu_seconds
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import namespace
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.layout import Layout, lay_out
from ekmor_gpu._system.matrices import DENSE_MODEL_SIZE, Part, independent_parts
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array

# Waveforms of the states that are this many times under the tolerance are left out of the product with the basis.
_DROPPED = 100
# Down to this tolerance, that product is made in single precision.
_SINGLE_PRECISION_TOL = 1e-4


@dataclass(frozen=True)
class Settings:
    """How a run is made."""

    tol: float
    backend: str
    solver: str
    progress: bool

    def __post_init__(self) -> None:
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise EkmorError(f"the tolerance must be between 0 and 1, not {self.tol!r}.")


@dataclass(frozen=True)
class Outcome:
    """An output is its level plus what the record holds."""

    levels: Array
    unloaded: Array  # the levels without the current sources
    starts: Array  # the outputs at time zero
    accuracy: Accuracy
    converged: bool
    order: int
    backend: str
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _PartOutcome:
    at_rest: Array  # (outputs, 2): what the operating point adds, with and without the loads
    accuracy: Accuracy
    order: int
    has_model: bool


def run(stimulus: Stimulus, record: Record, settings: Settings) -> Outcome:
    matrices, notes = stimulus.dynamics.matrices, []
    seconds = cpu_seconds(matrices.size, min(matrices.D.shape))
    backend, choice_notes = choose_backend(settings.backend, settings.solver, matrices, seconds)
    parts, at_rest, found = parts_of(stimulus), np.zeros((len(stimulus.offset), 2)), []
    work, threads = (
        partial(_run_part, stimulus, record, backend, settings.tol),
        min(backend.threads, exact_threads(matrices)),
    )
    with guarded(), progress_bar("simulate", len(parts), "part", settings.progress) as advance:
        for at, outcome in as_they_finish(work, parts, threads):
            at_rest[parts[at].inputs] = outcome.at_rest
            found.append(outcome)
            advance(1)
    errors, swings = (np.max([getattr(each.accuracy, name) for each in found], axis=0) for name in ("errors", "swings"))
    if stimulus.exact_lines:
        of_lines = errors_of_lines(stimulus.dynamics, *stimulus.exact_lines, stimulus.inputs)
        errors += by_kind(of_lines, stimulus.dynamics.output_is_current)
    levels, unloaded = stimulus.offset + at_rest[:, 0], stimulus.unloaded_offset + at_rest[:, 1]
    starts = levels if stimulus.first_row is None else stimulus.first_row
    record.add_start(starts - levels)
    accuracy, has_model = Accuracy(errors, swings), any(each.has_model for each in found)
    if not all(each.has_model or not each.order for each in found):
        notes.append(f"{'A part of the' if has_model else 'The'} circuit was stepped as it is, without a model.")
    if is_fast(stimulus.inputs).any():
        notes.append("A sine has so many periods that the extremes and the means come from a sample of them.")
    if not accuracy.holds(settings.tol):
        notes.append(
            "The waveforms did not reach the tolerance. Loosen --tol, stop earlier, or slow the fastest edges."
        )
    order, name = (
        sum(each.order for each in found),
        backend.name if has_model or not backend.name.startswith("cuda") else "cpu",
    )
    return Outcome(
        levels, unloaded, starts, accuracy, accuracy.holds(settings.tol), order, name, (*notes, *choice_notes)
    )


def parts_of(stimulus: Stimulus) -> list[Part]:
    """A part's `inputs` are its outputs here: what none sees is left out, and one output keeps its parts together."""
    matrices = stimulus.dynamics.matrices
    if len(stimulus.dynamics.delays):
        return [Part(np.arange(matrices.size), np.arange(len(stimulus.offset)))]
    return independent_parts(replace(matrices, B=sp.csr_array(matrices.L.T)))


def _run_part(stimulus: Stimulus, record: Record, backend: Backend, tol: float, part: Part) -> _PartOutcome:
    dynamics, inputs, outputs = stimulus.of_part(part)
    matrices, resting, layout, model = dynamics.matrices, stimulus.resting[part.unknowns], None, None
    is_plain = not len(dynamics.delays) and stimulus.first_row is None and not is_fast(inputs).any()
    if is_plain and matrices.size > DENSE_MODEL_SIZE and matrices.B.nnz and matrices.L.nnz:
        growing = Growing(dynamics, inputs, resting, stimulus.has_branch_ports, backend)
        if growing.is_passive:
            layout, model = growing.layout, growing.settled(tol)
    if matrices.size and not layout:
        layout = lay_out(matrices)
    at_rest = model.at_rest if model and model.at_rest is not None else _at_rest(layout, resting, len(outputs))
    if model:
        record.add(outputs, *_compressed(model, tol))
        return _PartOutcome(at_rest, model.accuracy, model.block.order, True)

    def new_sink() -> Sink:
        record.forget(outputs)
        return partial(record.add, outputs)

    if not (matrices.B.shape[1] or dynamics.charges.any()):
        new_sink()(Pieces(np.zeros(1), inputs.edges[-1:], np.zeros((1, STAGES, len(outputs)))))
        return _PartOutcome(at_rest, Accuracy(np.zeros(2), np.zeros(2)), 0, False)
    accuracy = step_through(dynamics.laid_out(layout) if layout else dynamics, inputs, tol, new_sink)
    return _PartOutcome(at_rest, accuracy, matrices.size, False)


def _at_rest(layout: Layout | None, forcing: Array, outputs: int) -> Array:
    if not layout or not forcing.any():
        return np.zeros((outputs, 2))
    return layout.matrices.L @ steady_state(layout.matrices.A, layout.embedding.T @ forcing, is_ordered=True)


def _compressed(model: Simulated, tol: float) -> tuple[Pieces, Array | None]:
    """The product with the basis is the dearest step, and the waveforms have far fewer shapes than states."""
    if model.basis is None:
        return model.pieces, None
    values = model.pieces.coefficients.reshape(-1, model.basis.shape[1])
    shapes = np.linalg.eigh(values.T @ values)[1]
    sizes = abs(values @ shapes).max(axis=0)
    shapes = shapes[:, sizes >= tol / _DROPPED * sizes.max()]
    basis = model.basis @ namespace(model.basis).asarray(shapes)
    pieces = replace(model.pieces, coefficients=model.pieces.coefficients @ shapes)
    return pieces, basis.astype(np.float32 if tol >= _SINGLE_PRECISION_TOL else float)
