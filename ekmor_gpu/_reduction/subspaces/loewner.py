"""The congruence on V = [X_1 ... X_k], X_i = (s_i E - A)^-1 B, from responses at the ports alone.

Let the signs S on the rows make s E - A symmetric, with S B = B Σ, and let M be E on the negative rows, which are
the inductors'. With H_i = B^T X_i and J_i those rows of X_i, in blocks of ports by ports,

    E_ij = Σ (H_i - H_j) / (s_j - s_i) + 2 J_i^T M J_j,    A_ij = s_j E_ij - H_i^T,    B_i = H_i^T,

and the quotient is -dH/ds where i = j. No vector of the circuit's size is kept, but half the digits are lost.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.arrays import (
    cholesky,
    is_finite,
    is_symmetric_dense,
    lower_inverse,
    namespace,
    symmetric_part,
    to_host,
    whitening,
)
from ekmor_gpu._model.block import Block
from ekmor_gpu._system.terminals import Terminals
from ekmor_gpu._types import Array

# A response at s + j STEP has H as its real part, and STEP dH/ds as its imaginary part, both to full precision.
STEP = 2.0**-100
# Of a Gram matrix with a unit diagonal: a direction below this is rounding.
NOISE = 1e-12
# A combination that is scaled up by more than the root of this would raise the rounding above NOISE.
_LEAST_ENERGY = 1e-3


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
        self._samples.append((H.real.copy(), H.imag / STEP, J, flux[:, : self.ports]))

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


@dataclass(frozen=True)
class RankedDirections:
    """A model on dependent vectors, and their independent combinations from the most needed to the least."""

    block: Block
    directions: Any
    weights: Array  # of each direction: about the relative error that it takes away. Infinite for those of DC.
    top: float

    def order_above(self, weight: float) -> int:
        return int((self.weights >= weight).sum())

    def truncated(self, order: int) -> Block:
        """The congruence on the first directions. They make top E - (A + A^T) / 2 the identity, so E follows from A."""
        block, T = self.block, self.directions[:, :order]
        A = T.T @ block.A @ T
        losses = symmetric_part(A)
        E = (namespace(A).eye(order) + losses) / self.top
        return replace(block, E=E, A=losses if is_symmetric_dense(block.A) else A, B=T.T @ block.B, L=block.L @ T)


def ranked(
    loewner: Loewner, inputs: Array, outputs: Array, top: float, instant: Array | None, is_graded: bool
) -> RankedDirections:
    """The first point is the lowest. `top` is the band's, in rad/s.

    If the ports are graded, as in port_basis.py, the first ones' vectors stay states of their own.

    If the second point stands for infinity, `instant` lists the ports whose response there stores no energy. Their
    vectors become the feedthrough D, and the others at that point are left out.
    """
    E, A, B = loewner.matrices()
    xp, ports = namespace(E), loewner.ports
    E, A = symmetric_part(E), symmetric_part(A) if loewner.is_symmetric else A
    own = [slice(first, first + ports) for first in range(0, len(E), ports)]
    # The vectors of a point are snapshots of the states. Each of their combinations counts by its share of the energy
    # at that point, since a load may bring out any of them.
    scales = [
        _unit_energy(point * E[rows, rows] - symmetric_part(A[rows, rows])) / max(top / point, 1) ** 0.5
        for at, (point, rows) in enumerate(zip(loewner.points, own, strict=True))
        if at > (instant is not None)
    ]
    B = B[:, : len(inputs)]
    block = Block(E, A, B, B.T, xp.zeros((len(inputs),) * 2), inputs, outputs)
    if instant is not None:
        states = np.r_[:ports, 2 * ports : len(E)]
        block = _eliminated(block, states, ports + instant)
    gram = top * block.E - symmetric_part(block.A)
    scales.insert(0, xp.diag(_unit_diagonal(gram[:ports, :ports])))
    for rows, scale in zip(own, scales, strict=False):
        gram[rows, : rows.stop] = scale.T @ gram[rows, : rows.stop]
        gram[rows.start :, rows] = gram[rows.start :, rows] @ scale
    at_dc = _in_turn(gram[:ports, :ports]) if is_graded else whitening(gram[:ports, :ports], NOISE)
    # Only the lower triangle has been scaled, and the decomposition reads no more.
    overlap = (gram[ports:, :ports] @ at_dc).T
    weights, rest = xp.linalg.eigh(gram[ports:, ports:] - overlap.T @ overlap)
    found = to_host(weights)
    first = int(np.searchsorted(found, NOISE * max(found.max(initial=0), 1)))
    rest, kept = (rest[:, first:] / weights[first:] ** 0.5)[:, ::-1], at_dc.shape[1]
    directions = xp.zeros((block.order, kept + rest.shape[1]))
    directions[:ports, :kept], directions[ports:, kept:] = at_dc, rest
    directions[:ports, kept:] = -at_dc @ (overlap @ rest)
    for rows, scale in zip(own, scales, strict=False):
        directions[rows] = scale @ directions[rows]
    return RankedDirections(block, directions, np.r_[np.full(kept, np.inf), found[first:][::-1]], top)


def _unit_diagonal(gram: Any) -> Any:
    squares = abs(gram.diagonal())
    return (squares + (squares == 0)) ** -0.5


def _unit_energy(energies: Any) -> Any:
    """Combinations of some vectors that have an energy of one, or less if rounding would then show in them."""
    xp, scale = namespace(energies), _unit_diagonal(energies)
    lower = cholesky(scale[:, None] * energies * scale + _LEAST_ENERGY * xp.eye(len(scale)))
    return scale[:, None] * lower_inverse(lower).T if is_finite(lower) else xp.diag(scale)


def _in_turn(gram: Any) -> Any:
    """A whitening that changes each vector only by those before it, unless some are dependent."""
    lower = cholesky(gram)
    if is_finite(lower) and to_host(lower.diagonal()).min() ** 2 > NOISE:
        return lower_inverse(lower).T
    return whitening(gram, NOISE)


def _eliminated(block: Block, states: Array, algebraic: Array) -> Block:
    """A Schur complement, which keeps a model passive."""
    xp = namespace(block.A)
    one, two = xp.asarray(states), xp.asarray(algebraic)
    conductance = -symmetric_part(block.A[two][:, two])
    scale = abs(conductance.diagonal()) ** -0.5
    whitened = scale[:, None] * whitening(scale[:, None] * conductance * scale, NOISE)
    into, out_of = block.A[one][:, two] @ whitened, whitened.T @ block.A[two][:, one]
    driven = whitened.T @ block.B[two]
    A = block.A[one][:, one] + into @ out_of
    A = symmetric_part(A) if is_symmetric_dense(block.A) else A
    B, L = block.B[one] + into @ driven, block.L[:, one] + driven.T @ out_of
    return replace(block, E=block.E[one][:, one], A=A, B=B, L=L, D=driven.T @ driven)
