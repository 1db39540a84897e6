"""The fewest states that hold the tolerance, found by bisection."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.subspaces.kernel import common_kernel

# Bisection ends within this share of the order. Closer, it would cost more than the states that it saves.
_CLOSE_ENOUGH = 1 / 64
# A lean model is not measured again for a saving under this share of its states.
_WORTH_SAVING = 1 / 16
# Small candidates are cheap to try, and the answer is often far under the order, so the search begins at this many.
_FIRST_ORDER = 16
# Before a candidate is measured, it is tried at the last so many frequencies at which others failed.
_WATCHED = 2


@dataclass(frozen=True)
class Ranking:
    """A model whose states go from the most needed to the least. Each leading part of it is a candidate."""

    block: Block
    fewest: int  # the leading states that make the response exact at DC
    congruent: bool
    finish: Callable[[Block], Block | None]  # a candidate as it would be handed out, or None if it is not sound
    is_lean: bool = False  # it holds only states that are likely to be needed, and each leading part is regular


def truncated(
    model: GroupModel,
    rankings: Iterable[Ranking],
    reference: SampledResponse,
    exact: SampledResponse,
    tolerance: Tolerance,
) -> GroupModel:
    """The shortest passing candidate of the first ranking that has one, or else the model as it is."""
    for ranking in rankings:
        shorter = _Bisection(model, ranking, reference, exact, tolerance).shortest()
        if shorter:
            return shorter
    return model


class _Bisection:
    def __init__(
        self,
        model: GroupModel,
        ranking: Ranking,
        reference: SampledResponse,
        exact: SampledResponse,
        tolerance: Tolerance,
    ) -> None:
        self._model, self._ranking, self._tolerance = model, ranking, tolerance
        self._reference, self._exact = reference, exact
        # A reference that is itself a model has used up a share of the tolerance.
        self._allowed = tolerance.limit if reference is exact else tolerance.limit - model.error
        self._watched = [tolerance.band[1], model.worst_hz or tolerance.band[1]]
        self._shortest: GroupModel | None = None

    def shortest(self) -> GroupModel | None:
        """The watched frequencies alone give a first guess. Only if that fails is each further step measured."""
        too_many = min(self._ranking.block.order + 1, self._model.block.order)
        bisect = _bisect_from_above if self._ranking.is_lean else bisect_order
        guess = bisect(self._ranking.fewest - 1, too_many, self._passes_where_watched)
        if guess < too_many and not self._passes(guess):
            bisect(guess, too_many, lambda order: self._passes_where_watched(order) and self._passes(order))
        return self._shortest

    def _passes_where_watched(self, order: int) -> bool:
        candidate, reference = self._ranking.block.leading(order), self._reference
        if not self._ranking.is_lean and common_kernel(candidate).shape[1]:
            return False
        watched = np.unique([reference.nearest(hz) for hz in self._watched[-_WATCHED:]])
        # With this margin, the measurement that follows seldom needs a further solve.
        errors = reference.errors(candidate, watched, candidate.response).errors * reference.rises_beside(watched)
        return bool(errors.max() <= self._allowed)

    def _passes(self, order: int) -> bool:
        candidate = self._ranking.finish(self._ranking.block.leading(order).moved(lambda matrix: matrix.copy()))
        if candidate is None:
            return False
        curve = self._reference.measured(candidate, self._allowed)
        self._watched.append(curve.worst_hz)
        if curve.worst > self._allowed:
            return False
        error = curve.worst if self._reference is self._exact else max(curve.worst, self._exact.errors(candidate).worst)
        if error > self._tolerance.limit:
            return False
        self._shortest = replace(self._model, block=candidate, congruent=self._ranking.congruent, error=error)
        return True


def bisect_order(failing: int, passing: int, passes: Callable[[int], bool]) -> int:
    while passing - failing > 1 + passing * _CLOSE_ENOUGH:
        order = min((failing + passing) // 2, 2 * failing + _FIRST_ORDER)
        if passes(order):
            passing = order
        else:
            failing = order
    return passing


def _bisect_from_above(failing: int, passing: int, passes: Callable[[int], bool]) -> int:
    """For a lean model, of which only a few states can go. Each step down is twice as long as the one before."""
    least = step = max(round(passing * _WORTH_SAVING), 1)
    while passing - failing > max(1.5 * least, 1):
        order = max((failing + passing) // 2, passing - step)
        if passes(order):
            passing, step = order, 2 * step
        else:
            failing = order
    return passing
