"""Growing a basis until each group's model holds the tolerance."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from ekmor_gpu._linalg.arrays import is_on_device, namespace
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import active_lattice
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._reduction.accuracy.goal import Goal, Reduced
from ekmor_gpu._reduction.accuracy.new_points import add_points
from ekmor_gpu._reduction.accuracy.original import Original
from ekmor_gpu._reduction.accuracy.outlook import ROUNDING, hopeless, raise_the_limit
from ekmor_gpu._reduction.accuracy.reference import Curve, Reference
from ekmor_gpu._reduction.accuracy.review import Review
from ekmor_gpu._reduction.accuracy.truncation import truncated
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._types import Array

# Up to this order, a whole sweep costs little more than a look at one frequency first.
_SMALL_ORDER = 12


def grow(arnoldi: Arnoldi, outputs: Array, original: Original, exact: Reference | None, goal: Goal) -> list[Reduced]:
    """One model if the basis is joint, else one an input."""
    schedule, extraction = arnoldi.schedule, Extraction(arnoldi, outputs, arnoldi.joint and goal.form.passive)
    groups = [
        _Group(at, arnoldi, extraction, review, goal)
        for at, review in enumerate(_reviews(arnoldi, original, exact, goal))
    ]
    # Where the error is known everywhere, it alone chooses the points.
    is_greedy = goal.adapts and arnoldi.joint and exact is not None
    arnoldi.extend(min(max(schedule.dc_steps + (0 if exact else schedule.stride), 1), goal.max_steps))
    while True:
        extraction.refresh()
        waiting = [group for group in groups if group.result is None]
        misses = [0.0] * len(groups) if is_greedy else _misses(arnoldi, extraction, groups, goal)
        for group in waiting:
            group.judge(misses[group.index] > 1, is_greedy)
        if not (waiting := [group for group in waiting if group.result is None]):
            return [group.result for group in groups if group.result]
        steps = arnoldi.steps
        if goal.adapts:
            add_points(arnoldi, [(group.review, *group.latest) for group in waiting if group.latest], goal)
        if not is_greedy or arnoldi.steps == steps:
            # A review costs as much as a step, so none is wasted while even the best group is far off.
            is_far = not arnoldi.joint and min(misses[group.index] for group in waiting) > 4
            arnoldi.extend(min(arnoldi.steps + max(steps // 8, 1 + is_far), goal.max_steps))


def _reviews(arnoldi: Arnoldi, original: Original, exact: Reference | None, goal: Goal) -> list[Review]:
    if arnoldi.joint:
        return [Review(original, goal, exact)]

    def column(at: int) -> Original:
        return replace(original, response=lambda hz: original.response(hz)[:, :, at : at + 1])

    return [Review(column(at), goal, exact and exact.column(at)) for at in range(len(arnoldi.inputs))]


def _earlier_steps(arnoldi: Arnoldi) -> int:
    """A quarter of the steps back, and at least one round of the points."""
    return max(arnoldi.steps - max(arnoldi.schedule.stride, arnoldi.steps // 4), 0)


def _misses(arnoldi: Arnoldi, extraction: Extraction, groups: Sequence["_Group"], goal: Goal) -> list[float]:
    """For all groups in one batch: the error over the tolerance, where it was worst last time. Zero if unknown."""
    if len(groups) == 1 and (goal.adapts or extraction.order(0, arnoldi.steps) <= _SMALL_ORDER):
        return [0.0]
    reviews = [group.review for group in groups]
    if nearest := [review.exact.near(review.worst_hz) for review in reviews if review.exact]:
        hz = np.concatenate([hz for hz, _ in nearest])[None]
        expected = namespace(nearest[0][1]).concatenate([values for _, values in nearest])
        found = extraction.responses(arnoldi.steps, hz)
    else:
        hz = np.array([[review.worst_hz for review in reviews]])
        expected = extraction.responses(arnoldi.steps, hz)
        if is_on_device(expected) and len(groups) > 1:
            # A device sweeps the whole band for all ports, so that the host sees only models that are all but done.
            hz = np.vstack([hz, np.tile(active_lattice(inf, goal.band, 2)[:, None], len(groups))])
            expected = extraction.responses(arnoldi.steps, hz)
        found = extraction.responses(_earlier_steps(arnoldi), hz)
    if found is None or expected is None:
        return [0.0] * len(groups)
    errors = column_errors(found, expected).max(axis=1).reshape(hz.shape)
    errors -= goal.blur.uncertainty(hz.ravel()).reshape(hz.shape)
    return (errors.max(axis=0) / goal.tol).tolist()


class _Group:
    """Inputs that share a basis, and the best model that they have had."""

    def __init__(self, index: int, arnoldi: Arnoldi, extraction: Extraction, review: Review, goal: Goal) -> None:
        self.index, self._arnoldi, self._extraction, self.review, self._goal = index, arnoldi, extraction, review, goal
        self.result: Reduced | None = None
        self.latest: tuple[Block, Curve] | None = None
        self._best: tuple[tuple[bool, bool, float], Reduced, Reference | None] | None = None
        self._history: list[tuple[int, float]] = []
        self._patience = goal.max_steps

    def judge(self, has_missed: bool, is_greedy: bool) -> None:
        arnoldi, goal, steps, self.latest = self._arnoldi, self._goal, self._arnoldi.steps, None
        is_complete = self._is_complete(is_greedy)
        is_last = is_complete or steps >= self._patience
        if has_missed and not is_last:
            return
        block, congruent = self._extraction.block(self.index)

        def earlier() -> Block:
            return block if is_complete else self._extraction.block(self.index, _earlier_steps(arnoldi))[0]

        curve = self.review.curve(block, earlier, is_last)
        goal.watcher(block.order, curve.worst)
        self._history.append((block.order, curve.worst))
        self.latest, is_stable = (block, curve), self._remember(block, congruent, curve)
        obstacle = ROUNDING if is_complete else raise_the_limit(goal) if is_last else ""
        if not obstacle and goal.gives_up_early and arnoldi.joint:
            known = self.review.exact, self.review.poles
            obstacle = hopeless(self._history, *known, arnoldi.pencil.states, len(arnoldi.inputs), goal)
            if obstacle and not self.review.exact:
                self._remember(block, congruent, self.review.curve(block, earlier, True))
        if obstacle or (curve.worst <= goal.target and is_stable):
            self.result = self._finished(obstacle)

    def _is_complete(self, is_greedy: bool) -> bool:
        """Whether a whole round of the points has added nothing."""
        schedule, steps = self._arnoldi.schedule, self._arnoldi.steps
        order, lap = self._extraction.order(self.index, steps), 3 if is_greedy else len(schedule.cycle)
        has_run = steps >= len(schedule.opening) + lap
        return order == self._arnoldi.pencil.states or (
            has_run and order == self._extraction.order(self.index, steps - lap)
        )

    def _remember(self, block: Block, congruent: bool, curve: Curve) -> bool:
        """Keeps the model if it is the best so far, and says whether it is accurate and stable."""
        goal, steps = self._goal, self._arnoldi.steps
        is_accurate = self.review.is_exact and curve.worst <= goal.tol
        if is_accurate and curve.worst > goal.target:
            # The review stopped at the first miss of the target, so the tolerance itself is not yet proved.
            curve = self.review.exact.curve(block, goal.tol) if self.review.exact else curve
            is_accurate = curve.worst <= goal.tol and (self.review.exact is not None or self.review.is_confirmed)
        is_stable = is_accurate and ((congruent and goal.form.stable) or not block.on_host().growth(goal.band))
        if is_accurate:
            # A few more steps often bring a model that is stable as well, or that leaves room to truncate.
            self._patience = min(self._patience, steps + steps // 4 + 2 if is_stable else 2 * steps + 8)
        rank = (not is_accurate, not is_stable, curve.worst)
        # Estimates of different models do not compare, so among those that miss, the latest counts.
        if self._best is None or rank < self._best[0] or (self._best[0][0] and not self.review.exact):
            self._best = rank, Reduced(block, congruent, steps, curve.worst), self.review.reference
        return is_stable

    def _finished(self, obstacle: str) -> Reduced:
        assert self._best
        (_, is_unstable, _), best, reference = self._best
        arnoldi, goal, review = self._arnoldi, self._goal, self.review
        if best.error > goal.tol and review.exact:
            best = replace(best, error=review.exact.curve(best.block, inf).worst)
        if best.error <= goal.tol and goal.truncates and best.congruent and reference:
            kept = self._extraction.order(self.index, arnoldi.schedule.dc_steps)
            best = truncated(best, kept, reference, review.samples, goal, not is_unstable)
        return replace(
            best,
            block=best.block.on_host(),
            solves=len(review.samples.hz),
            solve_seconds=review.samples.seconds,
            obstacle=obstacle if best.error > goal.tol else "",
            points=tuple(point for point in arnoldi.latest if 0 <= point < inf),
            axis_points=tuple(arnoldi.axis_points),
        )
