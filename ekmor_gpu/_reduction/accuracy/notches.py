"""Where a series resonance all but shorts a port. No pole is sharp there, yet the relative error has a peak."""

from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import like, namespace, to_host
from ekmor_gpu._linalg.sparse import best_of_groups
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sampling import lattice, resolve, resonances
from ekmor_gpu._model.sum_of_modes import SumOfModes
from ekmor_gpu._types import Array, Band

# A dip counts if the samples on both sides are so many times higher.
_LEAST_DEPTH = 1.25


class Notches:
    """Of each port's response to itself, which is cheap at any number of frequencies."""

    def __init__(self, block: Block, band: Band) -> None:
        modes, self.poles = block.modes(shifts_over(band)[0]), block.poles_in(band)
        self._block, self._summed = block, modes and SumOfModes(block, modes)
        hz = np.union1d(lattice(band, 8), resonances(self.poles, band))
        self._hz, values = resolve(lambda hz: self._diagonal(hz)[:, None], hz)
        self._sizes = abs(values[:, 0])

    def _diagonal(self, hz: Array) -> Any:
        return self._summed.diagonal(hz) if self._summed else self._block.response(hz).diagonal(0, 1, 2)

    def between(self, sampled: Array) -> list[float]:
        """In each gap of these frequencies, the bottom of the deepest notch."""
        at_samples, gap = abs(self._diagonal(sampled)), sampled.searchsorted(self._hz)
        below, above = (at_samples[like(at_samples, np.clip(side, 0, len(sampled) - 1))] for side in (gap - 1, gap))
        depths = to_host((namespace(below).minimum(below, above) / (self._sizes + 1e-300)).max(axis=1))
        deepest = best_of_groups(gap, depths)
        return self._hz[deepest[depths[deepest] > _LEAST_DEPTH]].tolist()
