"""A method is a sequence of expansion points, in rad/s."""

from dataclasses import dataclass
from math import inf

# Stands in the sequence for the directions of Pencil.seed.
SEED = -1.0


@dataclass(frozen=True)
class Schedule:
    opening: tuple[float, ...]
    cycle: tuple[float, ...]
    lowest: float  # zero, or the point that takes its place
    dc_steps: int  # the first steps, which make the response exact at DC
    stride: int  # this many steps in a row reach all parts of the band
    notes: tuple[str, ...] = ()
    reading: float | None = None  # the point at which outputs are read through a solve; see Arnoldi.readings

    def __getitem__(self, step: int) -> float:
        if step < len(self.opening):
            return self.opening[step]
        return self.cycle[(step - len(self.opening)) % len(self.cycle)]

    def finite_points(self, steps: int) -> list[float]:
        used = {self[step] for step in range(min(steps, len(self.opening) + len(self.cycle)))}
        return sorted(used - {SEED, inf})
