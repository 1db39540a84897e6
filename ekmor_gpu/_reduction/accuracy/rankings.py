"""Orders of a model's states, from the most needed to the least.

A congruence keeps every leading part passive, and balancing keeps it stable.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_symmetric_dense, like, namespace
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sweep import DIRECT_ORDER
from ekmor_gpu._model.triangular import TriangularForm
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._types import Array, Band

# The snapshots that are held at a time take 128 MB.
_SNAPSHOT_ENTRIES = 2**23
# Samples crowd around lossless poles. So many frequencies a state, or so many in all, are enough to rank by.
_SNAPSHOTS_PER_STATE, _FEW_SNAPSHOTS = 3, 600
# Of many ports, random mixtures rank as well, if there are so many for each state, and so many at each frequency.
_COLUMNS_PER_STATE, _FEW_MIXTURES = 8, 12
# Snapshots only rank directions, so this relative error in them does no harm.
_SNAPSHOT_ERROR = 1e-4


def by_principal_directions(block: Block, kept: int, reference: SampledResponse, band: Band) -> Block:
    """The congruence on the first `kept` states, and then on the principal directions of the others' response."""
    return block.congruence(principal_turn(snapshot_gramian(block, kept, reference, band), kept))


def principal_turn(gramian: Any, kept: int) -> Any:
    """The orthogonal matrix that keeps the first states, and ranks the others by their Gramian."""
    xp = namespace(gramian)
    turn = xp.eye(kept + len(gramian))
    turn[kept:, kept:] = xp.linalg.eigh(gramian)[1][:, ::-1]
    return turn


def snapshot_gramian(block: Block, kept: int, reference: SampledResponse, band: Band) -> Any:
    """Sums the outer products of the states after the first `kept`, over the reference's frequencies."""
    xp, (order, inputs) = namespace(block.A), block.B.shape
    gramian = xp.zeros((order - kept, order - kept))
    states_at, random = _states_by_frequency(block, band, kept), np.random.default_rng(0)
    step = max(_SNAPSHOT_ENTRIES // (order * inputs), 1)
    stride = max(len(reference.hz) // max(_SNAPSHOTS_PER_STATE * order, _FEW_SNAPSHOTS), 1)
    mixtures = max(_COLUMNS_PER_STATE * order * stride // len(reference.hz), _FEW_MIXTURES)
    for first in range(0, len(reference.hz), step * stride):
        some = slice(first, first + step * stride, stride)
        # The drives that lose least are those that a load can bring out, though no single port shows them.
        drives = None if reference.weights is None else like(block.A, reference.weights[some])
        if drives is not None and mixtures < inputs:
            drives = drives @ xp.asarray(random.normal(size=(len(drives), inputs, mixtures)))
        states = states_at(2j * np.pi * reference.hz[some], drives)
        # Each snapshot counts by its share of its own length, as the error is relative.
        lengths = (states.real**2 + states.imag**2).sum(axis=0) ** 0.5
        snapshots = xp.ascontiguousarray(states[kept - order :] / (lengths + (lengths == 0))).view(float)
        gramian += snapshots @ snapshots.T
    return gramian


def _states_by_frequency(block: Block, band: Band, kept: int) -> Callable[[Array, Any], Any]:
    """A function that gives a column for each s and drive. Port currents, which are kept, may be left out."""
    shift, (order, inputs) = shifts_over(band)[0], block.B.shape

    def by_solves(s: Array) -> Any:
        return block.states(s).transpose(1, 0, 2).reshape(order, -1)

    def with_drives(by_input: Callable[[Array], Any]) -> Callable[[Array, Any], Any]:
        def states(s: Array, drives: Any) -> Any:
            found = by_input(s)
            if drives is not None:
                found = (found.reshape(len(found), len(s), inputs).swapaxes(0, 1) @ drives).swapaxes(0, 1)
            return found.reshape(len(found), -1)

        return states

    if block.order <= DIRECT_ORDER or block.suits_kernel:
        return with_drives(by_solves)
    if kept >= len(block.inputs) and (driven := block.driven_modes(shift)):
        return with_drives(driven.voltages)
    if (modes := block.modes(shift)) is None:
        return with_drives(by_solves)
    with np.errstate(all="ignore"):
        top = np.array([2j * np.pi * band[1]])
        # Nearly dependent modes give states that mean nothing.
        are_sound = modes.vectors.dtype.kind != "c" and is_symmetric_dense(block.A)
        if are_sound or column_errors(modes.states(top, block.B)[None], by_solves(top)[None]).max() < _SNAPSHOT_ERROR:
            return lambda s, drives: modes.states(s, block.B, drives)
    is_triangular = namespace(block.A) is np and block.E.any()
    return with_drives(TriangularForm(block, shift).states if is_triangular else by_solves)


def balanced(block: Block, band: Band) -> Block | None:
    """The states by falling Hankel singular value. None if the response grows with s, or has a pole on the axis."""
    try:
        form = modal_form(block, band)
    except EkmorError:
        return None
    if form.slope.any() or not len(form.F) or form.F.diagonal().max() >= -1e-9 * band[0]:
        return None
    reached, seen = _gramian_root(form.F, form.G), _gramian_root(form.F.T, form.C.T)
    left, values, right = la.svd(seen.T @ reached, full_matrices=False, lapack_driver="gesvd")
    order = int((values > 1e-15 * values[0]).sum())
    W, V = (side[:, :order] / np.sqrt(values[:order]) for side in (seen @ left, reached @ right.T))
    return replace(block, E=W.T @ V, A=W.T @ form.F @ V, B=W.T @ form.G, L=form.C @ V, D=form.D)


def _gramian_root(F: Array, G: Array) -> Array:
    """R such that P = R R^T solves F P + P F^T + G G^T = 0."""
    gramian = la.solve_continuous_lyapunov(F, -G @ G.T)
    # With a unit diagonal, the weak modes keep their digits.
    scale = np.sqrt(abs(gramian.diagonal()) + 1e-300)
    sizes, directions = la.eigh(gramian / scale[:, None] / scale, driver="evd")
    return scale[:, None] * directions * np.sqrt(np.maximum(sizes, 0))
