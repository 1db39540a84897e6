"""The stages of kernels/timing/cluster.h, launched on a GPU."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._backends.cuda.sources import compiled
from ekmor_gpu._nets.arrays import marked
from ekmor_gpu._nets.timing.weights import weight_table
from ekmor_gpu._types import Array

_WARP, _WARPS_A_BLOCK = 32, 4  # as in kernels/cuda/networks.cu
_MEMBER_BYTES = 64  # a Member and its two slots
# So many warps fill the largest GPU, and but for the first, their rooms take at most so many bytes.
_MOST_WARPS, _WORKSPACE_BYTES = 2**13, 2**30
# Most nets fit in the first room. Each later launch takes those that did not, in one that is so many times larger.
_FIRST_MEMBERS, _FIRST_CELLS, _GROWTH = 64, 1024, 4


class DeviceStages:
    """It keeps the arrays of a Plan on the current device."""

    def __init__(self, plan: Sequence[Array], xp: Any) -> None:
        self._plan, self._xp = list(map(xp.asarray, plan)), xp
        self._tables = {itemsize: xp.asarray(weight_table(itemsize, _WARP)) for itemsize in (4, 8)}

    def run(
        self, stage: int, nets: Any, itemsize: int, levels: Sequence[float], tol: float, *arrays: Sequence[Any]
    ) -> None:
        """`arrays` are those of Drive and of Answers."""
        xp, members, cells = self._xp, _FIRST_MEMBERS if tol else 1, _FIRST_CELLS
        kernel = _module(xp).get_function(f"time_networks_{8 * itemsize}")
        constants = *self._plan, self._tables[itemsize], *map(np.float64, (*levels, tol)), *arrays[0], *arrays[1]
        while len(nets):
            room = _WARP * (2 * itemsize * cells + _MEMBER_BYTES * members)
            warps, lacks_room = (
                max(min(len(nets), _MOST_WARPS, _WORKSPACE_BYTES // room), 1),
                xp.zeros(len(nets), np.int32),
            )
            chosen = np.int32(stage), nets, np.int64(len(nets)), lacks_room
            rooms = np.int64(warps), xp.zeros(warps * room // 8), np.int32(members), np.int64(cells)
            kernel((-(-warps // _WARPS_A_BLOCK), 1, 1), (_WARP * _WARPS_A_BLOCK,), (*chosen, *rooms, *constants))
            nets, members, cells = nets[marked(lacks_room > 0)], _GROWTH * members if tol else 1, _GROWTH * cells


@cache
def _module(xp: Any) -> Any:
    return compiled("networks.cu")
