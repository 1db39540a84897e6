"""cuDSS, through nvmath-python. It solves whole panels."""

import logging
import weakref
from typing import Any

import cupy
from nvmath.bindings import cudss
from nvmath.sparse import advanced

from ekmor_gpu._backends.cuda.device import one_line
from ekmor_gpu._backends.cuda.failure import SolverFailure

# A solver keeps the width of its first right-hand side, so panels are cut and padded to this.
WIDTH = 32

_logger = logging.getLogger(__name__)
_logger.addHandler(logging.NullHandler())


class CudssFactor:
    def __init__(self, matrix: Any, definite: bool) -> None:
        self._right = cupy.zeros((matrix.shape[0], WIDTH), order="F")
        try:
            try:
                self._factor(matrix, definite, hybrid=False)
            except cudss.cuDSSError as error:
                if getattr(error, "status", None) != cudss.Status.ALLOC_FAILED:
                    raise
                # The factors then stay in host memory, and are streamed to the device.
                self._factor(matrix, definite, hybrid=True)
        except (cudss.cuDSSError, RuntimeError) as error:
            raise SolverFailure(f"it raised {one_line(error)}") from error

    def _factor(self, matrix: Any, definite: bool, hybrid: bool) -> None:
        kind = advanced.DirectSolverMatrixType.SPD if definite else advanced.DirectSolverMatrixType.GENERAL
        stream = cupy.cuda.get_current_stream()
        self._solver = advanced.DirectSolver(
            matrix,
            self._right,
            options=advanced.DirectSolverOptions(sparse_system_type=kind, logger=_logger),
            execution=advanced.ExecutionCUDA(
                hybrid_memory_mode_options=advanced.HybridMemoryModeOptions(hybrid_memory_mode=hybrid)
            ),
            stream=stream,
        )
        self.close = weakref.finalize(self, self._solver.free)
        self.close.atexit = False
        try:
            if not definite:
                # cuDSS does not pivot far, and the rows of inductors and sources have weak diagonals.
                self._solver.solution_config.ir_num_steps = 2
            self._solver.plan(stream=stream)
            if info := self._solver.factorize(stream=stream).info:
                raise SolverFailure(f"its factorization reported {info}")
        except BaseException:
            self.close()
            raise

    def solve(self, right: Any) -> Any:
        """For a column-major panel, in place."""
        for first in range(0, right.shape[1], WIDTH):
            columns = right[:, first : first + WIDTH]
            width = columns.shape[1]
            self._right[:, :width] = columns
            self._right[:, width:] = 0.0
            try:
                columns[...] = self._solver.solve(stream=cupy.cuda.get_current_stream())[:, :width]
            except cudss.cuDSSError as error:
                raise SolverFailure(f"it raised {one_line(error)}") from error
        return right
