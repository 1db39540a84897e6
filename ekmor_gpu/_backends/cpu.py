"""The `cpu` back end: row-major panels with one port a vector lane, and one panel a core."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.joint_stack import JointStack
from ekmor_gpu._backends.lane_stack import LaneStack
from ekmor_gpu._backends.local_panel import LaneMatrix, LocalPanel, is_local
from ekmor_gpu._backends.narrow_stack import WIDEST, NarrowStack
from ekmor_gpu._backends.pool import Pool
from ekmor_gpu._backends.protocol import Panel, Stack
from ekmor_gpu._linalg.coupling.shifts import DenseTools, dense_or
from ekmor_gpu._linalg.memory import available_bytes
from ekmor_gpu._linalg.native import LANES, core_count, lane_kernels, padded
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.packed import PackedFactor
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._types import Array, Sparse

# Two cache lines a row: wider panels fall out of the cache, and narrower ones read the factor more often.
_WIDTH = 2 * LANES


class _Factor:
    notes = ()

    def __init__(self, packed: PackedFactor, backend: "CpuBackend") -> None:
        self._packed, self._whole, self._threads = packed, backend.whole, backend.threads
        self.solver = self._packed.solver

    def solve(self, panel: Panel) -> Array:
        panel = self._whole(panel)
        # Only the panels of block mode are wider than one thread's share.
        rows, width = panel.shape
        shares = min(self._threads, -(-width // _WIDTH)) if rows > 2000 else 1
        edges = [padded(width * share // shares) for share in range(shares + 1)]
        in_threads(lambda lanes: self._packed.solve_lanes(panel, *lanes), list(pairwise(edges)), shares)
        return panel


class _Shifts(PackedShifts):
    def __init__(self, E: Sparse, A: Sparse, solver: str, backend: "CpuBackend") -> None:
        super().__init__(E, A, solver, backend.threads)
        self._backend = backend

    def factor(self, s: complex) -> Any:
        return _Factor(self.packed_factor(s), self._backend)


class CpuBackend:
    name = "cpu"
    xp: Any = np
    factor_cost = 20.0
    fewest_busy_rows = 0

    def __init__(self, threads: int | None = None, solver: str = "ldl") -> None:
        self.threads, self._solver = threads or core_count(), solver
        self.ordering: Ordering = "greedy" if solver == "ldl" else "best"
        self._kernels, self._pool = lane_kernels(), Pool()

    def panel_width(self, rows: int, panels: int) -> int:
        wide_bytes = 8 * _WIDTH * rows * panels * self.threads
        return _WIDTH if wide_bytes < 2**28 or wide_bytes < available_bytes() / 3 else LANES

    def spare_bytes(self) -> float:
        return available_bytes()

    def matrix(self, host: Sparse) -> LaneMatrix:
        return LaneMatrix(host)

    def shifts(self, E: Sparse, A: Sparse) -> Shifts:
        sparse = partial(_Shifts, solver=self._solver, backend=self)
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
            return LaneStack(self._kernels, width, self.whole)
        if LANES / 2 < width <= WIDEST:
            return NarrowStack(self, self._kernels, self._pool, rows, width)
        return JointStack(self, rows, width, capacity)

    def trim(self) -> None:
        self._pool.clear()
