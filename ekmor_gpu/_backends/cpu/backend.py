"""The `cpu` back end: row-major panels with one port a vector lane, and one panel a core."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cpu.block_stack import WIDEST, NarrowStack
from ekmor_gpu._backends.cpu.factors import PANEL_WIDTH, PanelShifts
from ekmor_gpu._backends.cpu.panels import LaneMatrix, LocalPanel, is_local
from ekmor_gpu._backends.cpu.pool import Pool
from ekmor_gpu._backends.cpu.port_stack import PortStack
from ekmor_gpu._backends.protocol import Panel, Stack
from ekmor_gpu._backends.reference.block_stack import BlockStack
from ekmor_gpu._linalg.coupling.shifts import DenseTools, dense_or
from ekmor_gpu._linalg.memory import available_bytes
from ekmor_gpu._linalg.native import LANES, core_count, lane_kernels, native, padded
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._types import Array, Sparse


class CpuBackend:
    name = "cpu"
    xp: Any = np
    factor_cost = 20.0
    fewest_busy_rows = 0
    notes: Sequence[str] = ()

    def __init__(self, threads: int | None = None, solver: str = "ldl") -> None:
        self.threads, self._solver = threads or core_count(), solver
        self.ordering: Ordering = "greedy" if solver == "ldl" else "best"
        self._kernels, self._pool = lane_kernels(), Pool()

    def panel_width(self, rows: int, panels: int) -> int:
        wide_bytes = 8 * PANEL_WIDTH * rows * panels * self.threads
        return PANEL_WIDTH if wide_bytes < 2**28 or wide_bytes < available_bytes() / 3 else LANES

    def spare_bytes(self) -> float:
        return available_bytes()

    def matrix(self, host: Sparse) -> LaneMatrix:
        return LaneMatrix(host)

    def shifts(self, E: Sparse, A: Sparse, patterns: ByPattern | None = None) -> Shifts:
        sparse = partial(PanelShifts, solver=self._solver, threads=self.threads, patterns=patterns, whole=self.whole)
        tools = DenseTools(threads=self.threads, as_array=self.whole)
        return dense_or(sparse, E, A, tools) if self._solver == "ldl" else sparse(E, A)

    def panel(self, host: Sparse) -> Panel:
        entries = host.tocoo() if sp.issparse(host) else sp.coo_array(host)
        rows, places = np.unique(entries.row, return_inverse=True)
        values = np.zeros((len(rows), padded(host.shape[1])))
        values[places, entries.col] = entries.data
        return self._in_best_form(LocalPanel(host.shape[0], rows, values))

    def _in_best_form(self, panel: LocalPanel) -> Panel:
        return panel if is_local(len(panel.rows), panel.size) else self.whole(panel)

    def whole(self, panel: Panel) -> Array:
        """The panel itself, unless it is local."""
        if not isinstance(panel, LocalPanel):
            return panel
        whole = self._pool.take(*panel.shape)
        whole.fill(0.0)
        whole[panel.rows] = panel.values
        return whole

    def copy(self, columns: Panel) -> Array:
        if isinstance(columns, LocalPanel):
            return self.whole(columns)
        rows, width = columns.shape
        panel = self._pool.take(rows, padded(width))
        panel[:, :width], panel[:, width:] = columns, 0.0
        return panel

    def multiply(self, matrix: LaneMatrix, panel: Panel, add: Panel | None = None) -> Panel:
        if isinstance(panel, LocalPanel) and add is None:
            return self._in_best_form(matrix.times_local(panel))
        result = self._pool.take(matrix.host.shape[0], panel.shape[1]) if add is None else self.whole(add)
        self._kernels.multiply(matrix.native, self.whole(panel), result, add is not None)
        return result

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        if not joint:
            return PortStack(self._kernels, width, self.whole)
        if LANES / 2 < width <= WIDEST:
            return NarrowStack(self, self._kernels, self._pool, rows, width)
        return BlockStack(self, rows, width, capacity)

    def trim(self) -> None:
        native.free_spare_values()
        self._pool.clear()
