"""RC trees from a placer's parent array, put in the order in which the kernels sweep them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.foreign import host_matrix
from ekmor_gpu._nets.arrays import offsets_of
from ekmor_gpu._types import Array


class Forest(NamedTuple):
    """The nets are in the order of their roots. Within one, parents come first, and numbers count from its root."""

    node_offsets: Array
    nodes: Array  # the caller's numbers
    parents: Array
    sink_offsets: Array
    sinks: Array
    sink_places: Array  # in the caller's list

    def net_of(self, node: int) -> str:
        """In words."""
        return self.name(int(self.node_offsets.searchsorted(np.argmax(self.nodes == node), "right")) - 1)

    def name(self, net: int) -> str:
        return f"net {net}, whose root is node {self.nodes[self.node_offsets[net]]}"


def forest_of(given_parents: Any, given_sinks: Any) -> Forest:
    parents, sinks = _numbers("parents", given_parents), _numbers("sinks", given_sinks)
    size = len(parents)
    if not 0 < size < 2**31 - 1:
        raise EkmorError(f"parents has {size:,} nodes, and must have from 1 to 2,147,483,646.")
    is_stray = (parents < -1) | (parents >= size)
    # One more node is the parent of all roots.
    above = np.where(is_stray | (parents < 0), size, parents).astype(np.int32)
    tree = sp.csc_array(
        (np.ones(size, np.int8), above, np.r_[0 : size + 1, size].astype(np.int32)), (size + 1,) * 2
    ).tocsr()
    order, piece = (
        breadth_first_order(tree, size, return_predecessors=False)[1:],
        connected_components(tree[:size, :size])[1],
    )
    if is_stray.any():
        node = int(is_stray.argmax())
        raise EkmorError(
            f"the net of node {node} has a bad index: that node's parent is {parents[node]}, and the nodes are numbered"
            f" from 0 to {size - 1}. A root has -1."
        )
    if len(order) < size:
        node = _on_a_cycle(parents, int(np.setdiff1d(np.arange(size), order)[0]))
        raise EkmorError(f"the net of node {node} has a cycle: that node is its own ancestor. Give the net's root -1.")
    if (is_stray := (sinks < 0) | (sinks >= size)).any():
        at = int(is_stray.argmax())
        raise EkmorError(
            f"sink {at} has a bad index: it is node {sinks[at]}, and the nodes are numbered from 0 to {size - 1}."
        )
    roots = np.flatnonzero(parents < 0)
    net_of_piece = np.empty(len(roots), np.int32)
    net_of_piece[piece[roots]] = np.arange(len(roots))
    net = net_of_piece[piece]
    nodes, node_offsets, own = (
        order[np.argsort(net[order], kind="stable")],
        offsets_of(np.bincount(net)),
        np.empty_like(net),
    )
    own[nodes] = np.arange(size) - node_offsets[net[nodes]]
    places, sink_offsets = (
        np.argsort(net[sinks], kind="stable"),
        offsets_of(np.bincount(net[sinks], minlength=len(roots))),
    )
    arrays = node_offsets, nodes, own[parents[nodes]], sink_offsets, own[sinks[places]], places
    return Forest(*(np.ascontiguousarray(array, np.int32) for array in arrays))


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.asarray(host_matrix(given))
    except (TypeError, ValueError):
        values = np.array(None)
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise EkmorError(f"{name} must be a list of whole numbers, which are those of nodes.")
    return np.minimum(values, 2**62 if values.dtype == np.uint64 else values).astype(np.int64)


def _on_a_cycle(parents: Array, node: int) -> int:
    seen = set()
    while node not in seen:
        seen.add(node)
        node = int(parents[node])
    return node
