"""Seeing early that a tolerance is out of reach, and saying what to change."""

from collections.abc import Sequence
from math import log

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._reduction.accuracy.goal import Goal
from ekmor_gpu._reduction.accuracy.reference import Reference
from ekmor_gpu._types import Array

ROUNDING = "More states add nothing, so rounding is the limit. Loosen --tol, or narrow --band."
# A forecast of the order is rough, so it must miss the limit by this factor.
_MARGIN = 4

History = Sequence[tuple[int, float]]  # the order and the error of each review


def raise_the_limit(goal: Goal) -> str:
    method = "" if goal.adapts else ", leave --method out"
    return f"Narrow --band{method}, or raise the limit of {goal.max_steps} states a port (--max-order-per-port)."


def hopeless(
    history: History, exact: Reference | None, poles: Array | None, states: int, ports: int, goal: Goal
) -> str:
    """The reason, if there is one. `poles` are the original's sharp ones."""
    limit, (order, error) = goal.max_steps * ports, history[-1]
    if states <= limit or error <= goal.tol:
        return ""
    if exact and exact.resonant:
        return _too_many_peaks(exact, limit, goal) if len(history) == 3 else _stalled(history, poles, limit, goal)
    earlier = [miss for size, miss in history if size <= order / 2]
    # Errors near one say nothing yet: they fall all at once when the last resonance is caught.
    if order < limit / _MARGIN or not earlier or min(earlier) > 0.1:
        return ""
    best = min(miss for _, miss in history)
    gain = log(min(earlier) / best)
    if order + order / 2 * log(best / goal.tol) / max(gain, 1e-9) <= _MARGIN * limit:
        return ""
    return f"The error fell too slowly to get there, and stood at {best:.1g}. Loosen --tol. Or: {raise_the_limit(goal)}"


def _stalled(history: History, poles: Array | None, limit: int, goal: Goal) -> str:
    """As on a long line: more resonances than the limit has room for, and catching hundreds has gained nothing."""
    order, error = history[-1]
    if poles is None or 2 * len(poles) <= limit or order < limit / _MARGIN or error < _MARGIN * goal.tol:
        return ""
    if 2 * error < min((miss for size, miss in history if size <= order / _MARGIN), default=np.inf):
        return ""
    return _end_the_band(len(poles), np.sort(poles.imag)[limit // 3] / (2 * np.pi), goal)


def _too_many_peaks(exact: Reference, limit: int, goal: Goal) -> str:
    """Each peak that stands out by more than the tolerance takes two states."""
    sizes = to_host(abs(exact.values).max(axis=1))
    tops = max((_tops(column, 1 + 4 * goal.tol) for column in sizes.T), key=len)
    if 2 * len(tops) <= limit:
        return ""
    return _end_the_band(len(tops), exact.hz[tops[limit // 3]], goal)


def _end_the_band(resonances: int, hz: float, goal: Goal) -> str:
    return (
        f"The band holds {resonances:,} resonances, which take about {2 * resonances:,} states. End --band below"
        f" {hz:.2g} Hz, or raise the limit of {goal.max_steps} states a port (--max-order-per-port)."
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
