"""The stack of block mode on the `cpu` back end, for panels too narrow for a BLAS to be fast on them."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ekmor_gpu._backends.cpu.pool import Pool
from ekmor_gpu._backends.protocol import Panel
from ekmor_gpu._backends.reference.block_stack import BlockStack
from ekmor_gpu._linalg.native import padded
from ekmor_gpu._linalg.parallel import share_of, single_threaded_blas
from ekmor_gpu._types import Array

# Beyond this width, a tile of two panels no longer fits in the first-level cache.
WIDEST = 64
# Rows that are worth a thread of their own, and the most slices that one sum is cut into.
_SLICE_ROWS, _SLICES = 4096, 32


class NarrowStack(BlockStack):
    """It keeps the panels as they come, and the native kernels read them in place."""

    def __init__(self, backend: Any, kernels: Any, pool: Pool, rows: int, width: int) -> None:
        super().__init__(backend, rows, width, 0)
        self._kernels, self._pool, self._lanes = kernels, pool, padded(width)
        self._slices = min(rows // _SLICE_ROWS + 1, _SLICES)
        self._threads = min(backend.threads, self._slices)
        self._whole = backend.whole
        self._panels: list[Array] = []

    def append(self, panel: Panel) -> None:
        self._panels.append(self._whole(panel))

    def append_orthonormal(self, panel: Panel) -> Array:
        return super().append_orthonormal(self._whole(panel))

    def vectors(self) -> Array:
        return np.hstack([np.empty((self._rows, 0)), *(panel[:, : self._width] for panel in self._panels)])[None]

    def panel(self, index: int) -> Array:
        return self._panels[index]

    def project(self, matrices: Sequence[Any], right: Any, first: int = 0, symmetric: bool = False) -> list[Array]:
        count, width, columns = len(matrices), self._width, len(right._panels) - first
        found = np.zeros((count, len(self._panels), width, columns, width))
        for column in range(columns):
            left = self._panels[: first + column + 1] if symmetric else self._panels
            squares = self._cross(left, right._panels[first + column], [matrix.native for matrix in matrices if matrix])
            found[:, : len(left), :, column] = squares.reshape(count, len(left), -1, self._lanes)[..., :width, :width]
            if symmetric:
                found[:, first + column, :, :column] = found[:, first : first + column, :, column].transpose(0, 3, 1, 2)
        return list(found.reshape(count, 1, len(self._panels) * width, columns * width))

    def _cross(self, left: list[Array], right: Array, matrices: Sequence[Any] = ()) -> Array:
        """left^T M right for each M, with the lanes of all left panels as the rows."""
        sums = np.zeros((self._slices, max(len(matrices), 1), len(left) * self._lanes, self._lanes))
        with share_of(self._threads) as threads:
            self._kernels.cross(left, matrices, right, threads, sums)
        return sums.sum(axis=0)

    def _combine(self, panels: list[Array], weights: Array, result: Array, add: bool) -> Array:
        with share_of(self._threads) as threads:
            self._kernels.combine(panels, weights, result, add, threads)
        return result

    def _remainder(self, x: Array) -> Array:
        return self._combine(self._panels, -self._cross(self._panels, x)[0], x, add=True) if self._panels else x

    def _gram(self, x: Array) -> Array:
        return self._cross([x], x)[0, : self._width, : self._width]

    def _times(self, x: Array, turn: Array) -> Array:
        weights = np.zeros((self._lanes, self._lanes))
        weights[: self._width, : self._width] = turn
        return self._combine([x], weights, self._pool.take(*x.shape), add=False)

    def _as_panel(self, x: Array) -> Array:
        return x


def blas_for(backend: str, widths: Iterable[int], widest: int = WIDEST) -> AbstractContextManager[None]:
    """With few ports all dense matrices are small, and a BLAS's idle threads only spin in the way of the others."""
    return single_threaded_blas() if backend == "cpu" and all(width <= widest for width in widths) else nullcontext()
