"""Compressing a block by a second congruence, which keeps it passive."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._reduction.extraction import common_kernel
from ekmor_gpu._reduction.reference import Curve, Reference
from ekmor_gpu._types import Array

Verdict = Callable[[Block], Curve | None]


def compress(
    block: Block, kept: int, kept_fails: bool, reference: Reference, accepts: Verdict
) -> tuple[Block, Curve | None]:
    """The fewest principal directions of the states' response that `accepts` passes, and its curve.

    The first `kept` states stay as they are, and with them the response at DC. `kept_fails` says
    that they alone are known not to do.
    """
    if block.order <= kept + kept_fails:
        return block, None
    turn = np.eye(block.order)
    turn[kept:, kept:] = _principal_directions(block, kept, reference)
    best: tuple[Block, Curve | None] = block, None
    failing, passing = kept - (not kept_fails), block.order
    while passing - failing > 1 + passing // 64:
        # From below, since small candidates are cheap to try and the answer is often far under the order.
        order = min((failing + passing) // 2, 2 * failing + 16)
        candidate = block.congruence(turn[:, :order])
        curve = None if common_kernel(candidate).shape[1] else accepts(candidate)
        if curve is None:
            failing = order
        else:
            passing, best = order, (candidate, curve)
    return best


def _principal_directions(block: Block, kept: int, reference: Reference) -> Array:
    order, inputs = block.B.shape
    every = len(reference.hz) // max(100, 6 * order // inputs) + 1
    hz, observed = reference.hz[::every], replace(block, L=np.eye(order), D=np.zeros((order, inputs)))
    states = sweeper(observed, reference.band, 1e-4, len(hz))(hz)
    # Each snapshot counts by its share of its own length, as the error is relative.
    lengths = np.linalg.norm(states, axis=1, keepdims=True)
    snapshots = (states[:, kept:] / np.where(lengths > 0, lengths, 1)).transpose(0, 2, 1).reshape(-1, order - kept)
    snapshots = np.vstack([snapshots.real, snapshots.imag])
    return np.linalg.svd(snapshots, full_matrices=len(snapshots) < order - kept)[2].T
