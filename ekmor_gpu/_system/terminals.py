"""The ports and the inductors of a reciprocal circuit: all that a model without a basis has to see of it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Terminals:
    """`outputs` is B^T, followed by rows that pick the inductors' currents."""

    B: Sparse
    outputs: Sparse
    port_signs: Array  # -1 where a port drives a branch's row
    inductance: Sparse


def terminals_of(
    matrices: Matrices, signs: Array, unknowns: Array, inputs: Array, through_inductors: bool
) -> Terminals | None:
    """`signs` make s E - A symmetric. The inductors' own branches may follow the ports as further inputs."""
    rows = unknowns[(signs[unknowns] < 0) & (matrices.E.diagonal()[unknowns] != 0)]
    branches = sp.eye_array(matrices.size, format="csc")[:, rows]
    B = sp.hstack([matrices.B[:, inputs], branches], format="csc") if through_inductors else matrices.B[:, inputs]
    sums, sizes = signs @ abs(B), abs(B).sum(axis=0)
    if (abs(sums) < sizes * (1 - 1e-9)).any():
        return None
    outputs = canonical(sp.vstack([B.T, branches.T]))
    return Terminals(B, outputs, np.where(sums < 0, -1.0, 1.0), matrices.E[rows][:, rows])
