"""How far one group's model is from the original, and where."""

from collections.abc import Callable
from math import ceil, floor, log10

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import longest_time_constant, resonances
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._reduction.accuracy.goal import Goal
from ekmor_gpu._reduction.accuracy.original import Original
from ekmor_gpu._reduction.accuracy.reference import Curve, Reference, Samples
from ekmor_gpu._types import Array, Band


class Review:
    """A small system is measured all over the band, against `exact`.

    For a large one, a model's distance from an earlier one says where it is weakest, and exact solves there and
    at the original's resonances decide.
    """

    def __init__(self, original: Original, goal: Goal, exact: Reference | None) -> None:
        self._original, self._goal, self.exact = original, goal, exact
        self.poles = original.poles
        self.samples, self.reference = Samples(original.response), exact
        self.worst_hz, self._last_estimate = goal.band[1], np.inf
        self.is_exact = True  # whether the last curve is from exact solves, and not an estimate
        self.is_confirmed = False  # and whether those include the estimate's peaks, with the estimate itself passing
        if exact is None and original.poles is not None:
            self.samples.add(resonances(original.poles, goal.band, goal.finest, flanks=False))

    def curve(self, block: Block, earlier: Callable[[], Block], is_last: bool) -> Curve:
        """Its worst value is under the goal's target only if the model holds that."""
        curve = self.exact.curve(block, self._goal.target) if self.exact else self._confirmed(block, earlier, is_last)
        self.worst_hz = curve.worst_hz
        return curve

    def _confirmed(self, block: Block, earlier: Callable[[], Block], is_last: bool) -> Curve:
        goal, self.is_exact, self.is_confirmed = self._goal, True, False
        if not is_last and (known := self.samples.curve(block, goal)).worst > goal.target:
            return known
        estimate = self._own_reference(block).curve(earlier(), goal.tol)
        # Real points alone are slow to reach a resonance, and an exact miss shows where to expand instead.
        is_slow = goal.adapts and self._original.poles is not None and estimate.worst > self._last_estimate / 3
        self._last_estimate = estimate.worst
        if estimate.worst <= goal.tol or is_last or is_slow:
            self.samples.add(self._suspects(estimate))
            found = self.samples.curve(block, goal)
            self.is_confirmed = estimate.worst <= goal.tol or is_last
            if is_last and found.worst <= goal.tol:
                # The estimate is of an earlier model. Only one that is far too large outweighs exact solves.
                return Curve(found.hz, np.maximum(found.errors, estimate.worst / 10))
            if estimate.worst <= goal.tol or found.worst > goal.target:
                return found
        self.is_exact = False
        return estimate

    def _own_reference(self, block: Block) -> Reference:
        goal = self._goal
        response = sweeper(block, goal.band, goal.tol / 100)
        poles = None if self._original.poles is None else block.poles_in(goal.band)
        self.reference = Reference.sampled(response, goal, longest_time_constant(block), poles)
        return self.reference

    def _suspects(self, estimate: Curve) -> list[float]:
        """The estimate's peaks, and against what it cannot see, the band's top and as much more as is cheap."""
        count = 2 if self._original.poles is None else 4
        tops = [estimate.top_around(peak) for peak in estimate.peaks(count, estimate.worst / 5)]
        return self.cheap_frequencies(tops, self.samples.hz)

    def cheap_frequencies(self, tops: list[Band], known: Array) -> list[float]:
        (low, high), count = self._goal.band, self._original.spare_solves
        decades = log10(high / max(min(end for _, end in tops) / 30, low))
        step = 2.0 ** ceil(log10(max(decades, 1e-3) / max(count, 1)) / log10(2))
        spread = [high * 10 ** (-step * at) for at in range(max(min(int(decades / step) + 1, count), 1))]
        spread += [low] * (count > 3)
        unseen = [top for top in tops if not any(top[0] <= hz <= top[1] for hz in (*known, *spread))]
        return spread + [roundest_in(top, high) for top in unseen]


def roundest_in(interval: Band, anchor: float) -> float:
    """On the coarsest lattice of halved decades from `anchor`, so that ports with like misses share a solve."""
    near, far = log10(anchor / interval[1]), log10(anchor / interval[0])
    for step in 2.0 ** -np.arange(50):
        if (decades := floor(far / step) * step) >= near:
            return anchor * 10**-decades
    return interval[0]
