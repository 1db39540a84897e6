"""The native elimination's view of the nets. The layouts are those of kernels/cpu/shrink.h."""

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.native import core_count, native
from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.network import BRANCH, branches
from ekmor_gpu._types import Array

PATTERNS = 4
_INNER, _MOVABLE, _FIXED = range(3)
_NODE = np.dtype(
    [
        *((name, "f8") for name in ("ground", "inner", "draw", "width", "sensitivity")),
        ("drop", "f8", PATTERNS),
        ("role", "i4"),
        ("fingers", "i4"),
    ]
)
_LIMITS = np.dtype(
    [
        *((name, "i8") for name in ("node", "resistor", "coupling", "root")),
        *((name, "f8") for name in ("lag", "drop", "node_cost")),
    ]
)
_FATE = np.dtype([("ground", "f8"), ("home", "i4"), ("team", "i4")])


class Kernel:
    """Holds the latest result of each net. A coupling has the ends 2k and 2k + 1."""

    def __init__(self, nets: Nets, draws: Array, drops: Array, sensitivity: Array) -> None:
        self._nets, capacitors = nets, nets.capacitors
        is_inner = nets.net[capacitors["a"]] == nets.net[capacitors["b"]]
        self._inner, self._couplings = capacitors[is_inner], capacitors[~is_inner & (capacitors["b"] != 0)]
        self._nodes = self._node_records(draws, drops, sensitivity)
        self._resistors = branches(nets.resistors["a"], nets.resistors["b"], 1 / nets.resistors["value"])
        ends = np.column_stack([self._couplings["a"], self._couplings["b"]]).ravel()
        self._ends = branches(ends, np.arange(len(ends)), self._couplings["value"].repeat(2))[
            np.argsort(ends, kind="stable")
        ]
        self._limits, each = np.zeros(nets.count + 1, _LIMITS), np.arange(nets.count + 1)
        self._limits["node"], self._limits["root"][:-1] = nets.starts, nets.roots
        self._limits["resistor"] = nets.net[nets.resistors["a"]].searchsorted(each)
        self._limits["coupling"] = nets.net[self._ends["a"]].searchsorted(each)
        self.fates = np.zeros(nets.size, _FATE)
        self._kept = [np.zeros(0, BRANCH), np.zeros(0, BRANCH)]

    def _node_records(self, draws: Array, drops: Array, sensitivity: Array) -> Array:
        nets, nodes, inner = self._nets, np.zeros(self._nets.size, _NODE), self._inner
        grounded, terminals = nets.capacitors[nets.capacitors["b"] == 0], nets.terminals
        nodes["ground"] = nets.at_nodes(grounded["a"], grounded["value"])
        nodes["inner"] = nets.at_nodes(inner["a"], abs(inner["value"])) + nets.at_nodes(inner["b"], abs(inner["value"]))
        nodes["draw"], nodes["drop"], nodes["sensitivity"] = draws, drops, sensitivity
        nodes["width"] = nets.at_nodes(terminals["node"], terminals["width"])
        nodes["role"] = np.where(nets.is_fixed, _FIXED, np.where(nets.is_terminal, _MOVABLE, _INNER))
        nodes["fingers"] = -1
        nodes["fingers"][terminals["node"]] = terminals["fingers"]
        nodes["fingers"][terminals["node"][nodes["fingers"][terminals["node"]] != terminals["fingers"]]] = -1
        return nodes

    def shrink(self, is_chosen: Array, lag: Array | float, drop: Array | float, node_cost: Array | float) -> None:
        """The chosen nets anew, from the input. The largest begin first."""
        nets, limits, chosen = self._nets, self._limits[:-1], np.flatnonzero(is_chosen).astype(np.int32)
        limits["lag"], limits["drop"], limits["node_cost"] = lag, drop, node_cost
        chosen = chosen[np.argsort(-np.diff(nets.starts)[chosen], kind="stable")]
        given = (records.view(np.uint8) for records in (self._nodes, self._resistors, self._ends, self._limits))
        found = native.shrink(*given, chosen, core_count(), self.fates.view(np.uint8))
        for at, (old, new) in enumerate(zip(self._kept, found, strict=True)):
            self._kept[at] = np.concatenate([old[~is_chosen[nets.net[old["a"]]]], np.frombuffer(new, BRANCH)])

    def resistors(self) -> Array:
        kept = self._kept[0]
        return branches(kept["a"], kept["b"], 1 / kept["value"])

    def capacitors(self) -> Array:
        """Those in parallel are one."""
        size, pieces, home, inner = self._nets.size, self._kept[1], self.fates["home"], self._inner
        coupling, side = np.divmod(pieces["b"], 2)
        shares = pieces["value"] / np.where(side, self._couplings["value"][coupling], 1)
        first, second = (
            sp.csr_array((shares[own], (coupling[own], pieces["a"][own])), shape=(len(self._couplings), size))
            for own in (side == 0, side == 1)
        )
        between, grounded = (first.T @ second).tocoo(), np.flatnonzero(self.fates["ground"])
        a, b = np.r_[between.row, home[inner["a"]], grounded], np.r_[between.col, home[inner["b"]], 0 * grounded]
        return in_parallel(branches(a, b, np.r_[between.data, inner["value"], self.fates["ground"][grounded]]))


def in_parallel(capacitors: Array) -> Array:
    a, b = np.maximum(capacitors["a"], capacitors["b"]), np.minimum(capacitors["a"], capacitors["b"])
    pairs, slot = np.unique(a.astype(np.int64) << 32 | b, return_inverse=True)
    merged = branches(pairs >> 32, pairs & 0xFFFFFFFF, np.bincount(slot, capacitors["value"], len(pairs)))
    return merged[(merged["a"] != merged["b"]) & (merged["value"] != 0)]
