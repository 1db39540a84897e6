"""Singular projections: a projection can keep an unknown and lose its equation."""

import numpy as np
from scipy.linalg.lapack import dgecon, dgetrf

from ekmor_gpu._linalg.arrays import is_on_device, namespace, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array

_SINGULAR = 2e-14


def common_kernel(block: Block) -> Array:
    """Columns on which both E and A vanish."""
    if not block.order or _reciprocal_condition(1.3 * block.rate * block.E - block.A) > _SINGULAR:
        return np.zeros((block.order, 0))
    block = block.on_host()
    _, sizes, directions = np.linalg.svd(np.vstack([block.rate * block.E, block.A]), full_matrices=False)
    return directions[sizes <= _SINGULAR * sizes[0]].T


def _reciprocal_condition(matrix: Array) -> float:
    norm = abs(matrix).sum(axis=0).max()
    if is_on_device(matrix):
        return float(to_host(1 / (norm * abs(namespace(matrix).linalg.inv(matrix)).sum(axis=0).max())))
    factors, _, failed = dgetrf(matrix)
    return 0.0 if failed else dgecon(factors, norm)[0]


def without_kernel(block: Block, kernel: Array) -> Block:
    return block.congruence(namespace(block.A).asarray(beside_the_kernel(kernel)))


def beside_the_kernel(kernel: Array) -> Array:
    """The columns of the identity without as many states as the kernel has columns, the latest that will do."""
    kernel, kept = kernel.copy(), np.ones(len(kernel), bool)
    for at, column in enumerate(kernel.T):
        state = np.flatnonzero(abs(column) >= 0.1 * abs(column).max())[-1]
        kept[state] = False
        kernel[:, at + 1 :] -= np.outer(column / column[state], kernel[state, at + 1 :])
    return np.eye(len(kernel))[:, kept]
