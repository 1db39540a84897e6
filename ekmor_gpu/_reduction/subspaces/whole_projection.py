"""Projections that stay in the back end's memory, for use in a GPU pipeline."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ekmor_gpu._backends.protocol import Result
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._system.partition import Selection


class Projected(NamedTuple):
    """Dense arrays: CuPy's on the CUDA back end, else NumPy's. V takes the states to the system's unknowns."""

    E: Result
    A: Result
    B: Result
    L: Result
    D: Result
    V: Result


def project(
    expanded: Callable[[Selection], Arnoldi], selections: Sequence[Selection], shape: tuple[int, int], xp: Any
) -> Projected:
    """The projections of all parts as one, with so many outputs and inputs. `expanded` builds a part's basis."""
    pieces = [_of_part(expanded(chosen), chosen) for chosen in selections]
    size = len(pieces[0].V)
    order, at = sum(len(piece.A) for piece in pieces), 0
    sizes = (order, order), (order, order), (order, shape[1]), (shape[0], order), shape, (size, order)
    E, A, B, L, D, V = map(xp.zeros, sizes)
    for chosen, piece in zip(selections, pieces, strict=True):
        states, at = slice(at, at + len(piece.A)), at + len(piece.A)
        inputs, outputs = xp.asarray(chosen.model_inputs), xp.asarray(chosen.model_outputs)
        E[states, states], A[states, states], V[:, states] = piece.E, piece.A, piece.V
        B[states, inputs], L[outputs, states], D[outputs[:, None], inputs] = piece.B, piece.L, piece.D
    return Projected(E, A, B, L, D, V)


def _of_part(arnoldi: Arnoldi, chosen: Selection) -> Projected:
    xp = arnoldi.pencil.backend.xp
    pencil, whole, seen = arnoldi.pencil, arnoldi.projector.projection(), xp.asarray(chosen.outputs)
    live = xp.asarray(np.flatnonzero(to_host(whole.live)[0]))
    panels = [pencil.whole(arnoldi.basis.panel(at))[:, : len(chosen.inputs)] for at in range(arnoldi.steps)]
    V = xp.concatenate([xp.zeros((pencil.layout.embedding.shape[0], 0)), *panels], axis=1)[:, live]
    E, A = whole.E[0][live][:, live], whole.A[0][live][:, live]
    B, L, D = whole.B[0][live], whole.L[0][seen][:, live], whole.D[0][seen]
    units = pencil.blocks.state_rows(pencil.layout.units)
    if (units == 1).all() or not len(live):
        return Projected(E, A, B, L, D, V)
    # The caller gets a basis that is orthonormal in the system's own units.
    T = xp.linalg.inv(xp.linalg.qr(xp.asarray(units[:, None]) * arnoldi.basis.vectors()[0][:, live])[1])
    return Projected(T.T @ E @ T, T.T @ A @ T, T.T @ B, L @ T, D, V @ T)
