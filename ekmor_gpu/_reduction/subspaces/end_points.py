"""The expansion points zero and infinity, or what takes their place where a circuit does not allow them."""

from functools import cached_property
from math import inf, pi

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._notes import RoutineNote
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.schedule import Schedule, rounded
from ekmor_gpu._types import Band


class EndPoints:
    """The lowest and the highest point at which a pencil can be expanded. Asking for one factors it.

    A basis of at most `steps` steps gets the pencil's seeds only if there is room for a moment beside them. With
    `at_band_start`, the start of the band takes the place of zero where that cannot be had.
    """

    def __init__(
        self, pencil: Pencil, band: Band, joint: bool = True, steps: float = inf, at_band_start: bool = False
    ) -> None:
        self.pencil, self.band, self._joint, self._at_band_start = pencil, band, joint, at_band_start
        self.has_seed = 0 < len(pencil.seeds) < steps

    @cached_property
    def low(self) -> float:
        if self.pencil.expands_at(0.0):
            return 0.0
        if self._at_band_start:
            return self.regular_near(rounded(2 * pi * self.band[0]), 1e3)
        # Far below the slowest pole, yet far enough from zero that a solve keeps digits beyond the common mode.
        matrices, squares = self.pencil.layout.matrices, self.pencil.layout.units**2
        conductances, storage = abs(matrices.A.diagonal()) / squares, (abs(matrices.E.diagonal()) / squares).sum()
        slow = np.median(conductances[conductances > 0]) / storage if conductances.any() and storage else 0.0
        return self.regular_near(rounded(np.clip(1e-4 * slow, 2 * pi * self.band[0], 2 * pi * self.band[1])), 1e3)

    @cached_property
    def high(self) -> float:
        return inf if self.pencil.expands_at(inf) else self.regular_near(2 * pi * self.band[1])

    def regular_near(self, point: float, factor: float = 0.37) -> float:
        for attempt in range(5):
            if self.pencil.expands_at(point * factor**attempt):
                return point * factor**attempt
        raise EkmorError(
            "the system is singular: sE - A has no inverse at any s. Look for an unknown that no equation"
            " determines, such as a node that only controls or is only driven by a source."
        )

    @property
    def shortest_opening(self) -> tuple[float, ...]:
        return *self.pencil.seeds, self.low

    @property
    def opening(self) -> tuple[float, ...]:
        """The second moment is the capacitance of a driven net, and the resistance of a floating one."""
        if self.has_seed:
            return *self.pencil.seeds, self.low, self.low
        return (self.low, self.low) if self.low else (self.low,)

    def schedule(self, cycle: tuple[float, ...], stride: int, first: tuple[float, ...] = ()) -> Schedule:
        """The opening that every method has, then `first`, and then the cycle again and again."""
        # With its seed, a symmetric block model matches two moments for each one in its basis.
        doubles = self.has_seed and self._joint and not self.low and not self.pencil.layout.resonant
        return Schedule(self.opening + first, cycle, self.low, len(self.opening) - doubles, stride)

    def notes(self, schedule: Schedule) -> list[str]:
        notes = []
        if self.low:
            notes.append(
                "A is singular (a piece without a DC path to ground, or a loop of inductors), so the point"
                f" {self.low:.3g} rad/s takes the place of zero."
            )
        if (high := vars(self).get("high", inf)) != inf and high in schedule.opening + schedule.cycle:
            notes.append(
                RoutineNote(
                    f"No expansion at infinity exists (E or the algebraic block is singular), so the point {high:.3g}"
                    " rad/s at the top of the band takes its place."
                )
            )
        return notes
