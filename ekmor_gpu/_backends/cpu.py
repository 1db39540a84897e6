"""The `cpu` back end: row-major panels with one port a vector lane, and one panel a core."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.joint_stack import JointStack
from ekmor_gpu._backends.narrow_stack import WIDEST, NarrowStack
from ekmor_gpu._backends.pool import Pool
from ekmor_gpu._backends.protocol import DROP, Stack
from ekmor_gpu._linalg.memory import available_bytes
from ekmor_gpu._linalg.native import LANES, core_count, lane_kernels, native, padded
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.packed import PackedFactor
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._types import Array, Sparse

# Two cache lines a row: wider panels fall out of the cache, and narrower ones read the factor more often.
_WIDTH = 2 * LANES


class _Factor:
    notes = ()

    def __init__(self, packed: PackedFactor, threads: int) -> None:
        self._packed, self._threads = packed, threads
        self.solver = self._packed.solver

    def solve(self, panel: Array) -> Array:
        # Only the panels of block mode are wider than one thread's share.
        rows, width = panel.shape
        shares = min(self._threads, -(-width // _WIDTH)) if rows > 2000 else 1
        edges = [padded(width * share // shares) for share in range(shares + 1)]
        in_threads(lambda lanes: self._packed.solve_lanes(panel, *lanes), list(pairwise(edges)), shares)
        return panel


class _Shifts(PackedShifts):
    def factor(self, s: complex) -> Any:
        return _Factor(self.packed_factor(s), self._threads)


class _LaneStack:
    def __init__(self, kernels: Any, width: int) -> None:
        self._kernels, self._width = kernels, width
        self._panels: list[Array] = []
        self._live: list[Array] = []

    def append(self, panel: Array) -> None:
        self._panels.append(panel)

    def append_orthonormal(self, panel: Array) -> Array:
        live = np.empty(panel.shape[1])
        self._kernels.orthonormalize(self._panels, panel, DROP, live)
        self._live.append(live[: self._width] > 0)
        self.append(panel)
        return panel

    def live(self) -> Array:
        return np.transpose(self._live)

    def vectors(self) -> Array:
        return np.transpose(self._panels)[: self._width]

    def panel(self, index: int) -> Array:
        return self._panels[index]

    def project(
        self, matrices: Sequence[Any], right: "_LaneStack", first: int = 0, symmetric: bool = False
    ) -> list[Array]:
        columns, mirrored = right._panels[first:], symmetric and not first
        out = np.zeros((len(matrices), len(self._panels), len(columns), padded(self._width)))
        self._kernels.project(self._panels, [matrix[0] for matrix in matrices if matrix], columns, mirrored, out)
        results = out.transpose(0, 3, 1, 2)[:, : self._width]
        return list(results + np.tril(results, -1).swapaxes(2, 3) if mirrored else results)


class CpuBackend:
    name = "cpu"
    xp: Any = np
    factor_cost = 20.0

    def __init__(self, threads: int | None = None, solver: str = "ldl") -> None:
        self.threads, self._solver = threads or core_count(), solver
        self.ordering: Ordering = "greedy" if solver == "ldl" else "best"
        self._kernels, self._pool = lane_kernels(), Pool()

    def panel_width(self, rows: int, panels: int) -> int:
        wide_bytes = 8 * _WIDTH * rows * panels * self.threads
        return _WIDTH if wide_bytes < 2**28 or wide_bytes < available_bytes() / 3 else LANES

    def spare_bytes(self) -> float:
        return available_bytes()

    def matrix(self, host: Sparse) -> tuple[Any, int]:
        host = canonical(host)
        return native.Sparse(host.indptr, host.indices, host.data, host.shape[1]), host.shape[0]

    def shifts(self, E: Sparse, A: Sparse) -> Shifts:
        return _Shifts(E, A, self._solver, self.threads)

    def panel(self, host: Sparse) -> Array:
        entries = sp.coo_array(host)
        panel = self._pool.take(host.shape[0], padded(host.shape[1]))
        panel.fill(0.0)
        panel[entries.row, entries.col] = entries.data
        return panel

    def copy(self, columns: Array) -> Array:
        rows, width = columns.shape
        panel = self._pool.take(rows, padded(width))
        panel[:, :width], panel[:, width:] = columns, 0.0
        return panel

    def multiply(self, matrix: tuple[Any, int], panel: Array, add: Array | None = None) -> Array:
        result = self._pool.take(matrix[1], panel.shape[1]) if add is None else add
        self._kernels.multiply(matrix[0], panel, result, add is not None)
        return result

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        if not joint:
            return _LaneStack(self._kernels, width)
        if LANES / 2 < width <= WIDEST:
            return NarrowStack(self, self._kernels, self._pool, rows, width)
        return JointStack(self, rows, width, capacity)

    def trim(self) -> None:
        self._pool.clear()
