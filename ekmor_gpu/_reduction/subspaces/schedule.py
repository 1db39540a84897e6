"""A method is a sequence of expansion points, in rad/s."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from ekmor_gpu._types import Array

# These stand in the sequence for the directions of Pencil.seed.
SEEDS = (-1.0, -2.0)


@dataclass(frozen=True)
class Schedule:
    opening: tuple[float, ...]
    cycle: tuple[float, ...]
    lowest: float  # zero, or the point that takes its place
    dc_steps: int  # the first steps, which make the response exact at DC
    stride: int  # this many steps in a row reach all parts of the band
    reading: float | None = None  # the point at which outputs are read through a solve; see solved_outputs.py

    def __getitem__(self, step: int) -> float:
        if step < len(self.opening):
            return self.opening[step]
        return self.cycle[(step - len(self.opening)) % len(self.cycle)]

    def finite_points(self, steps: int) -> list[float]:
        used = {self[step] for step in range(min(steps, len(self.opening) + len(self.cycle)))}
        return sorted(used - {*SEEDS, inf})

    def infinity_first(self, steps: int) -> "Schedule":
        """The same subspace after so many steps. Moments at infinity are sparse until a dense vector is taken out."""
        points = sorted((self[step] for step in range(steps)), key=lambda point: (point not in SEEDS, point != inf))
        return replace(self, opening=tuple(points))

    def useful_steps(self, states: int) -> int:
        """A basis that still grows gains a vector each cycle, so it is complete after this many steps."""
        return len(self.opening) + states * len(self.cycle)


def log_spaced(low: float, high: float, count: int) -> Array:
    """The middles of `count` intervals of equal ratio."""
    return low * (high / low) ** ((np.arange(count) + 0.5) / count)


def rounded(point: float) -> float:
    """So that every back end and every worker arrives at the same point."""
    return float(f"{point:.2g}")
