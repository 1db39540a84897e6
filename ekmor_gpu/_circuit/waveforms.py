"""The time functions of independent sources, with SPICE's defaults."""

from dataclasses import dataclass, replace

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._types import Array

MAX_CORNERS = 10_000_000


@dataclass(frozen=True)
class Waveform:
    """offset + scale * shape(t). Loads that differ only in size share a shape."""

    offset: float
    scale: float
    shape: "Shape"

    def times(self, factor: float) -> "Waveform":
        return replace(self, offset=self.offset * factor, scale=self.scale * factor)


@dataclass(frozen=True)
class Shape:
    kind: str  # pulse, pwl, sin, exp, or the name of one that cannot be simulated
    values: tuple[float, ...]
    delay: float = 0.0
    repeat: float | None = None  # the time from which a PWL repeats

    def _filled(self, *defaults: float) -> list[float]:
        """SPICE takes its default for a zero too."""
        given = self.values + (0.0,) * len(defaults)
        return [value or default for value, default in zip(given, defaults, strict=False)]

    def at(self, t: Array, step: float, stop: float) -> Array:
        if self.kind == "sin":
            hz, delay, damping, degrees = self._filled(1 / stop, 0, 0, 0)
            since = np.maximum(t - delay, 0)
            return np.exp(-damping * since) * np.sin(2 * np.pi * hz * since + np.radians(degrees))
        if self.kind == "exp":
            rise_at, rise, fall_at, fall = self._filled(0, step, self._filled(0)[0] + step, step)
            return np.expm1(-np.maximum(t - fall_at, 0) / fall) - np.expm1(-np.maximum(t - rise_at, 0) / rise)
        return np.interp(t, *self._corners(step, stop))

    def breaks(self, step: float, stop: float) -> Array:
        """Times between which the shape is a straight line, or within 1e-5 of one."""
        if self.kind == "sin":
            hz, delay, damping, _ = self._filled(1 / stop, 0, 0, 0)
            return np.linspace(delay, stop, _count((stop - delay) * (700 * abs(hz) + 110 * abs(damping))) + 2)
        if self.kind == "exp":
            rise_at, rise, fall_at, fall = self._filled(0, step, self._filled(0)[0] + step, step)
            ages = -2 * np.log(np.linspace(1, 1e-3, 300))
            return np.r_[rise_at + rise * ages, fall_at + fall * ages]
        return self._corners(step, stop)[0]

    def _corners(self, step: float, stop: float) -> tuple[Array, Array]:
        if self.kind == "pulse":
            delay, rise, fall, width, period, cycles = self._filled(0, step, step, stop, np.inf, np.inf)
            width = self.values[3] if len(self.values) > 3 else width
            times, levels = np.cumsum([0, rise, width, fall]), np.array([0.0, 1, 1, 0])
            if times[-1] > period:
                inside = times < period * (1 - 1e-9)
                cut = np.interp(period, times, levels)
                times, levels = np.r_[times[inside], period * (1 - 1e-9)], np.r_[levels[inside], cut]
            starts = np.arange(_count(min((stop - delay) / period, cycles - 1)) + 1) * min(period, 1e300)
            return (delay + starts[:, None] + times).ravel(), np.tile(levels, len(starts))
        times, levels = np.array(self.values[0::2]), np.array(self.values[1::2])
        if self.repeat is not None and self.repeat < times[-1]:
            period, again = times[-1] - self.repeat, times >= self.repeat
            rounds = np.arange(1, _count((stop - self.delay) / period, len(times)) + 2)
            times = np.r_[times, (rounds[:, None] * period + times[again]).ravel()]
            levels = np.r_[levels, np.tile(levels[again], len(rounds))]
        # A jump becomes a very short ramp.
        jumps = np.r_[False, np.diff(times) <= 1e-12 * step]
        return self.delay + times + 1e-6 * step * jumps, levels


def _count(periods: float, each: int = 1) -> int:
    if not periods * each <= MAX_CORNERS:
        raise EkmorError(f"a source has more than {MAX_CORNERS:,} corners before the stop time. Stop earlier.")
    return int(max(periods, 0))


def make_waveform(kind: str, values: list[float], delay: float = 0.0, repeat: float | None = None) -> Waveform:
    if kind == "pwl":
        if len(values) < 2 or len(values) % 2 or np.any(np.diff(values[0::2]) < 0):
            raise EkmorError("PWL needs pairs of time and value, with times that do not decrease.")
        return Waveform(0.0, 1.0, Shape(kind, tuple(values), delay, repeat))
    if len(values) < 2:
        raise EkmorError(f"{kind.upper()} needs at least two values.")
    durations = {"pulse": values[3:], "exp": values[3:]}.get(kind, [])
    if any(duration < 0 for duration in durations):
        raise EkmorError(f"{kind.upper()} has a negative duration.")
    scale = values[1] if kind == "sin" else values[1] - values[0]
    return Waveform(values[0], scale, Shape(kind, tuple(values[2:])))


def initial_value(waveform: Waveform) -> float:
    shape = waveform.shape
    if shape.kind == "sin":
        return waveform.offset + waveform.scale * np.sin(np.radians((*shape.values, 0, 0, 0, 0)[3]))
    if shape.kind == "pwl":
        return waveform.scale * float(np.interp(-shape.delay, shape.values[0::2], shape.values[1::2]))
    return waveform.offset
