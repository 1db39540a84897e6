"""Recycled memory for panels: fresh pages from the system cost as much as a pass over them."""

from collections import defaultdict

import numpy as np

from ekmor_gpu._linalg.native import aligned_empty
from ekmor_gpu._types import Array


class _Lease:
    """The base of a panel and of all its views. When the last of them goes, the memory is free again."""

    def __init__(self, memory: Array, shape: tuple[int, int], free: list[Array]) -> None:
        self._memory, self._free = memory, free
        self.__array_interface__ = {**memory.__array_interface__, "shape": shape}

    def __del__(self) -> None:
        self._free.append(self._memory)


class Pool:
    def __init__(self) -> None:
        self._free: dict[int, list[Array]] = defaultdict(list)

    def take(self, rows: int, width: int) -> Array:
        # Sizes are rounded up, so that parts and panels of similar size share memory.
        size = 1 << (rows * width).bit_length()
        free = self._free[size]
        try:
            memory = free.pop()
        except IndexError:
            memory = aligned_empty(size)
        return np.asarray(_Lease(memory, (rows, width), free))

    def clear(self) -> None:
        self._free = defaultdict(list)
