"""Projections that stay in the back end's memory, for use in a GPU pipeline."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ekmor_gpu._backends.protocol import Result
from ekmor_gpu._reduction.engine import Engine, useful_steps
from ekmor_gpu._reduction.partition import Share
from ekmor_gpu._reduction.recipe import Recipe


class Projected(NamedTuple):
    """Dense arrays: CuPy's on the CUDA back end, else NumPy's. V takes the states to the system's unknowns."""

    E: Result
    A: Result
    B: Result
    L: Result
    D: Result
    V: Result


def project(engine: Engine, recipe: Recipe, shares: Sequence[Share], shape: tuple[int, int]) -> Projected:
    backend, xp, size = engine.backend, engine.backend.xp, engine.partition.matrices.size
    pieces = []
    for share in shares:
        arnoldi = engine.arnoldi(share.part, recipe, share.inputs)
        arnoldi.extend(useful_steps(arnoldi, recipe.steps))
        whole = arnoldi.projection()
        live = np.flatnonzero(backend.fetch(whole.live)[0])
        panels = [arnoldi.pencil.whole(v)[:, : len(share.inputs)] for v in arnoldi.panels()] if arnoldi.steps else []
        pieces.append((share, whole, xp.asarray(live), xp.concatenate([xp.zeros((size, 0)), *panels], axis=1)))
    order, at = sum(len(live) for _, _, live, _ in pieces), 0
    sizes = (order, order), (order, order), (order, shape[1]), (shape[0], order), shape, (size, order)
    E, A, B, L, D, V = map(xp.zeros, sizes)
    for share, whole, live, basis in pieces:
        states, at = slice(at, at + len(live)), at + len(live)
        seen, inputs, outputs = map(xp.asarray, (share.outputs, share.model_inputs, share.model_outputs))
        E[states, states], A[states, states] = whole.E[0][live][:, live], whole.A[0][live][:, live]
        B[states, inputs], L[outputs, states] = whole.B[0][live], whole.L[0][seen][:, live]
        D[outputs[:, None], inputs], V[:, states] = whole.D[0][seen], basis[:, live]
    backend.trim()
    return Projected(E, A, B, L, D, V)
