"""The kernels of kernels/nets, run for many nets on whichever side holds their arrays."""

from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._backends.cuda.sources import compiled
from ekmor_gpu._linalg.arrays import is_on_device, namespace, to_host
from ekmor_gpu._linalg.native import core_count, lane_kernels, native, require_native

# The work on a net grows as the cube of its nodes. Beyond so many, the sparse general path is faster.
MOST_NODES = 800
# On a GPU, a net with more nodes than the first gets a block with a thread for each. Beyond the second, the steps of
# one block alone take longer than a core of the CPU does.
_MOST_NODES_OF_A_THREAD, MOST_NODES_ON_A_GPU = 32, 256  # the second is kLargestBlock in kernels/cuda/nets.cu
_WARP = 32  # kWarp there
# So many threads fill the largest GPU, and their workspace takes at most so many bytes.
_MOST_THREADS, _WORKSPACE_BYTES = 2**16, 2**29


def launch(kernel: str, sizes: Any, *arguments: Any, threads: int | None = None) -> None:
    """Runs a kernel for each net whose workspace has a positive size, in nodes."""
    if is_on_device(sizes):
        _on_the_device(kernel, sizes, arguments)
        return
    require_native("a batch of nets")
    room = _workspace_size(int(sizes.max(initial=0)))
    plain = (each.item() if isinstance(each, np.generic) else each for each in arguments)
    # Nets of one size take the same branches, and the largest go first, so that no thread is left alone with one.
    order = np.argsort(-sizes.astype(np.int16), kind="stable")[: np.count_nonzero(sizes)]
    getattr(native, kernel)(lane_kernels().name, order, room, threads or core_count(), *plain)


def _workspace_size(nodes: int) -> int:
    """This is workspace_size in kernels/nets/modes.h."""
    return 2 * nodes * nodes + 4 * nodes


@cache
def _module(xp: Any) -> Any:
    return compiled("nets.cu")


def _on_the_device(kernel: str, sizes: Any, arguments: tuple[Any, ...]) -> None:
    """Nets within a factor of two in size share a launch. Only the count of each class comes to the host."""
    xp, limits = namespace(sizes), np.r_[0, 2 ** np.arange(3, 13)]
    order = xp.argsort(sizes)
    edges = to_host(xp.searchsorted(sizes[order], xp.asarray(limits + 1))).tolist()
    for first, end, largest in zip(edges, edges[1:], limits[1:].tolist(), strict=False):
        if first == end:
            continue
        room, by_blocks = _workspace_size(largest), kernel == "reduce_nets" and largest > _MOST_NODES_OF_A_THREAD
        threads, nets_a_block = (largest, 1) if by_blocks else (_WARP, _WARP)
        at_once = min(end - first, _MOST_THREADS * nets_a_block // threads, _WORKSPACE_BYTES // (8 * room))
        blocks = -(-at_once // nets_a_block)
        chosen = order[first:end], np.int64(end - first), xp.empty(blocks * nets_a_block * room), np.int64(room)
        _module(xp).get_function(kernel + "_by_blocks" * by_blocks)((blocks, 1, 1), (threads,), (*chosen, *arguments))
