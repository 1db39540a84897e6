"""The `cuda` back end: column-major panels that stay on CuPy's current device and stream."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp
from cupyx import cusparse

from ekmor_gpu._backends.cuda.factors import DeviceFactor, upload
from ekmor_gpu._backends.cuda.port_stack import PortStack
from ekmor_gpu._backends.joint_stack import JointStack
from ekmor_gpu._backends.protocol import Factor, Stack
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._types import Array, Sparse

_MAX_WIDTH = 256


class CudaBackend:
    name = "cuda"
    xp: Any = cupy
    # The current device and stream belong to the caller's thread.
    threads = 1
    fill_is_cheap = False

    def __init__(self, solvers: Sequence[str]) -> None:
        self._solvers, self._device = solvers, cupy.cuda.runtime.getDevice()

    def _require_own_device(self) -> None:
        if (current := cupy.cuda.runtime.getDevice()) != self._device:
            raise EkmorError(
                f"the system was prepared on GPU {self._device}, but GPU {current} is current. Prepare it again."
            )

    def panel_width(self, rows: int, panels: int) -> int:
        return int(np.clip(self.spare_bytes() / 2 // (8 * rows * panels), 1, _MAX_WIDTH))

    def spare_bytes(self) -> float:
        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def matrix(self, host: Sparse) -> Any:
        return upload(host)

    def factor(self, host: Sparse) -> Factor:
        self._require_own_device()
        # The solvers allocate outside CuPy's pool.
        self.trim()
        return DeviceFactor(host, self._solvers)

    def panel(self, host: Sparse) -> Any:
        self._require_own_device()
        entries, panel = sp.coo_array(host), cupy.zeros(host.shape, order="F")
        if entries.nnz:
            panel[cupy.asarray(entries.row), cupy.asarray(entries.col)] = cupy.asarray(entries.data)
        return panel

    def copy(self, columns: Any) -> Any:
        return columns.copy(order="F")

    def multiply(self, matrix: Any, panel: Any, add: Any = None) -> Any:
        if not matrix.nnz:
            # spmm would zero `add`.
            return cupy.zeros((matrix.shape[0], panel.shape[1]), order="F") if add is None else add
        return cusparse.spmm(matrix, panel, c=add, beta=0 if add is None else 1)

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        return JointStack(self, rows, width, capacity) if joint else PortStack(rows, width, capacity)

    def fetch(self, result: Any) -> Array:
        return cupy.asnumpy(result)

    def trim(self) -> None:
        cupy.get_default_memory_pool().free_all_blocks()
