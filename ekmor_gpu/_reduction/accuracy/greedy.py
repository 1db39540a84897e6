"""The one loop of error control: estimate the error, extend the surrogate where it is worst, and then truncate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Protocol

from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.accuracy import giving_up
from ekmor_gpu._reduction.accuracy.error_curve import ErrorCurve
from ekmor_gpu._reduction.accuracy.estimators import Estimator
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.accuracy.truncation import Ranking, truncated
from ekmor_gpu._reduction.results import GroupModel


@dataclass(frozen=True)
class Miss:
    """A model that was not good enough, its errors, and the exact solves so far."""

    block: Block
    curve: ErrorCurve
    exact: SampledResponse


class Surrogate(Protocol):
    """Something that gives a model for each group of inputs, and a better one when it is extended."""

    target: float  # the error at which a model needs no more extending
    states: int  # the most that a model could have; zero if that says nothing of how the error will fall

    @property
    def steps(self) -> int:
        """The states a port that it has cost so far."""

    def is_hopeful(self, estimators: Sequence[Estimator]) -> list[bool]:
        """For each group, whether a quick look leaves a chance that its model holds."""

    def is_complete(self, group: int) -> bool:
        """Whether extending adds nothing to the group's model."""

    def model(self, group: int) -> GroupModel: ...

    def earlier_model(self, group: int) -> Block:
        """A model that is clearly less accurate than the latest."""

    def extend(self, misses: Sequence[Miss]) -> None: ...

    def rankings(self, group: int, model: GroupModel, reference: SampledResponse, is_stable: bool) -> Iterator[Ranking]:
        """Ways to truncate the model, the best first."""

    def with_points(self, model: GroupModel) -> GroupModel:
        """The model with all the expansion points that were chosen."""


def greedy(surrogate: Surrogate, estimators: Sequence[Estimator], tolerance: Tolerance) -> list[GroupModel]:
    """A model for each group of inputs, which has its own estimator."""
    searches = [_Search(group, surrogate, estimator, tolerance) for group, estimator in enumerate(estimators)]
    waiting = searches
    while waiting:
        is_hopeful = surrogate.is_hopeful(estimators)
        misses = [search.review() for search in waiting if is_hopeful[search.group] or search.is_last()]
        waiting = [search for search in waiting if not search.is_done]
        if waiting:
            surrogate.extend([miss for miss in misses if miss])
    return [search.result() for search in searches]


@dataclass(frozen=True)
class _Candidate:
    model: GroupModel
    is_accurate: bool
    is_stable: bool
    reference: SampledResponse

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return not self.is_accurate, not self.is_stable, self.model.error


class _Search:
    """The course of one group, and the best model that it has had."""

    def __init__(self, group: int, surrogate: Surrogate, estimator: Estimator, tolerance: Tolerance) -> None:
        self.group, self._surrogate, self._estimator, self._tolerance = group, surrogate, estimator, tolerance
        self.is_done = False
        self._best: _Candidate | None = None
        self._history: list[tuple[int, float]] = []
        self._last_step, self._obstacle = tolerance.options.steps, ""

    def is_last(self) -> bool:
        return self._surrogate.is_complete(self.group) or self._surrogate.steps >= self._last_step

    def review(self) -> Miss | None:
        """Measures the latest model. Gives None if the search has ended."""
        surrogate, estimator, tolerance = self._surrogate, self._estimator, self._tolerance
        model, is_last = surrogate.model(self.group), self.is_last()
        curve = self._estimated(model, is_last)
        tolerance.watcher(model.block.order, curve.worst)
        self._history.append((model.block.order, curve.worst))
        candidate = self._remembered(model, curve)
        if surrogate.is_complete(self.group):
            self._obstacle = giving_up.ROUNDING
        elif is_last:
            self._obstacle = giving_up.raise_the_limit(tolerance)
        elif tolerance.options.joint and not tolerance.options.limit_is_given:
            ports = len(model.block.inputs)
            self._obstacle = giving_up.forecast(self._history, estimator, surrogate.states, ports, tolerance)
            if self._obstacle and not estimator.exact.is_cheap:
                self._remembered(model, self._estimated(model, is_last=True))
        self.is_done = bool(self._obstacle) or (candidate.is_stable and curve.worst <= surrogate.target)
        return None if self.is_done else Miss(model.block, curve, estimator.exact)

    def _estimated(self, model: GroupModel, is_last: bool) -> ErrorCurve:
        def earlier() -> Block:
            return model.block if self._surrogate.is_complete(self.group) else self._surrogate.earlier_model(self.group)

        return self._estimator.estimate(model.block, earlier, is_last)

    def _remembered(self, model: GroupModel, curve: ErrorCurve) -> _Candidate:
        tolerance, steps = self._tolerance, self._surrogate.steps
        is_accurate = curve.is_exact and curve.worst <= tolerance.limit
        is_stable_by_form = model.congruent and tolerance.form.stable
        is_stable = is_accurate and (is_stable_by_form or not model.block.on_host().growth(tolerance.band))
        if is_accurate:
            # A quarter more steps often leave room to truncate, and twice as many bring a model that is stable too.
            self._last_step = min(self._last_step, steps + steps // 4 + 2 if is_stable else 2 * steps + 8)
        model = replace(model, error=curve.worst, worst_hz=curve.worst_hz)
        candidate = _Candidate(model, is_accurate, is_stable, self._estimator.reference)
        # Estimates of different models do not compare, so among those that miss, the latest counts.
        is_estimated = self._estimator.reference is not self._estimator.exact
        if not self._best or candidate.rank < self._best.rank or (is_estimated and not self._best.is_accurate):
            self._best = candidate
        return candidate

    def result(self) -> GroupModel:
        assert self._best
        best, model, exact, tolerance = self._best, self._best.model, self._estimator.exact, self._tolerance
        if not best.is_accurate and exact.is_cheap:
            model = replace(model, error=exact.measured(model.block, inf).worst)
        if best.is_accurate and tolerance.options.compress:
            rankings = self._surrogate.rankings(self.group, model, best.reference, best.is_stable)
            model = truncated(model, rankings, best.reference, exact, tolerance)
        return replace(
            self._surrogate.with_points(model),
            block=model.block.on_host(),
            solves=0 if exact.is_cheap else len(exact.hz),
            solve_seconds=0.0 if exact.is_cheap else exact.seconds,
            obstacle=self._obstacle if model.error > tolerance.tol else "",
        )
