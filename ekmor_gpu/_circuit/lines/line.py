"""A uniform transmission line of one or more conductors over a reference."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._types import Array


@dataclass(frozen=True, eq=False)
class Line:
    """The matrices are for the whole length. Those of the shunt elements are Maxwell's: negative off the diagonal."""

    name: str
    ohms: Array
    henries: Array
    siemens: Array
    farads: Array

    @property
    def conductors(self) -> int:
        return len(self.ohms)

    def scaled(self, factor: float) -> "Line":
        """With so many times the impedance."""
        return Line(self.name, self.ohms * factor, self.henries * factor, self.siemens / factor, self.farads / factor)

    def radians(self, hz: float) -> float:
        """The electrical length of its slowest mode, in which a neper of loss counts as a radian."""
        s = 2j * np.pi * hz
        squares = np.linalg.eigvals((self.ohms + s * self.henries) @ (self.siemens + s * self.farads))
        return float(np.sqrt(abs(squares).max()))
