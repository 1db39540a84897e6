"""Seeing early that a tolerance is out of reach, and saying what to change."""

from collections.abc import Callable, Sequence
from math import log

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._model.errors import hidden_directions
from ekmor_gpu._reduction.accuracy.estimators import Estimator
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._types import Array

ROUNDING = "More states add nothing, so rounding is the limit. Loosen --tol, or narrow --band."
# A forecast of the order is rough, so it must miss the limit by this factor.
_MARGIN = 4
# Most systems are done after so many reviews, and are spared the count of their peaks.
_FIRST_REVIEWS = 3
# Errors above this say nothing yet: they fall all at once when the last resonance is caught.
_TELLING_ERROR = 0.1

History = Sequence[tuple[int, float]]  # the order and the error of each review


def raise_the_limit(tolerance: Tolerance) -> str:
    method = "" if tolerance.options.adapts else ", leave --method out"
    return f"Narrow --band{method}, or {_more_states(tolerance)}"


def _more_states(tolerance: Tolerance) -> str:
    return f"raise the limit of {tolerance.options.steps} states a port (--max-order-per-port)."


def beyond_precision(exact: SampledResponse, tied_ports: Callable[[], int], tolerance: Tolerance) -> str:
    """The reason, if rounding hides some combination of the ports at every sample, so that no solve can check it.

    `tied_ports` counts the combinations that are known to have no response at all.
    """
    if exact.weights is None:
        return ""
    for at in reversed(range(len(exact.hz))):
        hidden = hidden_directions(exact.values[at : at + 1], tolerance.tol)[0]
        if not hidden or hidden <= tied_ports():
            return ""
    return (
        "Some ports are so nearly the same that double precision cannot tell them apart to this tolerance. Take only"
        " one of them, loosen --tol, or use --measure column."
    )


def forecast(history: History, estimator: Estimator, states: int, ports: int, tolerance: Tolerance) -> str:
    """The reason why the tolerance will not be reached within the limit on the order, if there is one."""
    exact, poles = estimator.exact, estimator.poles
    limit, (order, error) = tolerance.options.steps * ports, history[-1]
    if states <= limit or error <= tolerance.tol:
        return ""
    if exact.is_cheap and exact.resonant:
        return (
            _too_many_peaks(exact, limit, tolerance)
            if len(history) == _FIRST_REVIEWS
            else _stalled(history, poles, limit, tolerance)
        )
    earlier = [miss for size, miss in history if size <= order / 2]
    if order < limit / _MARGIN or not earlier or min(earlier) > _TELLING_ERROR:
        return ""
    best = min(miss for _, miss in history)
    gain = log(min(earlier) / best)
    if order + order / 2 * log(best / tolerance.tol) / max(gain, 1e-9) <= _MARGIN * limit:
        return ""
    way_out = raise_the_limit(tolerance)
    return f"The error fell too slowly to get there, and stood at {best:.1g}. Loosen --tol. Or: {way_out}"


def _stalled(history: History, poles: Array | None, limit: int, tolerance: Tolerance) -> str:
    """As on a long line: more resonances than the limit has room for, and catching hundreds has gained nothing."""
    order, error = history[-1]
    if poles is None or 2 * len(poles) <= limit or order < limit / _MARGIN or error < _MARGIN * tolerance.tol:
        return ""
    if 2 * error < min((miss for size, miss in history if size <= order / _MARGIN), default=np.inf):
        return ""
    return _end_the_band(len(poles), np.sort(poles.imag)[limit // 3] / (2 * np.pi), tolerance)


def _too_many_peaks(exact: SampledResponse, limit: int, tolerance: Tolerance) -> str:
    """Each peak that stands out by more than the tolerance takes two states."""
    sizes = to_host(abs(exact.values).max(axis=1))
    tops = max((_tops(column, 1 + 4 * tolerance.tol) for column in sizes.T), key=len)
    if 2 * len(tops) <= limit:
        return ""
    return _end_the_band(len(tops), exact.hz[tops[limit // 3]], tolerance)


def _end_the_band(resonances: int, hz: float, tolerance: Tolerance) -> str:
    return (
        f"The band holds {resonances:,} resonances, which take about {2 * resonances:,} states. End --band below"
        f" {hz:.2g} Hz, or {_more_states(tolerance)}"
    )


def _tops(sizes: np.ndarray, ratio: float) -> list[int]:
    """Maxima that are `ratio` times the valleys on both sides."""
    tops, extreme, is_rising = [], 0, False
    for at, size in enumerate(sizes.tolist()):
        if (size > sizes[extreme]) == is_rising:
            extreme = at
        elif max(size, sizes[extreme]) > ratio * min(size, sizes[extreme]):
            tops += [extreme] * is_rising
            extreme, is_rising = at, not is_rising
    return tops
