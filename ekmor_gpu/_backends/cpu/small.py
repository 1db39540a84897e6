"""The `cpu` back end for a single net, whose matrices are dense and too small for lanes or threads."""

import numpy as np

from ekmor_gpu._backends.protocol import DROP, Stack
from ekmor_gpu._backends.reference.backend import ScipyBackend
from ekmor_gpu._backends.reference.block_stack import BlockStack
from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Array


class _SmallStack(BlockStack):
    def append_orthonormal(self, panel: Array) -> Array:
        first = self._used
        self.append(panel)
        if len(self._chunks) > 1:
            # The kernel wants one array.
            self._chunks = [np.concatenate(self._chunks)]
            self._filled = [self._chunks[0][: self._used]]
        count = native.extend_basis(self._filled[0], first, DROP)
        self._live.append(np.arange(self._width) < count)
        return self._filled[0][first:].T.copy()


class DenseBackend(ScipyBackend):
    name = "cpu"

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        return _SmallStack(self, rows, width, capacity) if joint else super().stack(rows, width, joint, capacity)
