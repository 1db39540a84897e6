"""The response of many ports as the Schur complement of [s E - A, B; B^T, 0], which needs no solve at all."""

import threading
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cuda.cudss import CudssPattern, Settings
from ekmor_gpu._backends.cuda.scaling import ScaledPencil
from ekmor_gpu._linalg.arrays import is_finite
from ekmor_gpu._linalg.device_errors import SolverFailure
from ekmor_gpu._linalg.sparse import canonical, row_indices
from ekmor_gpu._types import Sparse


class PortComplement:
    """For a network of R and C. It has no solution to check, but such a matrix is factored stably in any order."""

    def __init__(self, pencil: ScaledPencil, joint: Sparse, B: Sparse) -> None:
        B, ports = canonical(B), B.shape[1]
        # Each entry of the bordered matrix gets the number of its value: the pencil's, then B's, and last a zero.
        places = sp.csr_array((np.arange(joint.nnz) + 1.0, joint.indices, joint.indptr), joint.shape)
        border = sp.csr_array((np.arange(B.nnz) + joint.nnz + 1.0, B.indices, B.indptr), B.shape)
        corner = sp.eye_array(ports) * (joint.nnz + B.nnz + 1.0)
        bordered = canonical(sp.block_array([[places, border], [border.T, corner]]))
        self._pencil, self._sources = pencil, cupy.asarray(bordered.data.astype(np.int64) - 1)
        self._border, self._border_rows = cupy.asarray(B.data), cupy.asarray(row_indices(B))
        pattern = cupy.asarray(bordered.indices), cupy.asarray(bordered.indptr), bordered.shape
        self._pattern, self._settings = CudssPattern(*pattern), Settings("SYMMETRIC", complement=ports)
        self._lock = threading.Lock()

    def response(self, s: complex) -> Any:
        """Raises SolverFailure where the solves have to take over."""
        values, scale = self._pencil.at(s)
        border = (self._border * scale[self._border_rows, 0]).astype(values.dtype)
        values = cupy.concatenate([values, border, cupy.zeros(1, values.dtype)])[self._sources]
        with self._lock:
            complement = self._pattern.factor(values, self._settings).complement()
        # Only the lower triangle of a symmetric complement is sure to be filled.
        response = -(cupy.tril(complement) + cupy.tril(complement, -1).T)
        if not is_finite(response):
            raise SolverFailure("its Schur complement is not finite")
        return response
