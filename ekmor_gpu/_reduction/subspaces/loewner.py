"""The congruence on V = [X_1 ... X_k], X_i = (s_i E - A)^-1 B, from responses at the ports alone.

Let the signs S on the rows make s E - A symmetric, with S B = B Σ, and let M be E on the negative rows, which are
the inductors'. With H_i = B^T X_i and J_i those rows of X_i, in blocks of ports by ports,

    E_ij = Σ (H_i - H_j) / (s_j - s_i) + 2 J_i^T M J_j,    A_ij = s_j E_ij - H_i^T,    B_i = H_i^T,

and the quotient is -dH/ds where i = j. No vector of the circuit's size is kept, but half the digits are lost.
"""

from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference.backend import ScipyBackend
from ekmor_gpu._linalg.arrays import (
    namespace,
    symmetric_part,
    to_host,
)
from ekmor_gpu._system.terminals import Terminals
from ekmor_gpu._types import Array

# A response at s + j STEP has H as its real part, and STEP dH/ds as its imaginary part, both to full precision.
STEP = 2.0**-100
# The Loewner matrices of fewer ports than this are so small that a device would only wait for its launches.
_DEVICE_PORTS = 100


def backend_for(ports: int, backend: Backend) -> Backend:
    """Where the dense algebra of so many ports is quickest."""
    return ScipyBackend() if ports < _DEVICE_PORTS and backend.xp is not np else backend


class Loewner:
    """Collects samples at real points, which stay where they are: on the host or on a device."""

    def __init__(self, terminals: Terminals, backend: Backend) -> None:
        self._signs, self._backend = terminals.port_signs, backend
        self._inductance = backend.matrix(terminals.inductance) if terminals.inductance.nnz else None
        self.ports, self.points = len(terminals.port_signs), list[float]()
        self.is_symmetric = not terminals.inductance.shape[0] and terminals.port_signs.min() > 0
        self._samples: list[tuple[Any, Any, Any, Any]] = []

    def add(self, point: float, sample: Any) -> None:
        """`sample` is outputs (s E - A)^-1 B at point + j STEP."""
        H, J = sample[: self.ports], sample.real[self.ports :].copy()
        self.points.append(point)
        flux = J if self._inductance is None else self._backend.multiply(self._inductance, self._backend.copy(J))
        response, slope = H.real.copy(), H.imag / STEP
        if self.is_symmetric:
            response, slope = symmetric_part(response), symmetric_part(slope)
        self._samples.append((response, slope, J, flux[:, : self.ports]))

    def rates(self, index: int) -> Array:
        """For each port, its response at one point over the energy that it stores there, in rad/s."""
        H, slope, J, flux = self._samples[index]
        energy = 2 * (J * flux).sum(axis=0) - namespace(H).asarray(self._signs) * slope.diagonal()
        with np.errstate(all="ignore"):
            return abs(to_host(H.diagonal() / energy))

    def matrices(self, groups: Array | None = None) -> tuple[Any, Any, Any]:
        """E, A and B. With `groups`, whose rows list ports, they are a stack: each for the ports of one row alone."""
        xp, count = namespace(self._samples[0][0]), len(self.points)
        # Axes: the point, then any group, the row and the column.
        H, slope, J, flux = (xp.stack(each) for each in zip(*self._samples, strict=True))
        signs = xp.asarray(self._signs[:, None] if groups is None else self._signs[groups][:, :, None])
        if groups is not None:
            chosen = xp.asarray(groups)
            H, slope = (each[:, chosen[:, :, None], chosen[:, None]] for each in (H, slope))
            J, flux = (each[:, :, chosen].swapaxes(1, 2) for each in (J, flux))
        points = np.reshape(self.points, (-1, *[1] * (H.ndim - 1)))
        gaps = points - points[:, None]
        gaps, s, width = xp.asarray(gaps + (gaps == 0)), xp.asarray(points), H.shape[-1]
        E = 2 * (_side_by_side(J).swapaxes(-1, -2) @ _side_by_side(flux))
        A, signed = E * xp.asarray(np.repeat(self.points, width)), signs * H
        scaled, asymmetry = s * signed, signed - H.swapaxes(-1, -2)
        for i in range(count):
            storing = (signed[i] - signed) / gaps[i]
            # The same as in the formula, without taking H_i from a multiple of itself.
            static = (scaled[i] - scaled) / gaps[i] + asymmetry[i]
            storing[i] = -signs * slope[i]
            static[i] = self.points[i] * storing[i] - H[i].swapaxes(-1, -2)
            rows = np.s_[..., i * width : (i + 1) * width, :]
            E[rows] += _side_by_side(storing)
            A[rows] += _side_by_side(static)
        return E, A, _side_by_side(H).swapaxes(-1, -2)


def _side_by_side(matrices: Any) -> Any:
    """The matrices along the first axis, as the blocks of one row."""
    *stack, rows, columns = matrices.shape[1:]
    turned = matrices.transpose(*range(1, matrices.ndim - 1), 0, matrices.ndim - 1)
    return turned.reshape(*stack, rows, len(matrices) * columns)
