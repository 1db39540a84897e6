"""Merging the nodes that voltage sources and zero resistances tie together."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Merged:
    """A node's voltage is that of its group plus its offset. Group 0 is ground."""

    group: Array
    offset: Array


def sensing(circuit: Circuit) -> Array:
    """Marks the elements whose current controls a source, or is a transmission line's."""
    elements = circuit.elements
    controls = elements["c"][of_kind(elements, "fhmt")]
    return np.isin(elements["label"], controls) if len(controls) else np.zeros(len(elements), bool)


def shorts(circuit: Circuit, kept_sources: Array | None = None) -> Array:
    """Marks what fixes a voltage and whose current nothing needs."""
    elements = circuit.elements
    marked, zeros = of_kind(elements, "v"), np.flatnonzero(elements["value"] == 0)
    marked[zeros] |= of_kind(elements[zeros], "rl")
    marked &= ~sensing(circuit)
    if kept_sources is not None:
        marked[kept_sources] = False
    return marked


def merge(circuit: Circuit, shorted: Array) -> Merged:
    size, indices = len(circuit.nodes), np.flatnonzero(shorted)
    if not len(indices):
        return Merged(np.arange(size, dtype=np.int32), np.zeros(size))
    a, b, volts = (circuit.elements[name][indices] for name in ("a", "b", "value"))
    group = edge_components(size, a, b)
    if not volts.any():
        return Merged(group, np.zeros(size))
    (tied, (first, second)), offset = np.unique([a, b], return_inverse=True), np.zeros(size)
    offset[tied] = _offsets(group[tied], first, second, volts)
    mismatch = abs(offset[a] - offset[b] - volts) > 1e-9 * abs(volts).max()
    if mismatch.any():
        at = int(np.argmax(mismatch))
        raise EkmorError(
            f"{circuit.where(indices[at])}: conflicting sources: this sets {circuit.nodes.name(a[at])} to"
            f" {volts[at]:g} V above {circuit.nodes.name(b[at])}, where other sources or shorts set"
            f" {offset[a[at]] - offset[b[at]]:g} V. Remove one of them, or put a resistor between them."
        )
    return Merged(group, offset)


def _offsets(group: Array, a: Array, b: Array, volts: Array) -> Array:
    """Sums the voltages along a spanning tree of each group, from its lowest node."""
    size = len(group)
    roots = np.unique(group, return_index=True)[1]
    ends = (np.r_[a, np.full(len(roots), size)], np.r_[b, roots])
    graph = sp.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size + 1, size + 1))
    parent = breadth_first_order(graph, size, directed=False)[1]
    parent[size] = size
    offset = np.zeros(size + 1)
    for child, above, sign in ((a, b, 1), (b, a, -1)):
        in_tree = np.flatnonzero(parent[child] == above)[::-1]
        offset[child[in_tree]] = sign * volts[in_tree]
    while (parent != size).any():
        offset, parent = offset + offset[parent], parent[parent]
    return offset[:size]


def root_of(above: dict[int, int], node: int) -> int:
    """In a forest of joined nodes, which it flattens on the way."""
    while node in above:
        above[node] = above.get(above[node], above[node])
        node = above[node]
    return node
