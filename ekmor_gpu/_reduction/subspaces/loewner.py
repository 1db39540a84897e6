"""The congruence on V = [X_1 ... X_k], X_i = (s_i E - A)^-1 B, from responses at the ports alone.

Let the signs S on the rows make s E - A symmetric, with S B = B Σ, and let M be E on the negative rows, which are
the inductors'. With H_i = B^T X_i and J_i those rows of X_i, in blocks of ports by ports,

    E_ij = Σ (H_i - H_j) / (s_j - s_i) + 2 J_i^T M J_j,    A_ij = s_j E_ij - H_i^T,    B_i = H_i^T,

and the quotient is -dH/ds where i = j. No vector of the circuit's size is kept, but half the digits are lost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference.backend import ScipyBackend
from ekmor_gpu._linalg.arrays import namespace, symmetric_part, to_host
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
        signs = namespace(H).asarray(self._signs[:, None])
        response, slope = symmetric_part(signs * H.real), symmetric_part(signs / STEP * H.imag)
        self._samples.append((response, slope, J, flux[:, : self.ports]))

    def rates(self, index: int) -> Array:
        """For each port, its response at one point over the energy that it stores there, in rad/s."""
        response, slope, J, flux = self._samples[index]
        energy = 2 * (J * flux).sum(axis=0) - slope.diagonal()
        with np.errstate(all="ignore"):
            return abs(to_host(response.diagonal() / energy))

    def matrices(self, groups: Array | None = None) -> "LoewnerMatrices":
        """With `groups`, whose rows list ports, they are a stack: each for the ports of one row alone."""
        xp, signs = namespace(self._samples[0][0]), self._signs if groups is None else self._signs[groups]
        samples = self._samples
        if groups is not None:
            chosen = xp.asarray(groups)
            square = chosen[:, :, None], chosen[:, None]
            samples = [
                (response[square], slope[square], J[:, chosen].swapaxes(0, 1), flux[:, chosen].swapaxes(0, 1))
                for response, slope, J, flux in samples
            ]
        response, slope, J, flux = zip(*samples, strict=True)
        mixed_signs = None if signs.min() > 0 else xp.asarray(signs[..., None, :])
        return LoewnerMatrices(
            np.array(self.points), xp.stack(response), xp.stack(slope), xp.stack(J), xp.stack(flux), mixed_signs
        )


@dataclass(frozen=True)
class LoewnerMatrices:
    """E, A and B by rows of blocks, since the whole can be far larger than the model that is chosen from it.

    The samples' axes are the point, any group, the row and the column.
    """

    points: Array
    responses: Any  # Σ H, which is symmetric
    slopes: Any
    currents: Any
    fluxes: Any
    signs: Any  # Σ as a row, or None if it is the identity

    def B(self, at: int | slice) -> Any:
        return self.responses[at] if self.signs is None else self.responses[at] * self.signs

    def blocks(self, rows: slice, columns: slice, storing: float, static: float, transposed: float = 0.0) -> Any:
        """The blocks of storing E + static A. A counts as its transpose with the share `transposed`."""
        xp, s_i, s_j = namespace(self.responses), self.points[rows, None], self.points[None, columns]

        def by_block(*factors: Array) -> list[Any]:
            stack = xp.asarray(np.reshape(factors, (*np.shape(factors), *[1] * (self.responses.ndim - 1))))
            return [stack[at] for at in range(len(factors))]

        H_i, H_j, gaps = self.responses[rows, None], self.responses[None, columns], s_j - s_i + (s_i == s_j)
        rates = storing + static * np.array(np.broadcast_arrays(s_i, s_j, (1 - transposed) * s_j + transposed * s_i))
        of_H_i, of_H_j, of_slope, of_flux = by_block(rates[0] / gaps, rates[1] / gaps, -rates[0], 2 * rates[2])
        blocks = of_H_i * H_i
        blocks -= of_H_j * H_j
        if (on_diagonal := np.argwhere(s_i == s_j)).size:
            first, last = on_diagonal[[0, -1], 0].tolist()
            own = slice(first, last + 1)
            tangents = of_slope[own, 0] * self.slopes[rows][own] - static * H_i[own, 0]
            places = xp.asarray(on_diagonal)
            blocks[places[:, 0], places[:, 1]] = tangents
        if self.signs is not None and static:
            blocks += static * (1 - transposed) * (H_i - H_i * self.signs)
            blocks += static * transposed * (H_j - H_j * self.signs).swapaxes(-1, -2)
        if self.fluxes.size:
            stored = self.currents[rows, None].swapaxes(-1, -2) @ self.fluxes[None, columns]
            stored *= of_flux
            blocks += stored
        return blocks

    def row(self, at: int, columns: slice, *mix: float) -> Any:
        return self.blocks(slice(at, at + 1), columns, *mix)[0]

    def whole(self) -> tuple[Any, Any, Any]:
        """E, A and B."""
        every = slice(None)
        E, A = (_stacked(side_by_side(self.blocks(every, every, *mix).swapaxes(0, 1))) for mix in ((1, 0), (0, 1)))
        return E, A, _stacked(self.B(every))


def _stacked(matrices: Any) -> Any:
    """The matrices along the first axis, as the blocks of one column."""
    return side_by_side(matrices.swapaxes(-1, -2)).swapaxes(-1, -2)


def side_by_side(matrices: Any) -> Any:
    """The matrices along the first axis, as the blocks of one row."""
    *stack, rows, columns = matrices.shape[1:]
    turned = matrices.transpose(*range(1, matrices.ndim - 1), 0, matrices.ndim - 1)
    return turned.reshape(*stack, rows, len(matrices) * columns)
