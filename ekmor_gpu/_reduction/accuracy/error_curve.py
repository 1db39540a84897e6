"""A model's error by frequency, and its peaks."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._types import Array, Band

# An interval counts as a peak's top while the error stays above this share of the peak.
_TOP = 0.7


@dataclass(frozen=True)
class ErrorCurve:
    """The errors at rising frequencies. They are against exact solves, or else against another model."""

    hz: Array
    errors: Array
    is_exact: bool = True

    @property
    def worst(self) -> float:
        return float(self.errors.max())

    @property
    def worst_hz(self) -> float:
        return float(self.hz[self.errors.argmax()])

    def joined(self, other: "ErrorCurve") -> "ErrorCurve":
        hz = np.r_[self.hz, other.hz]
        order = np.argsort(hz)
        return ErrorCurve(hz[order], np.r_[self.errors, other.errors][order], self.is_exact)

    def top_around(self, peak: int) -> Band:
        lower = np.flatnonzero(self.errors < _TOP * self.errors[peak])
        first = lower[lower < peak].max(initial=-1) + 1
        last = lower[lower > peak].min(initial=len(self.hz)) - 1
        hz = np.r_[self.hz[0], self.hz, self.hz[-1]]
        low = hz[first + 1] ** _TOP * hz[first] ** (1 - _TOP)
        high = hz[last + 1] ** _TOP * hz[last + 2] ** (1 - _TOP)
        return float(low), float(high)

    def peaks(self, count: int, floor: float) -> list[int]:
        """The highest peaks above `floor`, none of them on the top of another."""
        peaks = self._maxima(floor)
        tops: dict[int, Band] = {}
        for peak in peaks[np.argsort(-self.errors[peaks], kind="stable")][: 4 * count].tolist():
            if len(tops) < count and not any(low <= self.hz[peak] <= high for low, high in tops.values()):
                tops[peak] = self.top_around(peak)
        return list(tops)

    def _maxima(self, floor: float) -> Array:
        padded = np.r_[-1, self.errors, -1]
        return np.flatnonzero((self.errors >= padded[:-2]) & (self.errors >= padded[2:]) & (self.errors >= floor))

    def unsampled_tops(self, tol: float) -> Array:
        """The frequencies between the samples at which a peak may rise above `tol`.

        Each is the top of a parabola, in log-log axes, through a peak's sample and its neighbours. Such a parabola is
        rough, so its rise counts twice.
        """
        if len(self.hz) < 3:
            return np.zeros(0)
        peaks = self._maxima(tol / 100)
        around = np.clip(peaks, 1, len(self.hz) - 2) + np.arange(-1, 2)[:, None]
        x = np.log(self.hz)[around]
        y = np.log(np.maximum(self.errors[around], self.errors[peaks] / 1000))
        with np.errstate(all="ignore"):
            left, right = np.diff(y, axis=0) / np.diff(x, axis=0)
            curvature = (right - left) / (x[2] - x[0])
            top = (x[0] + x[1]) / 2 - left / (2 * curvature)
            rise = -curvature * (top - np.log(self.hz[peaks])) ** 2
            is_doubtful = (curvature < 0) & (top > x[0]) & (top < x[2]) & (2 * rise > np.log(tol / self.errors[peaks]))
        return np.exp(top[is_doubtful])
