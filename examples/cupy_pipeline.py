"""Matrices come from the GPU, and the reduced ones stay there for the next step. Needs a GPU."""

import cupy
import numpy as np
import scipy.sparse as sp
from cupyx.scipy.sparse import csr_matrix

import ekmor_gpu as ek


def on_device(matrix: sp.csr_array) -> csr_matrix:
    return csr_matrix(tuple(map(cupy.asarray, (matrix.data, matrix.indices, matrix.indptr))), shape=matrix.shape)


# A chain of 2,000 resistors of 1 ohm between grounded ends, with 1 pF at each node.
size = 2000
E = on_device(1e-12 * sp.eye_array(size, format="csr"))
A = on_device(sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr"))
B = cupy.asarray(np.eye(size)[:, [0, size // 2]])

with ek.prepare(ek.DescriptorSystem(E, A, B), backend="cuda") as prepared:
    for order in (2, 6):
        reduced = prepared.project("eks", order_per_port=order)
        resistance = reduced.L @ cupy.linalg.inv(reduced.A * -1) @ reduced.B
        ohms = cupy.asnumpy(resistance)[1, 1]
        print(f"{len(reduced.A)} states from {prepared.factorizations} factorization: {ohms:.2f} ohms")
