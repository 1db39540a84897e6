"""The stack of per-port mode on the device, through the fused kernels. It never waits for them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import cupy
import numpy as np

from ekmor_gpu._backends.cuda.sources import compiled
from ekmor_gpu._backends.protocol import DROP

THREADS, _SIDE = 128, 16  # kThreads and kSide in the kernels
_ROWS_PER_BLOCK, _MAX_BLOCKS = 4096, 256


@cache
def _module() -> Any:
    return compiled("ports.cu")


class PortStack:
    """Each panel stays where it was made. The kernels find it through a table of addresses."""

    def __init__(self, rows: int, width: int) -> None:
        self._rows, self._width = rows, width
        self._blocks = min(-(-rows // _ROWS_PER_BLOCK), _MAX_BLOCKS)
        self._panels: list[Any] = []
        self._table = cupy.zeros(16, np.int64)
        self._live: list[Any] = []

    def _launch(self, kernel: str, depth: int, *arguments: Any) -> None:
        typed = tuple(np.int32(each) if isinstance(each, int) else each for each in arguments)
        _module().get_function(kernel)((self._blocks, self._width, depth), (THREADS,), typed)

    def append(self, panel: Any) -> None:
        if len(self._panels) == len(self._table):
            self._table = cupy.concatenate([self._table, self._table])
        panel = cupy.asfortranarray(panel)
        self._table[len(self._panels)] = panel.data.ptr
        self._panels.append(panel)

    def append_orthonormal(self, panel: Any) -> Any:
        count, live = len(self._panels), cupy.empty(self._width)
        self.append(panel)
        partial = cupy.empty((self._blocks, self._width, count + 1))
        self._launch("measure", 1, self._table, count, self._rows, 0, partial, partial)
        coarse = fine = partial.sum(axis=0)
        if count:
            self._launch("measure", 1, self._table, count, self._rows, 1, coarse, partial)
            fine = partial.sum(axis=0)
        self._launch("normalize", 1, self._table, count, self._rows, coarse, fine, np.float64(DROP), live)
        self._live.append(live > 0)
        return self._panels[count]

    def live(self) -> Any:
        return cupy.stack(self._live, axis=1)

    def vectors(self) -> Any:
        return cupy.stack([panel.T for panel in self._panels]).transpose(1, 2, 0)

    def panel(self, index: int) -> Any:
        return self._panels[index]

    def project(
        self, matrices: Sequence[Any], right: "PortStack", first: int = 0, symmetric: bool = False
    ) -> list[Any]:
        """For one matrix or two."""
        count, depth = len(self._panels), len(right._panels) - first
        partial = cupy.empty((self._blocks, self._width, len(matrices), depth, count))
        is_identity, unused = matrices[0] is None, cupy.empty(1, np.int32)
        pair = matrices[0], matrices[-1]
        csr = [(unused, unused, partial) if is_identity else (M.indptr, M.indices, M.data) for M in pair]
        tiles = -(-count // _SIDE) * -(-len(matrices) * depth // _SIDE)
        sizes = count, depth, self._rows, 0 if is_identity else len(matrices)
        self._launch("project", tiles, self._table, right._table[first:], *sizes, *csr[0], *csr[1], partial)
        products = partial.sum(axis=0).transpose(1, 0, 3, 2)
        return [products[at] for at in range(len(matrices))]
