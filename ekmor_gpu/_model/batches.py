"""Dense work at many frequencies, a few of them at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import is_on_device
from ekmor_gpu._linalg.parallel import free_cores, in_threads

# The matrices of one batch stay in the cache, and in memory that the allocator hands out again.
_BATCH_ENTRIES = 2**17


def by_batches(work: Callable[[slice], Any], count: int, responses: Any) -> Any:
    """What `work` gives for slices of so many frequencies, joined. `responses` shows their size and their place."""
    step = max(_BATCH_ENTRIES // max(responses[:1].size, 1), 1)
    if is_on_device(responses) or count <= step:
        return work(slice(None))
    batches = [slice(first, first + step) for first in range(0, count, step)]
    return np.concatenate(in_threads(work, batches, free_cores()))
