"""The congruence on V = [X_1 ... X_k], X_i = (s_i E - A)^-1 B, from responses at the ports alone.

Let the signs S on the rows make s E - A symmetric, with S B = B Σ, and let M be E on the negative rows, which are
the inductors'. With H_i = B^T X_i and J_i those rows of X_i, in blocks of ports by ports,

    E_ij = Σ (H_i - H_j) / (s_j - s_i) + 2 J_i^T M J_j,    A_ij = s_j E_ij - H_i^T,    B_i = H_i^T,

and the quotient is -dH/ds where i = j. No vector of the circuit's size is kept, but half the digits are lost.
"""

from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.arrays import (
    namespace,
    symmetric_part,
    to_host,
)
from ekmor_gpu._system.terminals import Terminals
from ekmor_gpu._types import Array

# A response at s + j STEP has H as its real part, and STEP dH/ds as its imaginary part, both to full precision.
STEP = 2.0**-100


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
        xp = namespace(self._samples[0][0])
        if groups is None:
            signs, samples = xp.asarray(self._signs[:, None]), self._samples
        else:
            signs, chosen = xp.asarray(self._signs[groups][:, :, None]), xp.asarray(groups)
            own = chosen[:, :, None], chosen[:, None]
            samples = [
                (H[own], slope[own], J[:, chosen].swapaxes(0, 1), flux[:, chosen].swapaxes(0, 1))
                for H, slope, J, flux in self._samples
            ]
        width = signs.shape[-2]
        J, flux = (xp.concatenate([sample[at] for sample in samples], axis=-1) for at in (2, 3))
        E = 2 * (J.swapaxes(-1, -2) @ flux)
        A, B = xp.empty(E.shape), xp.concatenate([H.swapaxes(-1, -2) for H, *_ in samples], axis=-2)
        for i, (s_i, (H_i, slope, *_)) in enumerate(zip(self.points, samples, strict=True)):
            for j, (s_j, (H_j, *_)) in enumerate(zip(self.points, samples, strict=True)):
                block = np.s_[..., i * width : (i + 1) * width, j * width : (j + 1) * width]
                A[block] = s_j * E[block]
                if i == j:
                    E[block] -= signs * slope
                    A[block] -= s_j * signs * slope + H_i.swapaxes(-1, -2)
                    continue
                E[block] += signs * (H_i - H_j) / (s_j - s_i)
                # The same as in the formula, without taking H_i from a multiple of itself.
                A[block] += signs * (s_i * H_i - s_j * H_j) / (s_j - s_i) + (signs * H_i - H_i.swapaxes(-1, -2))
        return E, A, B
