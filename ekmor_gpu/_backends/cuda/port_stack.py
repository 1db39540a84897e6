"""The stack of per-port mode on the device, through the fused kernels. It never waits for them."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np

import ekmor_gpu
from ekmor_gpu._backends.protocol import DROP

THREADS = 128  # kThreads in the kernels
_ROWS_A_BLOCK, _MAX_BLOCKS = 4096, 256


@cache
def _module() -> Any:
    """CuPy compiles it for each device when first used there, and caches the result on disk."""
    package = Path(ekmor_gpu.__file__).parent
    # In a checkout the kernels lie beside the package, and in an install inside it.
    homes = (package / "kernels", package.parent / "kernels")
    source = next(path for home in homes if (path := home / "cuda" / "ports.cu").exists())
    return cupy.RawModule(code=source.read_text(), options=("--std=c++17",))


class PortStack:
    def __init__(self, rows: int, width: int, capacity: int) -> None:
        self._rows, self._width, self._count = rows, width, 0
        self._blocks = min(-(-rows // _ROWS_A_BLOCK), _MAX_BLOCKS)
        self._store = cupy.empty((capacity, width, rows))
        self._live: list[Any] = []

    def _launch(self, kernel: str, depth: int, *arguments: Any) -> None:
        typed = tuple(np.int32(each) if isinstance(each, int) else each for each in arguments)
        _module().get_function(kernel)((self._blocks, self._width, depth), (THREADS,), typed)

    def append(self, panel: Any) -> None:
        if self._count == len(self._store):
            grown = cupy.empty((self._count * 3 // 2 + 1, self._width, self._rows))
            grown[: self._count] = self._store
            self._store = grown
        self._store[self._count] = panel.T
        self._count += 1

    def append_orthonormal(self, panel: Any) -> Any:
        self.append(panel)
        count, live = self._count - 1, cupy.empty(self._width)
        partial = cupy.empty((self._blocks, self._width, count + 1))
        self._launch("measure", 1, self._store, count, self._rows, 0, partial, partial)
        coarse = fine = partial.sum(axis=0)
        if count:
            self._launch("measure", 1, self._store, count, self._rows, 1, coarse, partial)
            fine = partial.sum(axis=0)
        self._launch("normalize", 1, self._store, count, self._rows, coarse, fine, np.float64(DROP), live)
        self._live.append(live > 0)
        return self._store[count].T

    def live(self) -> Any:
        return cupy.stack(self._live, axis=1)

    def vectors(self) -> Any:
        return self._store[: self._count].transpose(1, 2, 0)

    def project(
        self, matrices: Sequence[Any], right: "PortStack", first: int = 0, symmetric: bool = False
    ) -> list[Any]:
        return [self._projected(matrix, right, first) for matrix in matrices]

    def _projected(self, matrix: Any, right: "PortStack", first: int) -> Any:
        depth = right._count - first
        partial = cupy.empty((self._blocks, self._width, depth, self._count))
        if matrix is None:
            unused = cupy.empty(1, np.int32)
            csr = (0, unused, unused, partial)
        else:
            csr = (1, matrix.indptr, matrix.indices, matrix.data)
        self._launch("project", depth, self._store, self._count, self._rows, *csr, right._store[first:], partial)
        return partial.sum(axis=0).transpose(0, 2, 1)
