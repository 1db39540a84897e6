"""Expanding where a model misses: at a real point if the poles are real, and else on the frequency axis."""

from collections.abc import Sequence
from math import log10, pi
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import like, namespace, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._reduction.accuracy.goal import Goal
from ekmor_gpu._reduction.accuracy.reference import Curve
from ekmor_gpu._reduction.accuracy.review import Review
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.schedule import rounded


def add_points(arnoldi: Arnoldi, missed: Sequence[tuple[Review, Block, Curve]], goal: Goal) -> None:
    """Only exact misses count. It may add nothing."""
    missed = [miss for miss in missed if miss[0].is_exact and miss[2].worst > goal.target]
    if not missed or arnoldi.steps < len(arnoldi.schedule.opening):
        return
    review, block, curve = max(missed, key=lambda miss: miss[2].worst)
    room = goal.max_steps - arnoldi.steps
    if not arnoldi.pencil.layout.resonant:
        # A coarse lattice, so that a prepared system meets its factors again.
        point = rounded(2 * pi * 10 ** (round(3 * log10(curve.worst_hz)) / 3))
        if review.exact and arnoldi.joint and arnoldi.pencil.expands_at(point):
            arnoldi.step(point)
    elif arnoldi.joint:
        arnoldi.interpolate(_weakest_directions(review, block, curve, goal, room * len(arnoldi.inputs) // 2))
    else:
        peaks = curve.peaks(min(arnoldi.steps // 8 + 1, room // 2), goal.target)
        arnoldi.interpolate([(2 * pi * float(curve.hz[peak]), None) for peak in peaks])


def _weakest_directions(review: Review, block: Block, curve: Curve, goal: Goal, room: int) -> list[tuple[float, Any]]:
    """At the highest peaks, the combinations of inputs that miss most. Together they add about half the order."""
    count = min(max(block.order // 4, len(block.inputs)), room)
    hz = curve.hz[curve.peaks(count, max(goal.target, curve.worst / 1000))]
    if not len(hz):
        return []
    if review.exact:
        exact = review.exact.response(hz)
    else:
        exact = review.samples.values[like(review.samples.values, review.samples.hz.searchsorted(hz))]
    xp, found = namespace(exact), like(exact, sweeper(block, goal.band, goal.tol / 100, len(hz))(hz))
    sizes = abs(exact).max(axis=1)[:, None]
    scales = 1 / (sizes + (sizes == 0))
    errors = xp.nan_to_num((found - exact) * scales, posinf=0.0, neginf=0.0)
    squares, directions = xp.linalg.eigh(errors.conj().swapaxes(1, 2) @ errors)
    misses = np.sqrt(abs(to_host(squares)))
    # A resonance needs one direction, however large the error that it leaves in the others.
    is_needed = (misses > goal.target) & (misses >= misses[:, -1:] / 30)
    is_needed[:, -1] = True
    is_needed &= misses >= np.sort(misses[is_needed])[::-1][:count][-1]
    directions = directions * scales.swapaxes(1, 2)
    needs = zip(hz.tolist(), is_needed.sum(axis=1).tolist(), strict=True)
    return [(2 * pi * frequency, directions[at][:, -need:]) for at, (frequency, need) in enumerate(needs) if need]
