"""The equations that are stepped, and the accuracy that is asked of a step."""

from dataclasses import dataclass, field, replace

import numpy as np

from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Dynamics:
    """With delays, the last outputs are waves, which return as the last inputs."""

    matrices: Matrices
    units: Array  # each unknown counts in so many volts or amperes
    unknown_is_current: Array
    output_is_current: Array  # but for the waves
    charges: Array  # E x at time zero
    delays: Array = field(default_factory=lambda: np.zeros(0))

    def laid_out(self, layout: Layout) -> "Dynamics":
        """In the unknowns of a layout of its matrices."""
        to_new = layout.embedding.T
        is_current = abs(to_new) @ ~self.unknown_is_current == 0
        charges = to_new @ self.charges
        return replace(
            self, matrices=layout.matrices, units=layout.units, unknown_is_current=is_current, charges=charges
        )

    def per_charge(self) -> Array:
        """The volts or amperes that a unit of each unknown's charge or flux stands for."""
        stores = abs(self.matrices.E.diagonal())
        return self.units / np.where(stores > 0, stores, np.inf)


@dataclass(frozen=True)
class StepTolerances:
    """Each is a share of the largest value of its kind. The pairs are for volts and for amperes."""

    states: float
    waves: float
    outputs: tuple[float, float]
    output_floors: tuple[float, float]  # the outputs' swings where they are known, and else zero
