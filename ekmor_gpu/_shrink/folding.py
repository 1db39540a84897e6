"""Folding small capacitors into the largest one between the same two nets."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ekmor_gpu._linalg.sparse import best_of_groups
from ekmor_gpu._shrink.kernel import in_parallel
from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._types import Array


def folded(nets: Nets, resistors: Array, capacitors: Array, roots: Array, allowed: Array) -> Array:
    """`allowed` is for each net the seconds by which all moves together may shift any delay. Ground is a net too."""
    graph = sp.csr_array((resistors["value"], (resistors["a"], resistors["b"])), shape=(nets.size,) * 2)
    to_root = dijkstra(graph, directed=False, indices=roots, min_only=True)
    ends = np.array([capacitors["a"], capacitors["b"]])
    net, farads = nets.net[ends], abs(capacitors["value"])
    pair = np.unique(net[0].astype(np.int64) << 32 | net[1], return_inverse=True)[1]
    targets = ends[:, best_of_groups(pair, farads)[pair]]
    # A move shifts no delay by more than the farads times a path's resistance, here the one through the root.
    shifts = farads * (to_root[ends] + to_root[targets]) * (ends != targets)
    moves = _within(net.ravel(), shifts.ravel(), allowed).reshape(ends.shape)
    result = capacitors.copy()
    result["a"], result["b"] = np.where(moves & (net[0] != net[1]), targets, ends)
    return in_parallel(result)


def _within(nets: Array, shifts: Array, allowed: Array) -> Array:
    """Marks the smallest shifts of each net, as many as add up to no more than it allows."""
    shares = shifts / np.maximum(allowed[nets], shifts / 2 + 1e-300)
    order = np.lexsort((shares, nets))
    sums = np.cumsum(shares[order])
    before = (sums - shares[order])[nets[order].searchsorted(nets[order])]
    marked = np.empty(len(nets), bool)
    marked[order] = (sums - before <= 1) & (allowed[nets[order]] > 0)
    return marked
