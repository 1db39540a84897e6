"""Error estimators. Each says how far a model is from the system, and where."""

from collections.abc import Callable
from math import ceil, floor, inf, log2, log10

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import distinct_resonances, longest_time_constant
from ekmor_gpu._model.sweep import Response, sweeper
from ekmor_gpu._reduction.accuracy.error_curve import ErrorCurve
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._types import Array, Band

# An estimate that falls by less than this factor from one model to the next is not converging by itself.
_SLOW_FALL = 3
# The change from an earlier model is that model's error, which is seldom more than this many times the later one's.
_OVERESTIMATE = 10
# The highest peaks of an estimate are confirmed, so many where the poles are real and so many where they ring.
_SMOOTH_PEAKS, _RESONANT_PEAKS = 2, 4
# Peaks that are this many times lower than the highest are not worth a solve.
_MINOR_PEAK = 5
# This far below its lowest peak, the error of a model that is exact at DC has died away.
_BELOW_THE_PEAKS = 30


class Estimator:
    """It measures a model against exact solves, which it makes denser until they show the error's peaks."""

    def __init__(self, exact: SampledResponse, tolerance: Tolerance, poles: Array | None) -> None:
        self.exact, self.poles, self._tolerance = exact, poles, tolerance
        self.reference = exact  # a response that is known all over the band, for the truncation

    def estimate(self, block: Block, earlier: Callable[[], Block], is_last: bool) -> ErrorCurve:
        """The curve is exact and within the tolerance only if the model holds that."""
        return self.exact.measured(block, inf if is_last else self._tolerance.limit)


class HierarchicalEstimator(Estimator):
    """For a large system. The change from an earlier model says where a model is weakest.

    Exact solves there, and at the system's resonances, decide.
    """

    def __init__(self, response: Response, tolerance: Tolerance, poles: Array | None, spare_solves: int) -> None:
        super().__init__(SampledResponse(response, tolerance, poles is not None), tolerance, poles)
        self._spare_solves, self._last_change = spare_solves, inf
        if poles is not None:
            self.exact.add(distinct_resonances(poles, tolerance.band, tolerance.finest, flanks=False))

    def estimate(self, block: Block, earlier: Callable[[], Block], is_last: bool) -> ErrorCurve:
        limit = self._tolerance.limit
        known = self.exact.errors(block)
        if known.worst > limit and not is_last:
            return known
        self.reference = self._sampled(block)
        change = self.reference.measured(earlier(), limit)
        if is_last or change.worst <= limit or self._is_slow(change):
            self.confirm_in(self._tops(change))
            known = self.exact.errors(block)
        if change.worst <= limit or known.worst > limit:
            return known
        if is_last:
            return ErrorCurve(known.hz, np.maximum(known.errors, change.worst / _OVERESTIMATE))
        return ErrorCurve(change.hz, change.errors, is_exact=False)

    def _is_slow(self, change: ErrorCurve) -> bool:
        """Real points alone are slow to reach a resonance, and an exact miss shows where to expand instead."""
        last, self._last_change = self._last_change, change.worst
        return self._tolerance.options.adapts and self.poles is not None and change.worst > last / _SLOW_FALL

    def _sampled(self, block: Block) -> SampledResponse:
        tolerance = self._tolerance
        response = sweeper(block, tolerance.band, tolerance.sweep_accuracy)
        poles = None if self.poles is None else block.poles_in(tolerance.band)
        return SampledResponse.over_the_band(response, tolerance, longest_time_constant(block), poles)

    def _tops(self, change: ErrorCurve) -> list[Band]:
        count = _SMOOTH_PEAKS if self.poles is None else _RESONANT_PEAKS
        return [change.top_around(peak) for peak in change.peaks(count, change.worst / _MINOR_PEAK)]

    def confirm_in(self, tops: list[Band]) -> None:
        """Solves in each interval. Against what no estimate sees, it adds the band's top and as much as is cheap."""
        low, high = self._tolerance.band
        count = max(self._spare_solves, 1)
        decades = log10(high / max(min(end for _, end in tops) / _BELOW_THE_PEAKS, low))
        step = 2.0 ** ceil(log2(max(decades, 1e-3) / count))
        spread = [high * 10 ** (-step * at) for at in range(min(int(decades / step) + 1, count))]
        if count > _SMOOTH_PEAKS + 1:
            spread.append(low)
        unseen = [top for top in tops if not any(top[0] <= hz <= top[1] for hz in (*self.exact.hz, *spread))]
        self.exact.add(spread + [_roundest_in(top, high) for top in unseen])


def _roundest_in(interval: Band, anchor: float) -> float:
    """A frequency on the coarsest lattice of halved decades from `anchor`, so that ports share their solves."""
    near, far = log10(anchor / interval[1]), log10(anchor / interval[0])
    for step in 2.0 ** -np.arange(np.finfo(float).nmant):
        decades = floor(far / step) * step
        if decades >= near:
            return anchor * 10**-decades
    return interval[0]
