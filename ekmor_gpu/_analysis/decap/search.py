"""The least decaps for one part of a grid, by L-BFGS-B on an augmented Lagrangian.

Each node at each step has a constraint, and so a multiplier. These stand as shifts of the limit.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import Bounds, minimize

from ekmor_gpu._analysis.decap.runs import Runs
from ekmor_gpu._types import Array

ROUNDS, RUNS_A_ROUND = 3, 8
# At first the violations weigh as much as so many times the capacitance that is likely to be needed.
_FIRST_WEIGHT, _HEAVIER = 10.0, 2.0
# The decaps are scaled at most so often, until the worst change is within this share under the limit.
_SCALINGS, _CLOSE = 8, 1e-3
# So many values of the waveforms stay in the cache.
_CACHED_VALUES = 2**17


class Search:
    """`limits` are by watched voltage, and `most` bounds each site's farads."""

    def __init__(self, runs: Runs, most: float, advance: Callable[[int], None]) -> None:
        self._runs, self._most, self._advance, self.farads = runs, most, advance, np.zeros(runs.sites)

    def optimize(self, limits: Array) -> None:
        shifts, limits = np.zeros((len(limits), self._runs.steps), np.float32), limits.astype(np.float32)[:, None]
        penalty, gradient = self._penalty(self.farads, limits, shifts)
        if not (gradient < 0).any():
            return self._advance(ROUNDS * RUNS_A_ROUND)
        # The capacitance that would end all violations if they fell in a straight line sets the scale.
        helping = np.maximum(-gradient, 0)
        total = 2 * penalty * helping.sum() / (helping @ helping)
        unit, weight = total * np.linalg.norm(helping) / helping.sum(), _FIRST_WEIGHT / penalty

        def cost(scaled: Array) -> tuple[float, Array]:
            penalty, gradient = self._penalty(unit * scaled, limits, shifts)
            self._advance(1)
            return unit * scaled.sum() / total + weight * penalty, unit * (1 / total + weight * gradient)

        for _ in range(ROUNDS):
            options = {"maxfun": RUNS_A_ROUND - 1, "maxls": 4, "maxcor": RUNS_A_ROUND}
            found = minimize(
                cost,
                self.farads / unit,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(0, self._most / unit),
                options=options,
            )
            self.farads = unit * found.x
            for rows, volts in self._waveforms(self.farads):
                shifts[rows] = np.maximum(shifts[rows] + abs(volts) - limits[rows], 0) / _HEAVIER
            weight *= _HEAVIER

    def _waveforms(self, farads: Array) -> Iterator[tuple[slice, Array]]:
        """The watched voltages, a few at a time."""
        response, count = self._runs.forward(farads), _CACHED_VALUES // self._runs.steps + 1
        for rows in (slice(first, first + count) for first in range(0, self._runs.watched, count)):
            yield rows, response.of(rows).values()

    def _penalty(self, farads: Array, limits: Array, shifts: Array) -> tuple[float, Array]:
        penalty, violated, weights = 0.0, list[int](), np.empty_like(shifts)
        for rows, volts in self._waveforms(farads):
            excess = abs(volts)
            excess += shifts[rows]
            own = np.flatnonzero(excess.max(axis=1) > limits[rows, 0])
            excess = np.maximum(excess[own] - limits[rows][own], 0)
            penalty += float(np.vdot(excess, excess))
            weights[len(violated) : len(violated) + len(own)] = np.copysign(2 * excess, volts[own])
            violated += (rows.start + own).tolist()
        return penalty, self._runs.gradient(np.array(violated, int), weights[: len(violated)])

    def peaks(self, farads: Array) -> Array:
        return np.concatenate([abs(volts).max(axis=1) for _, volts in self._waveforms(farads)], dtype=float)

    def scale_to(self, limits: Array) -> None:
        """Scales all decaps alike until the limits are just met. If they are never met, the best try stays."""
        shape, tried = self.farads, dict[float, float]()
        scale = 1.0
        for _ in range(_SCALINGS if shape.any() else 0):
            tried[scale] = excess = float((self.peaks(np.minimum(scale * shape, self._most)) / limits).max()) - 1
            if -_CLOSE <= excess <= 0:
                break
            nearest = sorted(tried, key=lambda each: abs(tried[each]))[:2]
            slope = (tried[nearest[0]] - tried[nearest[-1]]) / (np.log(nearest[0] / nearest[-1]) or 1)
            # Doubling the decaps often gains about a tenth.
            scale = nearest[0] * float(
                np.exp(np.clip((tried[nearest[0]] + _CLOSE / 2) / (-slope if slope < 0 else 0.15), -1, 1))
            )
        meeting = [each for each, excess in tried.items() if excess <= 0]
        best = (
            min(meeting) if meeting else min(tried, key=lambda each: tried[each] + _CLOSE * np.log(each), default=1.0)
        )
        self.farads = np.minimum(best * shape, self._most)
