"""Combinations of the ports in which a floating net keeps the digits of its series paths.

Every port of such a net sees the same huge impedance to ground, and the ohms between the ports are lost in its
rounding. So one port of each net drives it as a whole, and the others drive currents that return through that port.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.arrays import like
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class PortBasis:
    """The ports' inputs are T times the new ones, so the new response is T^T H T."""

    T: Array
    inverse: Array

    def applied(self, matrices: Matrices, ports: Array) -> tuple[Sparse, Sparse, Sparse]:
        """B, L and D for the combinations of these ports."""
        T = self.T if matrices.is_dense else sp.csr_array(self.T)
        return matrices.B[:, ports] @ T, T.T @ matrices.L[ports], T.T @ matrices.D[ports][:, ports] @ T

    def widened(self, size: int) -> Sparse:
        """T, with ones for the terminals that follow the ports."""
        return sp.block_diag([sp.csr_array(self.T), sp.eye_array(size - len(self.T))], format="csr")

    def at_the_ports(self, responses: Any) -> Any:
        """Responses in the new inputs, as the ports' own."""
        inverse = like(responses, self.inverse)
        return inverse.T @ responses @ inverse


def common_mode_drives(layout: Layout, inputs: Array) -> Array:
    """How each input drives each floating net that any of them reaches. The net that leaks least comes first."""
    modes, matrices = layout.common_modes, layout.matrices
    if len(modes):
        modes = modes[abs(matrices.B[modes][:, inputs]).sum(axis=1) > 0]
        modes = modes[np.argsort(abs(matrices.A.diagonal()[modes] / layout.units[modes] ** 2), kind="stable")]
    if not len(modes):
        return np.zeros((0, len(inputs)))
    return dense(matrices.B[modes][:, inputs]) / layout.units[modes, None]


def port_basis(drives: Array) -> PortBasis | None:
    """The basis in which one input drives each floating net, and those come first. None if the ports are that basis."""
    drives, T = drives.copy(), np.eye(drives.shape[1])
    is_free = np.ones(len(T), bool)
    for row in drives:
        reaching = np.flatnonzero(is_free & (row != 0))
        if len(reaching):
            first, others = reaching[0], reaching[1:]
            shares, is_free[first] = row[others] / row[first], False
            for matrix in (T, drives):
                matrix[:, others] -= np.outer(matrix[:, first], shares)
    if np.count_nonzero(T) == len(T):
        return None
    T = T[:, np.argsort(is_free, kind="stable")]
    return PortBasis(T, np.linalg.inv(T))
