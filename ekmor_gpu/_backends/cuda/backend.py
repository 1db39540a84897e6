"""The `cuda` back end: column-major panels that stay on CuPy's current device and stream."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cupy

from ekmor_gpu._backends.cuda.factors import DeviceShifts
from ekmor_gpu._backends.cuda.panels import SparseColumns, fitting_width, multiply, spare_bytes, trim, upload
from ekmor_gpu._backends.cuda.port_stack import PortStack
from ekmor_gpu._backends.cuda.solvers import Solvers
from ekmor_gpu._backends.protocol import BUSY_DEVICE_ROWS, Stack
from ekmor_gpu._backends.reference.block_stack import BlockStack
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.coupling.shifts import DenseTools, dense_or
from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._types import Sparse


def _product_with(host: Sparse) -> Callable[[Any], Any]:
    matrix = upload(host)
    return lambda columns: multiply(matrix, columns.copy(order="F"))


class CudaBackend:
    """Its arguments are those of Solvers."""

    name = "cuda"
    xp: Any = cupy
    # The current device and stream belong to the caller's thread.
    threads = 1
    # By NVIDIA's figures for cuDSS, a GPU gains 25 times as much on solves as on factoring.
    factor_cost = 500.0
    fewest_busy_rows = BUSY_DEVICE_ROWS
    ordering: Ordering = "none"

    def __init__(
        self,
        solvers: Sequence[str],
        failure: Callable[[str], str | None] = lambda solver: None,
        is_under_test: bool = False,
    ) -> None:
        self._solvers, self._device = Solvers(solvers, failure, is_under_test), cupy.cuda.runtime.getDevice()
        self.notes: Sequence[str] = self._solvers.notes

    def _require_own_device(self) -> None:
        if (current := cupy.cuda.runtime.getDevice()) != self._device:
            raise EkmorError(
                f"the system was prepared on GPU {self._device}, but GPU {current} is current. Prepare it again."
            )

    def panel_width(self, rows: int, panels: int) -> int:
        return fitting_width(rows, panels)

    def spare_bytes(self) -> float:
        return spare_bytes()

    def matrix(self, host: Sparse) -> Any:
        return upload(host)

    def shifts(self, E: Sparse, A: Sparse, patterns: ByPattern | None = None) -> Shifts:
        self._require_own_device()
        sparse = partial(DeviceShifts, solvers=self._solvers, patterns=patterns or ByPattern())
        return dense_or(sparse, E, A, DenseTools(cupy, product=_product_with))

    def panel(self, host: Sparse) -> Any:
        self._require_own_device()
        return SparseColumns(host).panel(0, host.shape[1], float)

    def copy(self, columns: Any) -> Any:
        return columns.copy(order="F")

    def multiply(self, matrix: Any, panel: Any, add: Any = None) -> Any:
        return multiply(matrix, panel, add)

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        return BlockStack(self, rows, width, capacity) if joint else PortStack(rows, width)

    def trim(self) -> None:
        trim()
