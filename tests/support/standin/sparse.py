"""The stand-in's CSR matrices and cuSPARSE."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

from support.standin.arrays import asarray, host, on_device
from support.standin.state import device_call, state

DESCRIPTOR = 0xD35C


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    @device_call
    def __init__(self, arg1, shape=None):
        if sp.issparse(arg1):
            arg1, shape = map(asarray, (arg1.data, arg1.indices, arg1.indptr)), arg1.shape
        else:
            # CuPy reads the last row's end back.
            state.counts["synchronisation"] += 1
        self.data, self.indices, self.indptr = arg1
        assert self.data.dtype in (np.float64, np.complex128) and self.indices.dtype == self.indptr.dtype == np.int32
        self.shape, self.nnz, self.has_canonical_format = shape, len(self.data), False

    @property
    def _matrix(self):
        return sp.csr_array(host((self.data, self.indices, self.indptr)), shape=self.shape)

    def get(self):
        state.counts["download"] += 1
        return self._matrix.copy()


@device_call
def spmm(a, b, c=None, alpha=1, beta=0):
    assert a.has_canonical_format and a._matrix.has_canonical_format, "spmm needs canonical CSR"
    assert b.flags.f_contiguous and (c is None or c.flags.f_contiguous), "spmm needs column-major operands"
    assert b.dtype == a.data.dtype, "CuPy would convert the matrix in every call"
    c = on_device(np.zeros((a.shape[0], b.shape[1]), b.dtype, order="F")) if c is None else c
    # As CuPy does, whatever beta is.
    host(c)[...] = alpha * (a._matrix @ host(b)) + beta * host(c) if a.nnz else 0
    return c


class MatDescriptor:
    @classmethod
    def create(cls):
        return SimpleNamespace(descriptor=DESCRIPTOR)
