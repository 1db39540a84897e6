"""The `scipy` back end: short and plain, as the reference for the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ekmor_gpu._backends.joint_stack import JointStack
from ekmor_gpu._backends.protocol import DROP, Stack
from ekmor_gpu._linalg.memory import available_bytes
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._types import Array, Sparse


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("rc,rc->c", a, b)


class _PortStack:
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
        self, matrices: Sequence[Any], right: "_PortStack", first: int = 0, symmetric: bool = False
    ) -> list[Array]:
        return [self._projected(matrix, right, first) for matrix in matrices]

    def _projected(self, matrix: Any, right: "_PortStack", first: int) -> Array:
        images = (panel if matrix is None else matrix @ panel for panel in right._panels[first:])
        return np.transpose([[_dots(left, image) for left in self._panels] for image in images])


class ScipyBackend:
    name = "scipy"
    xp: Any = np
    threads = 1
    factor_cost = 20.0
    fewest_busy_rows = 0
    ordering: Ordering = "best"

    def panel_width(self, rows: int, panels: int) -> int:
        return int(np.clip(2**27 // (rows * panels), 1, 16))

    def spare_bytes(self) -> float:
        return available_bytes()

    def matrix(self, host: Sparse) -> Sparse:
        return host

    def shifts(self, E: Sparse, A: Sparse) -> Shifts:
        return Shifts(E, A)

    def panel(self, host: Sparse) -> Array:
        return np.array(dense(host), float, order="C")

    def copy(self, columns: Array) -> Array:
        return columns.copy()

    def multiply(self, matrix: Sparse, panel: Array, add: Array | None = None) -> Array:
        return matrix @ panel if add is None else matrix @ panel + add

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        return JointStack(self, rows, width, capacity) if joint else _PortStack()

    def trim(self) -> None:
        """NumPy frees each panel at once."""
