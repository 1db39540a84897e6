"""The distinct places at which a quantity of the nodes peaks."""

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._types import Array

_SPOTS = 5
# A peak is a spot of its own if every path to a higher one falls below this share of it.
_SADDLE = 0.9
# So many of the highest peaks are looked at.
_PEAKS = 200


def wires_between(circuit: Circuit, pairs: Array) -> Array:
    """The two ends of what conducts, as places among the watched pairs. Loads are joined by their first nodes'
    wires.
    """
    wires, found = circuit.elements[of_kind(circuit.elements, "rlv")], []
    for own in (np.flatnonzero(pairs[:, 1] == 0), np.flatnonzero(pairs[:, 1])):
        place = np.full(len(circuit.nodes), -1, np.int32)
        place[pairs[own, 0]] = own
        found.append((ends := place[[wires["a"], wires["b"]]])[:, (ends >= 0).all(axis=0)])
    return np.hstack(found)


def hot_spots(sizes: Array, wires: Array) -> tuple[int, ...]:
    """The worst first."""
    order = np.argsort(-sizes, kind="stable")
    rank = np.empty(len(sizes), np.int32)
    rank[order] = np.arange(len(sizes))
    # In ranks, the nodes above any level are the first so many.
    ends, falling = rank[wires], -sizes[order]
    higher, lower = ends.min(axis=0), ends.max(axis=0)
    is_peak = falling < 0
    is_peak[lower[higher != lower]] = False
    spots: list[int] = []
    for peak in np.flatnonzero(is_peak)[:_PEAKS].tolist():
        above = int(falling.searchsorted(_SADDLE * falling[peak], "right"))
        region = edge_components(above + 1, higher[lower < above] + 1, lower[lower < above] + 1)[1:]
        if region[peak] not in region[:peak]:
            spots.append(int(order[peak]))
        if len(spots) == _SPOTS:
            break
    return tuple(spots)
