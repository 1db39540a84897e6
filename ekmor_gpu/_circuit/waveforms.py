"""The time functions of independent sources, with SPICE's defaults."""

from cmath import exp
from dataclasses import dataclass, replace
from math import inf, pi, radians, sin
from typing import NamedTuple

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._types import Array

MAX_CORNERS = 10_000_000
MAX_MODULATION_INDEX = 1000
MOST_VALUES = {"pulse": 8, "sin": 6, "exp": 6, "sffm": 7, "am": 5, "pwl": 2 * MAX_CORNERS}


@dataclass(frozen=True)
class Waveform:
    """offset + scale * shape(t). Loads that differ only in size share a shape."""

    offset: float
    scale: float
    shape: "Shape"

    def times(self, factor: float) -> "Waveform":
        return replace(self, offset=self.offset * factor, scale=self.scale * factor)


class Exponential(NamedTuple):
    """The real part of size * (exp(rate * (t - start)) - 1) from `start` on, and zero before."""

    size: complex
    rate: complex
    start: float

    def from_zero(self) -> "Exponential":
        """The same but for a constant, with a start that is not negative."""
        return self if self.start >= 0 else Exponential(self.size * exp(-self.rate * self.start), self.rate, 0.0)


@dataclass(frozen=True)
class Shape:
    """It is straight between corners, or else a constant plus exponentials. `step` and `stop` give the defaults."""

    kind: str  # a key of MOST_VALUES, or the name of one that cannot be simulated
    values: tuple[float, ...]
    delay: float = 0.0
    repeat: float | None = None  # the time from which a PWL repeats
    keeps_zeros: bool = True  # a width or a delay of zero is not left to its default

    def _filled(self, *defaults: float) -> list[float]:
        """SPICE takes its default for a zero too."""
        given = self.values + (0.0,) * len(defaults)
        return [value or default for value, default in zip(given, defaults, strict=False)]

    def at_start(self, step: float, stop: float) -> float:
        if self.kind in ("pulse", "pwl"):
            # Only what has begun by time zero counts.
            is_late = self.kind == "pulse" and self._filled(0)[0] >= 0
            return 0.0 if is_late else float(np.interp(0.0, *self._corners(step, stop, 0.0)))
        begun = [term for term in self.exponentials(step, stop) if term.start < 0]
        return self._at_rest() + sum((term.from_zero().size - term.size).real for term in begun)

    def _at_rest(self) -> float:
        if self.kind == "sffm":
            _, index, _, carrier, signal = self._filled(0, 0, 0, 0, 0)
            return sin(radians(carrier) + index * sin(radians(signal)))
        return sin(radians(self._filled(0, 0, 0, 0)[3])) if self.kind == "sin" else 0.0

    def exponentials(self, step: float, stop: float) -> list[Exponential]:
        if self.kind == "sin":
            hz, delay, damping, degrees = self._filled(1 / stop, 0, 0, 0)
            return [_sine(1.0, hz, radians(degrees), delay, damping)]
        if self.kind == "exp":
            rise_at = self._filled(0 if self.keeps_zeros else step)[0]
            _, rise, fall_at, fall = self._filled(0, step, rise_at + step, step)
            return [Exponential(-1.0, -1 / rise, rise_at), Exponential(1.0, -1 / fall, fall_at)]
        if self.kind == "am":
            offset, signal, carrier, delay = self._filled(0, 1 / stop, 0, 0)
            bands = (offset, carrier, 0.0), (0.5, carrier - signal, pi / 2), (-0.5, carrier + signal, pi / 2)
            return [_sine(*band, delay) for band in bands]
        return self._sidebands(stop) if self.kind == "sffm" else []

    def _sidebands(self, stop: float) -> list[Exponential]:
        """Of a modulated frequency. Their sizes are Bessel functions of the index."""
        from scipy.special import jv

        carrier, index, signal, carrier_degrees, signal_degrees = self._filled(1 / stop, 0, 1 / stop, 0, 0)
        reach = int(1.1 * min(abs(index), MAX_MODULATION_INDEX)) + 20
        return [
            _sine(size, carrier + order * signal, radians(carrier_degrees + order * signal_degrees), 0.0)
            for order in range(-reach, reach + 1)
            if abs(size := float(jv(order, index))) > 1e-9
        ]

    def corners(self, step: float, stop: float) -> tuple[Array, Array]:
        """The times and the levels, which reach at least from time zero to `stop`."""
        return self._corners(step, stop, stop) if self.kind in ("pulse", "pwl") else (np.zeros(1), np.zeros(1))

    def _corners(self, step: float, stop: float, until: float) -> tuple[Array, Array]:
        if self.kind == "pulse":
            delay, rise, fall, width, period, cycles = self._filled(0, step, step, stop, inf, inf)
            width = self.values[3] if len(self.values) > 3 and self.keeps_zeros else width
            times, levels = np.cumsum([0, rise, width, fall]), np.array([0.0, 1, 1, 0])
            if times[-1] > period:
                inside = times < period * (1 - 1e-9)
                cut = np.interp(period, times, levels)
                times, levels = np.r_[times[inside], period * (1 - 1e-9)], np.r_[levels[inside], cut]
            starts = np.arange(_count(min((until - delay) / period, cycles - 1)) + 1) * min(period, 1e300)
            return (delay + starts[:, None] + times).ravel(), np.tile(levels, len(starts))
        times, levels = np.array(self.values[0::2]), np.array(self.values[1::2])
        if self.repeat is not None and self.repeat < times[-1]:
            period, again = times[-1] - self.repeat, times >= self.repeat
            rounds = np.arange(1, _count((until - self.delay) / period, len(times)) + 2)
            times = np.r_[times, (rounds[:, None] * period + times[again]).ravel()]
            levels = np.r_[levels, np.tile(levels[again], len(rounds))]
        # A jump becomes a very short ramp.
        jumps = np.r_[False, np.diff(times) <= 1e-12 * step]
        return self.delay + times + 1e-6 * step * jumps, levels


