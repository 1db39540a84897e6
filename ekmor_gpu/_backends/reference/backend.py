"""The `scipy` back end: short and plain, as the reference for the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import Stack
from ekmor_gpu._backends.reference.block_stack import BlockStack
from ekmor_gpu._backends.reference.port_stack import PortStack
from ekmor_gpu._linalg.memory import available_bytes
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._types import Array, Sparse


class ScipyBackend:
    name = "scipy"
    xp: Any = np
    threads = 1
    factor_cost = 20.0
    fewest_busy_rows = 0
    ordering: Ordering = "best"
    notes: Sequence[str] = ()

    def panel_width(self, rows: int, panels: int) -> int:
        return int(np.clip(2**27 // (rows * panels), 1, 16))

    def spare_bytes(self) -> float:
        return available_bytes()

    def matrix(self, host: Sparse) -> Sparse:
        return host

    def shifts(self, E: Sparse, A: Sparse, patterns: ByPattern | None = None) -> Shifts:
        return Shifts(E, A)

    def panel(self, host: Sparse) -> Array:
        return np.array(dense(host), float, order="C")

    def copy(self, columns: Array) -> Array:
        return columns.copy()

    def multiply(self, matrix: Sparse, panel: Array, add: Array | None = None) -> Array:
        return matrix @ panel if add is None else matrix @ panel + add

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        return BlockStack(self, rows, width, capacity) if joint else PortStack()

    def trim(self) -> None:
        """NumPy frees each panel at once."""
