"""From Loewner matrices, whose vectors are nearly dependent, to a model whose states go from the most needed down."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._linalg import lapack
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
from ekmor_gpu._reduction.subspaces.loewner import Loewner
from ekmor_gpu._types import Array

# Of a Gram matrix with a unit diagonal: a direction below this is rounding.
NOISE = 1e-12
# A combination that is scaled up by more than the root of this would raise the rounding above NOISE.
_LEAST_ENERGY = 1e-3
# Above this order, the best ranking and a search for the fewest states cost the CPU more than they save.
LARGE_ORDER = 1000


@dataclass(frozen=True)
class RankedModel:
    """A model in which top E - (A + A^T) / 2 is the identity, where `top` is the band's end in rad/s."""

    block: Block
    dc_states: int  # the first ones, which make the response exact at DC
    is_whole: bool  # it has every direction that stands above rounding


def ranked(
    loewner: Loewner, ports: tuple[Array, Array], top: float, instant: Array | None, is_graded: bool, least: float
) -> RankedModel:
    """The model on the directions that weigh at least `least`, which is about the relative error that each takes away.

    The first point is the lowest. If the ports are graded, as in port_basis.py, the first ones' vectors stay states
    of their own.

    If the second point stands for infinity, `instant` lists the ports whose response there stores no energy. Their
    vectors become the feedthrough D, and the others at that point are left out.
    """
    block, scales = _with_scales(loewner, ports, top, instant)
    xp, width, is_symmetric = namespace(block.A), loewner.ports, loewner.is_symmetric
    # These matrices are large, and fresh memory costs as much as a product, so they change in place.
    gram, A = block.E, block.A
    gram *= top
    gram -= A if is_symmetric else symmetric_part(A)
    at_dc = _whitening_at_dc(gram[:width, :width], is_graded)
    dc_states = at_dc.shape[1]
    scales.insert(0, xp.concatenate([at_dc, xp.zeros((width, width - dc_states))], axis=1))
    _combine(gram, scales, True)
    _combine(A, scales, is_symmetric)
    B, outputs = (_combined_rows(matrix, scales) for matrix in (block.B, block.L.T))
    overlap, remainder = gram[width:, :dc_states], gram[width:, width:]
    remainder -= overlap @ overlap.T
    if xp is np and len(remainder) > LARGE_ORDER and least > NOISE:
        A, B, outputs = _on_chosen_vectors((A, B, outputs), overlap, remainder, least, is_symmetric)
        is_whole = len(A) == dc_states + len(remainder)
    else:
        T, is_whole = _principal_directions(overlap, remainder, least, len(A))
        A, B, outputs = T.T @ A @ T, T.T @ B, T.T @ outputs
    losses = symmetric_part(A)
    E = (xp.eye(len(A)) + losses) / top
    return RankedModel(replace(block, E=E, A=losses if is_symmetric else A, B=B, L=outputs.T), dc_states, is_whole)


def _with_scales(
    loewner: Loewner, ports: tuple[Array, Array], top: float, instant: Array | None
) -> tuple[Block, list[Any]]:
    """The model on all vectors, and for each point after the first, the combinations of its vectors that count alike.

    The vectors of a point are snapshots of the states. Each of their combinations counts by its share of the energy
    at that point, since a load may bring out any of them.
    """
    E, A, B = loewner.matrices()
    if not loewner.is_symmetric:
        E = symmetric_part(E)
    width, inputs = loewner.ports, len(ports[0])
    scales = [
        _unit_energy(point * E[rows, rows] - symmetric_part(A[rows, rows])) / max(top / point, 1) ** 0.5
        for at, (point, rows) in enumerate(zip(loewner.points, _blocks(len(loewner.points), width), strict=True))
        if at > (instant is not None)
    ]
    block = Block(E, A, B[:, :inputs], B[:, :inputs].T, namespace(E).zeros((inputs, inputs)), *ports)
    if instant is not None:
        block = _eliminated(block, np.r_[:width, 2 * width : len(E)], width + instant)
    return block, scales


def _whitening_at_dc(gram: Any, is_graded: bool) -> Any:
    unit = _unit_diagonal(gram)[:, None]
    scaled = unit * gram * unit.T
    return unit * (_in_turn(scaled) if is_graded else whitening(scaled, NOISE))


def _blocks(count: int, width: int) -> list[slice]:
    return [slice(at * width, (at + 1) * width) for at in range(count)]


def _combined_rows(matrix: Any, scales: list[Any]) -> Any:
    """S^T matrix, where S has the scales on its diagonal."""
    blocks = zip(_blocks(len(scales), len(scales[0])), scales, strict=True)
    return namespace(matrix).concatenate([scale.T @ matrix[rows] for rows, scale in blocks])


def _combine(matrix: Any, scales: list[Any], is_symmetric: bool) -> None:
    """The matrix becomes S^T matrix S. Of a symmetric one, only the lower half is multiplied."""
    for own, scale in zip(_blocks(len(scales), len(scales[0])), scales, strict=True):
        left, below = (slice(own.stop), slice(own.start, None)) if is_symmetric else (slice(None), slice(None))
        matrix[own, left] = scale.T @ matrix[own, left]
        matrix[below, own] = matrix[below, own] @ scale
        if is_symmetric:
            matrix[: own.start, own] = matrix[own, : own.start].T


def _principal_directions(overlap: Any, remainder: Any, least: float, size: int) -> tuple[Any, bool]:
    """The vectors of DC, then the principal directions of what the others add; and whether those are all there are."""
    xp, dc_states = namespace(remainder), overlap.shape[1]
    weights, rest = xp.linalg.eigh(remainder)
    found = to_host(weights)
    noise = NOISE * max(found.max(initial=0), 1)
    first_above_noise, first = found.searchsorted([noise, max(noise, least)]).tolist()
    rest = (rest[:, first:] / weights[first:] ** 0.5)[:, ::-1]
    directions = xp.zeros((size, dc_states + rest.shape[1]))
    directions[:dc_states] = xp.concatenate([xp.eye(dc_states), -overlap.T @ rest], axis=1)
    directions[size - len(rest) :, dc_states:] = rest
    return directions, first == first_above_noise


def _on_chosen_vectors(
    matrices: tuple[Array, Array, Array], overlap: Array, remainder: Array, least: float, is_symmetric: bool
) -> tuple[Array, Array, Array]:
    """A, B and L^T on vectors chosen one by one. That keeps a tenth more states, in a fifth of the time."""
    rest, chosen = lapack.pivoted_cholesky(remainder, least)
    dc_states = overlap.shape[1]
    lower = np.eye(dc_states + len(rest))
    lower[dc_states:, :dc_states], lower[dc_states:, dc_states:] = overlap[chosen], rest
    A, B, outputs = matrices
    states = np.r_[:dc_states, len(A) - len(remainder) + chosen]
    A, B, outputs = A[np.ix_(states, states)], B[states], outputs[states]
    A = lapack.whitened(A, lower) if is_symmetric else lapack.lower_solve(lower, lapack.lower_solve(lower, A.T).T)
    return A, lapack.lower_solve(lower, B), lapack.lower_solve(lower, outputs)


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
