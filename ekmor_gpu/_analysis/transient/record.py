"""What is kept of waveforms as they pass: their printed rows, their extremes, and their integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._analysis.transient.pieces import SAME_TIME, STAGES, Pieces, bernstein
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._types import Array

# So many values fit a core's cache, and so many keep a device busy.
_HOST_VALUES, _DEVICE_VALUES = 2**18, 2**25
# A piece is searched on this grid, and then at the top of the parabola through the best three points.
_GRID = np.linspace(0, 1, 17)
# A piece that can pass the best end by less than this share of the swing is not searched.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Extreme:
    """For each waveform, the most that `sign` times it has been, and when."""

    sign: int
    sizes: Array
    times: Array

    @property
    def values(self) -> Array:
        return self.sign * self.sizes + 0.0

    def offer(self, waveforms: Array, sizes: Array, times: Array) -> None:
        is_better = sizes > self.sizes[waveforms]
        order = np.flatnonzero(is_better)[np.argsort(sizes[is_better])]
        self.sizes[waveforms[order]], self.times[waveforms[order]] = sizes[order], times[order]


class Record:
    """Only the time from `start` on counts. The integrals, of the waveforms and of their squares, are optional."""

    def __init__(self, count: int, start: float, printed: Array, with_integrals: bool) -> None:
        self._start, self._printed, self._with_integrals = start, printed, with_integrals
        self.rows, self.integrals = np.zeros((len(printed), count)), np.zeros((2, count))
        self.lowest, self.highest = (Extreme(sign, np.full(count, -np.inf), np.zeros(count)) for sign in (-1, 1))

    def forget(self, waveforms: Array) -> None:
        self.integrals[:, waveforms] = 0.0
        self.lowest.sizes[waveforms] = self.highest.sizes[waveforms] = -np.inf

    def add_start(self, values: Array) -> None:
        """The values at time zero, which no piece has."""
        if not self._start:
            self.rows[:1] = values
            for extreme in (self.lowest, self.highest):
                is_best = extreme.sign * values >= extreme.sizes
                extreme.sizes[is_best], extreme.times[is_best] = extreme.sign * values[is_best], 0.0

    def add(self, waveforms: Array, pieces: Pieces, basis: Any = None) -> None:
        """With a basis, which may be on a device, the waveforms are that times the pieces."""
        first, last = self._printed.searchsorted(np.r_[pieces.starts[0], pieces.ends[-1]] * (1 + SAME_TIME), "right")
        if first < last:
            rows = pieces.at(self._printed[first:last])
            self.rows[first:last, waveforms] = rows if basis is None else rows @ to_host(basis).T
        pieces, seconds = pieces.resolved()
        counts = pieces.starts + pieces.lengths / 2 > self._start
        if not counts.any():
            return
        pieces = Pieces(pieces.starts[counts], pieces.lengths[counts], pieces.coefficients[counts])
        xp = np if basis is None else namespace(basis)
        by_stage = xp.asarray(np.ascontiguousarray(pieces.coefficients.swapaxes(0, 1), getattr(basis, "dtype", float)))
        width = max((_HOST_VALUES if xp is np else _DEVICE_VALUES) // (STAGES * len(pieces.starts)), 64)
        for at in range(0, len(waveforms), width):
            some = slice(at, at + width)
            if basis is None:
                values = by_stage[:, :, some]
            else:
                values = (by_stage.reshape(-1, basis.shape[1]) @ basis[some].T).reshape(STAGES, len(pieces.starts), -1)
            self._add_extremes(waveforms[some], pieces, values)
            if self._with_integrals:
                self.integrals[:, waveforms[some]] += _integrals(values, seconds[counts])

    def _add_extremes(self, waveforms: Array, pieces: Pieces, values: Any) -> None:
        xp, ends = namespace(values), values[-1]
        least, most = ends.min(axis=0), ends.max(axis=0)
        slack = _NEGLIGIBLE * xp.maximum(-least, most)
        for extreme, best, may_pass in (
            (self.lowest, least, values.min(axis=0) < least - slack),
            (self.highest, most, values.max(axis=0) > most + slack),
        ):
            when = to_host((ends == best).argmax(axis=0))
            extreme.offer(waveforms, extreme.sign * to_host(best), pieces.ends[when])
            piece, waveform = np.divmod(np.flatnonzero(to_host(may_pass)), len(waveforms))
            sizes, fractions = _tops(
                extreme.sign * to_host(values[:, xp.asarray(piece), xp.asarray(waveform)]).astype(float)
            )
            extreme.offer(waveforms[waveform], sizes, pieces.starts[piece] + fractions * pieces.lengths[piece])


def _tops(coefficients: Array) -> tuple[Array, Array]:
    """The greatest value of each quartic, a column each, and where it is."""
    values, each = coefficients.T @ bernstein(_GRID).T, np.arange(coefficients.shape[1])
    best = values.argmax(axis=1)
    middle = np.clip(best, 1, len(_GRID) - 2)
    before, at, after = (values[each, middle + side] for side in (-1, 0, 1))
    bend = np.maximum(2 * at - before - after, 1e-300)
    fractions = _GRID[middle] + _GRID[1] * np.clip(after - before, -2 * bend, 2 * bend) / (2 * bend)
    tops = (bernstein(fractions) * coefficients.T).sum(axis=1)
    return np.maximum(tops, values[each, best]), np.where(tops > values[each, best], fractions, _GRID[best])


def _integrals(values: Any, seconds: Array) -> Array:
    xp, (points, weights) = namespace(values), np.polynomial.legendre.leggauss(STAGES)
    sampled = (xp.asarray(bernstein((points + 1) / 2)) @ values.reshape(STAGES, -1)).reshape(-1, values.shape[2])
    shares = xp.asarray(np.outer(weights / 2, seconds).ravel())
    return to_host(xp.stack([shares @ sampled, shares @ sampled**2]))
