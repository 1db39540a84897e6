"""Where a series resonance all but shorts a port. No pole is sharp there, yet the column error has a peak."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import like, namespace, to_host
from ekmor_gpu._linalg.sparse import best_of_groups
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sampling import distinct_resonances, lattice, resolve
from ekmor_gpu._model.sum_of_modes import SumOfModes
from ekmor_gpu._types import Array, Band

# A dip counts if the samples on both sides are so many times higher.
_LEAST_DEPTH = 1.25


def notch_finder(block: Block, band: Band) -> Callable[[Array], Array]:
    """A function that gives the bottom of the deepest notch in each gap of some sampled frequencies.

    It looks at each port's response to itself, which is cheap at any number of frequencies.
    """
    modes = block.modes(shifts_over(band)[0])
    summed = modes and SumOfModes(block, modes)

    def diagonal(hz: Array) -> Any:
        return summed.diagonal(hz) if summed else block.response(hz).diagonal(0, 1, 2)

    hz = np.union1d(lattice(band, 8), distinct_resonances(block.poles_in(band), band))
    hz, values = resolve(lambda some: diagonal(some)[:, None], hz)

    def notches(sampled: Array) -> Array:
        at_samples, gap = abs(diagonal(sampled)), sampled.searchsorted(hz)
        below, above = (at_samples[like(at_samples, np.clip(side, 0, len(sampled) - 1))] for side in (gap - 1, gap))
        depths = to_host((namespace(below).minimum(below, above) / (abs(values[:, 0]) + 1e-300)).max(axis=1))
        deepest = best_of_groups(gap, depths)
        return hz[deepest[depths[deepest] > _LEAST_DEPTH]]

    return notches