def _sine(size: float, hz: float, phase: float, start: float, damping: float = 0.0) -> Exponential:
    return Exponential(-1j * size * exp(1j * phase), 2j * pi * hz - damping, start)


def _count(periods: float, each: int = 1) -> int:
    if not periods * each <= MAX_CORNERS:
        raise EkmorError(f"a source has more than {MAX_CORNERS:,} corners before the stop time. Stop earlier.")
    return int(max(periods, 0))


def make_waveform(
    kind: str, values: list[float], delay: float = 0.0, repeat: float | None = None, keeps_zeros: bool = True
) -> Waveform:
    if kind == "pwl":
        if len(values) < 2 or len(values) % 2 or np.any(np.diff(values[0::2]) < 0):
            raise EkmorError("PWL needs pairs of time and value, with times that do not decrease.")
        return Waveform(0.0, 1.0, Shape(kind, tuple(values), delay, repeat))
    if len(values) < 2:
        raise EkmorError(f"{kind.upper()} needs at least two values.")
    durations = {"pulse": values[3:], "exp": values[3::2]}.get(kind, [])
    if any(duration < 0 for duration in durations):
        raise EkmorError(f"{kind.upper()} has a negative duration.")
    if kind == "am":
        return Waveform(0.0, values[0], Shape(kind, tuple(values[1:])))
    scale = values[1] if kind in ("sin", "sffm") else values[1] - values[0]
    return Waveform(values[0], scale, Shape(kind, tuple(values[2:]), keeps_zeros=keeps_zeros))


def initial_value(waveform: Waveform, step: float = 1e-30, stop: float = 1e30) -> float:
    """Without a .tran line, edges are instant and nothing ends."""
    try:
        return waveform.offset + waveform.scale * waveform.shape.at_start(step, stop)
    except OverflowError:
        raise EkmorError(f"{waveform.shape.kind.upper()} has no finite value at time zero. Check its delay.") from None
