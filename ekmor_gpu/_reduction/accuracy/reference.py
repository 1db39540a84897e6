"""A response that models are measured against, and where they miss it most."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import active_lattice, peak_widths, resolve, resonances, sharp
from ekmor_gpu._model.sweep import Response, sweeper
from ekmor_gpu._reduction.accuracy.goal import Goal
from ekmor_gpu._types import Array, Band

# An interval counts as a peak's top while the error stays above this share of the peak.
_TOP = 0.7
# With real poles and a tolerance as loose as this, a model has too few states to weave through the samples.
_SMOOTH_TOL = 1e-3


@dataclass(frozen=True)
class Curve:
    """The relative error by frequency."""

    hz: Array
    errors: Array

    @property
    def worst(self) -> float:
        return float(self.errors.max())

    @property
    def worst_hz(self) -> float:
        return float(self.hz[self.errors.argmax()])

    def top_around(self, peak: int) -> Band:
        lower = np.flatnonzero(self.errors < _TOP * self.errors[peak])
        first, last = (lower[lower < peak].max(initial=-1) + 1, lower[lower > peak].min(initial=len(self.hz)) - 1)
        hz = np.r_[self.hz[0], self.hz, self.hz[-1]]
        return float(hz[first + 1] ** 0.7 * hz[first] ** 0.3), float(hz[last + 1] ** 0.7 * hz[last + 2] ** 0.3)

    def peaks(self, count: int, floor: float) -> list[int]:
        """The highest ones above `floor`, none of them on the top of another."""
        padded = np.r_[-1, self.errors, -1]
        peaks = np.flatnonzero((self.errors >= padded[:-2]) & (self.errors >= padded[2:]) & (self.errors >= floor))
        tops: dict[int, Band] = {}
        for peak in peaks[np.argsort(-self.errors[peaks], kind="stable")][: 4 * count].tolist():
            if len(tops) < count and not any(low <= self.hz[peak] <= high for low, high in tops.values()):
                tops[peak] = self.top_around(peak)
        return list(tops)


@dataclass(frozen=True)
class Reference:
    """A response that is cheap anywhere: a small system's own, or a larger model's."""

    response: Response
    goal: Goal
    resonant: bool
    hz: Array
    values: Any
    between: Callable[[], tuple[Array, Any]]  # more frequencies and values, computed when first asked for

    @classmethod
    def sampled(cls, response: Response, goal: Goal, longest: float, poles: Array | None) -> "Reference":
        """`poles` is None if they are real: the response is then smooth, and a lattice is enough."""
        if poles is None:
            hz = active_lattice(longest, goal.band, 4)
            values = response(hz)
        else:
            hz = np.union1d(active_lattice(longest, goal.band, 8), resonances(poles, goal.band, goal.finest))
            hz, values = resolve(response, hz, goal.finest)

        @cache
        def between() -> tuple[Array, Any]:
            # As with any interpolant, the error swings most in the last intervals of the band.
            steps = np.r_[np.arange(len(hz) - 1) + 0.5, 0.2, len(hz) - np.array([1.1, 1.25, 1.75])]
            # Midway between two close samples may lie a lossless pole or zero.
            is_wide = np.r_[hz[1:] > hz[:-1] * (1 + 1e-4), np.ones(4, bool)]
            others = np.exp(np.interp(steps[is_wide], np.arange(len(hz)), np.log(hz)))
            return others, response(others)

        return cls(response, goal, poles is not None, hz, values, between)

    def column(self, index: int) -> "Reference":
        own = np.s_[:, :, index : index + 1]
        return replace(
            self,
            response=lambda hz: self.response(hz)[own],
            values=self.values[own],
            between=lambda: (self.between()[0], self.between()[1][own]),
        )

    def near(self, hz: float) -> tuple[Array, Any]:
        """A sampled frequency near this one, and the response there, both as lists of one."""
        at = min(int(self.hz.searchsorted(hz)), len(self.hz) - 1)
        return self.hz[at : at + 1], self.values[at : at + 1]

    def curve(self, block: Block, tol: float) -> Curve:
        """A block that passes is measured again between the samples, to which it may have been fitted.

        It is also measured at its own resonances, which may be spurious.
        """
        band = self.goal.band
        response = sweeper(block, band, self.goal.tol / 100, len(self.hz))
        curve = Curve(self.hz, self.goal.errors(self.hz, response(self.hz), self.values))
        if curve.worst > tol or not (self.resonant or self.goal.tol < _SMOOTH_TOL):
            return curve
        hz, values = self.between()
        if self.resonant and len(own := unshared(block.poles_in(band), self.hz, self.goal)):
            hz, values = np.r_[hz, own], namespace(values).concatenate([values, self.response(own)])
        errors = np.r_[curve.errors, self.goal.errors(hz, response(hz), values)]
        order = np.argsort(hz := np.r_[self.hz, hz])
        return Curve(hz[order], errors[order])


def unshared(poles: Array, sampled: Array, goal: Goal) -> Array:
    """The tops of the resonances that have no sample within half their width."""
    peaks = sharp(poles, goal.band)
    width = peak_widths(peaks, goal.finest) / (2 * np.pi)
    tops = np.clip(peaks.imag / (2 * np.pi), *goal.band)
    is_sampled = sampled.searchsorted(tops + width / 2, "right") > sampled.searchsorted(tops - width / 2)
    return resonances(peaks[~is_sampled], goal.band, goal.finest, flanks=False)


class Samples:
    """Exact responses that cost a factorization each, by frequency."""

    def __init__(self, response: Response) -> None:
        self._response = response
        self.hz = np.zeros(0)
        self.values: Any = None
        self.seconds = 0.0

    def add(self, hz: Any) -> bool:
        """Whether any of them is new."""
        if len(new := np.setdiff1d(hz, self.hz)):
            start = perf_counter()
            values = self._response(new)
            self.seconds += perf_counter() - start
            xp, order = namespace(values), np.argsort(hz := np.r_[self.hz, new])
            values = xp.concatenate([self.values, values]) if len(self.hz) else values
            self.hz, self.values = hz[order], values[xp.asarray(order)]
        return bool(len(new))

    def curve(self, block: Block, goal: Goal) -> Curve:
        if not len(self.hz):
            return Curve(np.array(goal.band[1:]), np.zeros(1))
        response = sweeper(block, goal.band, goal.tol / 100, len(self.hz))
        return Curve(self.hz, goal.errors(self.hz, response(self.hz), self.values))

    def error_at(self, hz: float, block: Block, goal: Goal) -> float:
        """At one of the sampled frequencies."""
        at = int(self.hz.searchsorted(hz))
        own = slice(at, at + 1)
        return float(goal.errors(self.hz[own], block.response(self.hz[own]), self.values[own])[0])
