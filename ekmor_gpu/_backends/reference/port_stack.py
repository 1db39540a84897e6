"""The stack of per-port mode, in which each column has a basis of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import DROP
from ekmor_gpu._types import Array


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("rc,rc->c", a, b)


class PortStack:
    def __init__(self) -> None:
        self._panels: list[Array] = []
        self._live: list[Array] = []

    def append(self, panel: Array) -> None:
        self._panels.append(panel)

    def append_orthonormal(self, panel: Array) -> Array:
        before = np.sqrt(_dots(panel, panel))
        for _ in range(2):
            for earlier in self._panels:
                panel -= earlier * _dots(earlier, panel)
        after = np.sqrt(_dots(panel, panel))
        live = ~(after <= DROP * before)
        panel *= live / np.where(live, after, 1.0)
        self._live.append(live)
        self.append(panel)
        return panel

    def live(self) -> Array:
        return np.transpose(self._live)

    def vectors(self) -> Array:
        return np.transpose(self._panels)

    def panel(self, index: int) -> Array:
        return self._panels[index]

    def project(
        self, matrices: Sequence[Any], right: "PortStack", first: int = 0, symmetric: bool = False
    ) -> list[Array]:
        return [self._projected(matrix, right, first) for matrix in matrices]

    def _projected(self, matrix: Any, right: "PortStack", first: int) -> Array:
        images = (panel if matrix is None else matrix @ panel for panel in right._panels[first:])
        return np.transpose([[_dots(left, image) for left in self._panels] for image in images])
