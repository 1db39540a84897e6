"""Choosing the frequencies at which exact solves confirm the models. Each costs a factorization."""

from collections.abc import Mapping, Sequence

import numpy as np

from ekmor_gpu._types import Band


def common_frequencies(suspects: Sequence[Band], band: Band, size: int, inputs: int) -> list[float]:
    """For all ports, against what the estimate cannot see: as many as a part of this size makes cheap."""
    count = int(np.clip(4e6 / (size * (40 + inputs)), 1, 60))
    low = max(min(high for _, high in suspects) / 30, band[0])
    spread = np.geomspace(band[1], low, count).tolist()
    return sorted({*spread, band[0]} if count > 3 else set(spread))


def shared_frequencies(suspects: Mapping[int, Sequence[Band]]) -> dict[float, list[int]]:
    """The fewest frequencies that put one into each interval, and the groups that need each."""
    waiting = sorted(((high, low, group) for group, tops in suspects.items() for low, high in tops))
    chosen: dict[float, list[int]] = {}
    while waiting:
        end = waiting[0][0]
        met = [(low, group) for _, low, group in waiting if low <= end]
        chosen[float(np.sqrt(max(met)[0] * end))] = sorted({group for _, group in met})
        waiting = [interval for interval in waiting if interval[1] > end]
    return chosen
