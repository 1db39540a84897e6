"""The fewest states that hold the tolerance. A congruence keeps a model passive, and balancing keeps it stable."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import is_symmetric_dense, namespace
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._model.triangular import TriangularForm
from ekmor_gpu._reduction.accuracy.balancing import balanced
from ekmor_gpu._reduction.accuracy.goal import Goal, Reduced
from ekmor_gpu._reduction.accuracy.reference import Reference, Samples
from ekmor_gpu._reduction.subspaces.kernel import common_kernel
from ekmor_gpu._types import Array, Band

# Up to this order, a whole sweep costs little more than a look at one frequency first.
_SMALL_ORDER = 12
_SNAPSHOT_ENTRIES = 2**23


def truncated(
    grown: Reduced, kept: int, reference: Reference, samples: Samples, goal: Goal, is_stable: bool
) -> Reduced:
    """A congruence keeps the first `kept` states as they are, and with them the response at DC."""
    block = grown.block
    if block.order <= kept:
        return grown
    # A reference that is itself a model has used up a share of the tolerance.
    allowed = goal.tol - grown.error if len(samples.hz) else goal.tol
    if is_stable and not goal.form.passive and (ranked := balanced(block.on_host(), goal.band)):
        search = _Search(reference, samples, goal, allowed, lambda model: not model.growth(goal.band))
        if found := search.fewest(ranked, 0, min(ranked.order + 1, block.order)):
            return replace(grown, block=found[0], congruent=False, error=found[1])

    def is_sound(model: Block) -> bool:
        return goal.form.stable or not is_stable or not model.on_host().growth(goal.band)

    turn = _principal_directions(block, kept, reference)
    found = _Search(reference, samples, goal, allowed, is_sound).fewest(block.congruence(turn), kept, block.order)
    return replace(grown, block=found[0], error=found[1]) if found else grown


class _Search:
    def __init__(
        self, reference: Reference, samples: Samples, goal: Goal, allowed: float, is_sound: Callable[[Block], bool]
    ) -> None:
        self._reference, self._samples, self._goal, self._allowed = reference, samples, goal, allowed
        self._is_sound, self._worst_hz = is_sound, [goal.band[1]]

    def fewest(self, ranked: Block, least: int, passing: int) -> tuple[Block, float] | None:
        """The shortest leading part that passes, by bisection, and its error. None if none below `passing` does."""
        failing, best = least - 1, None
        while passing - failing > 1 + passing // 64:
            # From below, since small candidates are cheap to try and the answer is often far under the order.
            order = min((failing + passing) // 2, 2 * failing + 16)
            candidate = ranked.leading(order)
            if (error := self._error(candidate)) is None:
                failing = order
            else:
                passing, best = order, (candidate, error)
        return best and (best[0].moved(lambda matrix: matrix.copy()), best[1])

    def _error(self, candidate: Block) -> float | None:
        if common_kernel(candidate).shape[1]:
            return None
        for hz in self._worst_hz[-2:] if candidate.order > _SMALL_ORDER else ():
            near, expected = self._reference.near(hz)
            if self._goal.errors(near, candidate.response(near), expected)[0] > self._allowed:
                return None
        curve = self._reference.curve(candidate, self._allowed)
        self._worst_hz.append(curve.worst_hz)
        if curve.worst > self._allowed or not self._is_sound(candidate):
            return None
        error = max(curve.worst, self._samples.curve(candidate, self._goal).worst)
        return error if error <= self._goal.tol else None


def _principal_directions(block: Block, kept: int, reference: Reference) -> Any:
    """The first states, and then the principal directions of the others' response over the band."""
    xp, (order, inputs) = namespace(block.A), block.B.shape
    gramian, step = xp.zeros((order - kept,) * 2), max(_SNAPSHOT_ENTRIES // (order * inputs), 1)
    states_at = _states_by_frequency(block, reference.goal.band, kept)
    for first in range(0, len(reference.hz), step):
        states = states_at(2j * np.pi * reference.hz[first : first + step])
        # Each snapshot counts by its share of its own length, as the error is relative.
        lengths = (states.real**2 + states.imag**2).sum(axis=0) ** 0.5
        snapshots = xp.ascontiguousarray(states[kept - order :] / (lengths + (lengths == 0))).view(float)
        gramian += snapshots @ snapshots.T
    turn = xp.eye(order)
    turn[kept:, kept:] = xp.linalg.eigh(gramian)[1][:, ::-1]
    return turn


def _states_by_frequency(block: Block, band: Band, kept: int) -> Callable[[Array], Any]:
    """A column for each s and input. Port currents, which are among the `kept` states, may be left out."""
    shift, order = shifts_over(band)[0], block.order

    def by_solves(s: Array) -> Any:
        return block.states(s).transpose(1, 0, 2).reshape(order, -1)

    if block.order <= 20 or block.suits_kernel:
        return by_solves
    if kept >= len(block.inputs) and (driven := block.driven_modes(shift)):
        return lambda s: driven.voltages(s).reshape(len(driven.free), -1)
    if (modes := block.modes(shift)) is None:
        return by_solves

    def by_modes(s: Array) -> Any:
        return modes.states(s, block.B)

    with np.errstate(all="ignore"):
        top = np.array([2j * np.pi * band[1]])
        # Nearly dependent modes give states that mean nothing.
        are_sound = modes.vectors.dtype.kind != "c" and is_symmetric_dense(block.A)
        are_sound = are_sound or column_errors(by_modes(top)[None], by_solves(top)[None]).max() < 1e-4
    if are_sound:
        return by_modes
    return TriangularForm(block, shift).states if namespace(block.A) is np and block.E.any() else by_solves
