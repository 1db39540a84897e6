"""A response that models are measured against, and where they miss it most."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import active_lattice, resolve, resonances
from ekmor_gpu._model.sweep import Response, column_errors, sweeper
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

    def suspects(self, count: int, resonant_hz: Array) -> list[Band]:
        """The tops of the highest peaks, and of the resonance with the largest error."""
        padded = np.r_[-1, self.errors, -1]
        peaks = np.flatnonzero((self.errors >= padded[:-2]) & (self.errors >= padded[2:]))
        peaks = peaks[self.errors[peaks] >= 0.2 * self.worst]
        near = np.minimum(self.hz.searchsorted(resonant_hz), len(self.hz) - 1)
        found: list[Band] = []
        for candidates, room in ((peaks, count), (near, 1)):
            room += len(found)
            for peak in candidates[np.argsort(-self.errors[candidates])][: 4 * count]:
                if len(found) < room and not any(low <= self.hz[peak] <= high for low, high in found):
                    found.append(self.top_around(int(peak)))
        return found


@dataclass(frozen=True)
class Reference:
    response: Response
    band: Band
    resonant: bool
    hz: Array
    values: Array
    between: Callable[[], tuple[Array, Array]]  # more frequencies and values, computed when first asked for

    @classmethod
    def sampled(cls, response: Response, band: Band, block: Block, resonant: bool, per_decade: int) -> "Reference":
        """`block` has the response's poles. If they are real it is smooth, and a lattice is enough."""
        hz = active_lattice(block, band, per_decade * (1 + resonant))
        hz, values = (
            resolve(response, np.union1d(hz, resonances(block.poles, band))) if resonant else (hz, response(hz))
        )

        @cache
        def between() -> tuple[Array, Array]:
            # As with any interpolant, the error swings most in the last intervals of the band.
            steps = np.r_[np.arange(len(hz) - 1) + 0.5, 0.2, len(hz) - np.array([1.1, 1.25, 1.75])]
            others = np.exp(np.interp(steps, np.arange(len(hz)), np.log(hz)))
            return others, response(others)

        return cls(response, band, resonant, hz, values, between)

    def column(self, index: int) -> "Reference":
        own = np.s_[:, :, index : index + 1]
        return replace(
            self,
            response=lambda hz: self.response(hz)[own],
            values=self.values[own],
            between=lambda: (self.between()[0], self.between()[1][own]),
        )

    def near(self, hz: float) -> tuple[Array, Array]:
        """A sampled frequency near this one, and the response there, both as lists of one."""
        at = min(int(self.hz.searchsorted(hz)), len(self.hz) - 1)
        return self.hz[at : at + 1], self.values[at : at + 1]

    def curve(self, block: Block, tol: float) -> Curve:
        """A block that passes is measured again between the samples, to which compression may have fitted it.

        It is also measured at its own resonances, which may be spurious.
        """
        response = sweeper(block, self.band, tol / 100, len(self.hz))
        curve = Curve(self.hz, column_errors(response(self.hz), self.values).max(axis=1))
        if curve.worst > tol or not (self.resonant or tol < _SMOOTH_TOL):
            return curve
        hz, values = self.between()
        if self.resonant and len(own := resonances(block.poles, self.band)):
            # Where the block shares a resonance with the reference, the samples are there already.
            nearest = self.hz[np.minimum(self.hz.searchsorted(own * (1 - 1e-6)), len(self.hz) - 1)]
            if len(own := own[abs(nearest - own) > 1e-6 * own]):
                hz, values = np.r_[hz, own], np.concatenate([values, self.response(own)])
        errors = np.r_[curve.errors, column_errors(response(hz), values).max(axis=1)]
        order = np.argsort(hz := np.r_[self.hz, hz])
        return Curve(hz[order], errors[order])


class Samples:
    """Exact responses of one group, by frequency."""

    def __init__(self) -> None:
        self.values: dict[float, Array] = {}

    def error(self, block: Block) -> float:
        if not self.values:
            return 0.0
        response = block.response(np.array(list(self.values)))
        return float(column_errors(response, np.array(list(self.values.values()))).max())
