"""From Loewner matrices, whose vectors are nearly dependent, to a model whose states go from the most needed down."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._linalg import lapack
from ekmor_gpu._linalg.arrays import mirror_upper, namespace, symmetric_part, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.subspaces.loewner import Loewner
from ekmor_gpu._reduction.subspaces.loewner_vectors import NOISE, ScaledVectors
from ekmor_gpu._types import Array

# Above this order, the best ranking and a search for the fewest states cost the CPU more than they save.
LARGE_ORDER = 1000
# One triangle of a product is found in strips of so many rows.
_STRIP_ROWS = 256


@dataclass(frozen=True)
class RankedModel:
    """A model in which top E - (A + A^T) / 2 is the identity, where `top` is the band's end in rad/s."""

    top: float
    A: Any
    B: Any
    L: Any
    D: Any
    dc_states: int  # the first ones, which make the response exact at DC
    is_whole: bool  # it has every direction that stands above rounding

    def block(self, inputs: Array, outputs: Array) -> Block:
        E, diagonal = symmetric_part(self.A), (namespace(self.A).arange(len(self.A)),) * 2
        E[diagonal] += 1
        E /= self.top
        return Block(E, self.A, self.B, self.L, self.D, inputs, outputs)


def ranked(
    loewner: Loewner, ports: int, top: float, instant: Array | None, is_graded: bool, least: float
) -> RankedModel:
    """The model on the directions that weigh at least `least`, which is about the relative error that each takes away.

    Its ports are the first terminals. See ScaledVectors for `instant` and `is_graded`.
    """
    vectors = ScaledVectors(loewner, top, instant, is_graded)
    overlap, remainder = vectors.gram()
    sides = vectors.xp.concatenate([vectors.B[:, :ports], vectors.outputs[:, :ports]][: 2 - loewner.is_symmetric], 1)
    if vectors.xp is np and len(remainder) > LARGE_ORDER and least > NOISE:
        chosen = _ChosenVectors(overlap, remainder, least)
        sides, is_whole = chosen.whitened(sides[chosen.states]), len(chosen.states) == len(vectors.points)
        A = chosen.symmetric_static(vectors, top) if loewner.is_symmetric else chosen.static(vectors)
    else:
        T, is_whole = _principal_directions(overlap, remainder, least)
        A, sides = T.T @ vectors.static(np.arange(len(T))) @ T, T.T @ sides
        A = symmetric_part(A) if loewner.is_symmetric else A
    B, L = sides[:, :ports].copy(), sides[:, -ports:].T.copy()
    return RankedModel(top, A, B, L, vectors.D[:ports, :ports], vectors.dc_states, is_whole)


def _principal_directions(overlap: Any, remainder: Any, least: float) -> tuple[Any, bool]:
    """The vectors of DC, then the principal directions of what the others add; and whether those are all there are."""
    xp, dc_states = namespace(remainder), overlap.shape[1]
    weights, rest = xp.linalg.eigh(remainder, "U")
    found = to_host(weights)
    noise = NOISE * max(found.max(initial=0), 1)
    first_above_noise, first = found.searchsorted([noise, max(noise, least)]).tolist()
    rest = (rest[:, first:] / weights[first:] ** 0.5)[:, ::-1]
    directions = xp.zeros((dc_states + len(rest), dc_states + rest.shape[1]))
    directions[:dc_states] = xp.concatenate([xp.eye(dc_states), -overlap.T @ rest], axis=1)
    directions[dc_states:, dc_states:] = rest
    return directions, first == first_above_noise


class _ChosenVectors:
    """Vectors chosen one by one. That keeps a tenth more states than principal directions, in a fifth of the time.

    Their Gram matrix is L L^T, and L takes the place of `remainder`.
    """

    def __init__(self, overlap: Array, remainder: Array, least: float) -> None:
        self._lower, chosen = lapack.pivoted_cholesky(remainder, least)
        self._overlap, self._dc_states = overlap[chosen], overlap.shape[1]
        self.states = np.r_[: self._dc_states, self._dc_states + chosen]

    def whitened(self, rows: Array) -> Array:
        """L^-1 rows, in place."""
        at_dc, later = rows[: self._dc_states], rows[self._dc_states :]
        later -= self._overlap @ at_dc
        lapack.lower_solve(self._lower, later)
        return rows

    def static(self, vectors: ScaledVectors) -> Array:
        """L^-1 A L^-T."""
        return self.whitened(self.whitened(vectors.static(self.states)).T.copy()).T

    def symmetric_static(self, vectors: ScaledVectors, top: float) -> Array:
        """The same where A is symmetric, in work that grows only as the square of the states.

        With the points on the diagonal of S, and R = S (top - S)^-1, A = L L^T R - U V^T (I + R). Whitened, the first
        term is triangular, and so the second gives all that lies on the other side of the diagonal.
        """
        points = vectors.points[self.states]
        shares, (U, V) = points / (top - points), vectors.displacement(self.states)
        left, right, A = self.whitened(-(1 + shares[:, None]) * V), self.whitened(U), np.empty((len(U), len(U)))
        for first in range(0, len(A), _STRIP_ROWS):
            rows = slice(first, first + _STRIP_ROWS)
            np.matmul(left[rows], right[first:].T, out=A[rows, first:])
        A[np.diag_indices(len(A))] += shares
        return mirror_upper(A)
