"""A network sorted into nets: the pieces that resistors join, with zero ohms merged away."""

from functools import cached_property

import numpy as np

from ekmor_gpu._linalg.sparse import best_of_groups, edge_components
from ekmor_gpu._shrink.network import Network, branches
from ekmor_gpu._types import Array


class Nets:
    """Its own numbers make each net's nodes consecutive. `original` and `own` translate; ground stays 0."""

    def __init__(self, network: Network) -> None:
        given, size = network.resistors, network.size
        is_terminal = network.is_fixed.copy()
        is_terminal[network.terminals["node"]] = True
        self.is_zero = (given["value"] == 0) | _carry_nothing(network, is_terminal)
        group = edge_components(size, given["a"][self.is_zero], given["b"][self.is_zero])
        # Of nodes that zero ohms join, one stands for all.
        self.leader = best_of_groups(group, 1 * is_terminal + network.is_fixed)[group]
        self.net_of_original = edge_components(size, given["a"], given["b"])
        leaders = np.flatnonzero(self.leader == np.arange(size))
        self.original = leaders[np.argsort(self.net_of_original[leaders], kind="stable")]
        place = np.zeros(size, np.int32)
        place[self.original] = np.arange(len(leaders))
        self.own, self.net = place[self.leader], self.net_of_original[self.original]
        self.size, self.count = len(leaders), int(self.net[-1]) + 1
        self.starts = self.net.searchsorted(np.arange(self.count + 1))
        self.resistors, self.capacitors = self._renumbered(given[~self.is_zero]), self._renumbered(network.capacitors)
        self.resistors = self.resistors[np.argsort(self.net[self.resistors["a"]], kind="stable")]
        self.terminals = network.terminals.copy()
        self.terminals["node"] = self.own[self.terminals["node"]]
        self.is_fixed, self.is_terminal = self.marked(network.is_fixed), self.marked(is_terminal)
        self.is_loaded = self.is_fixed if network.is_loaded is None else self.marked(network.is_loaded)
        self._is_pin = self.is_loaded if network.is_pin is None else self.marked(network.is_pin)
        self.carries = self.at_nodes(self.terminals["node"], self.terminals["carries"]) > 0
        is_bulk = self.terminals["sensitivity"] < 1
        self.is_supply = np.bincount(self.net[self.terminals["node"]], is_bulk, self.count) > 0
        self.sensitivity = 1.0 * self.is_fixed
        np.maximum.at(self.sensitivity, self.terminals["node"], self.terminals["sensitivity"])

    def _renumbered(self, elements: Array) -> Array:
        """With ground second, and without those whose ends are one node."""
        a, b = self.own[elements["a"]], self.own[elements["b"]]
        return branches(np.maximum(a, b), np.minimum(a, b), elements["value"])[(a != b) & (elements["value"] != 0)]

    def marked(self, flags: Array) -> Array:
        return np.bincount(self.own, flags, self.size) > 0

    def at_nodes(self, nodes: Array, values: Array) -> Array:
        return np.bincount(nodes, values, self.size).astype(float)

    def sums(self, values: Array) -> Array:
        """For each net, of its nodes' values."""
        return np.add.reduceat(values, self.starts[:-1])

    def maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts[:-1])

    def charging(self, capacitors: Array) -> Array:
        """For each node, the farads to ground and to other nets."""
        outer = capacitors[self.net[capacitors["a"]] != self.net[capacitors["b"]]]
        return self.at_nodes(outer["a"], outer["value"]) + self.at_nodes(outer["b"], outer["value"])

    @cached_property
    def roots(self) -> Array:
        """For each net, a node that stays: a pin or a fixed one if there is any, and else the best connected."""
        siemens = 1 / self.resistors["value"]
        strength = self.at_nodes(self.resistors["a"], siemens) + self.at_nodes(self.resistors["b"], siemens)
        return best_of_groups(self.net, 2.0 * (1 * self._is_pin + self.is_loaded + self.is_fixed) + np.arctan(strength))


def _carry_nothing(network: Network, is_terminal: Array) -> Array:
    """Marks the resistors of each bare mesh that hangs from a single node, so that no current can enter it."""
    a, b, is_live = network.resistors["a"], network.resistors["b"], is_terminal.copy()
    is_live[network.capacitors["a"]] = is_live[network.capacitors["b"]] = True
    is_inside = ~is_live[a] & ~is_live[b]
    mesh = edge_components(network.size, a[is_inside], b[is_inside]).astype(np.int64)
    bare, other = np.where(is_live[a], b, a), np.where(is_live[a], a, b)
    is_door = is_live[a] != is_live[b]
    doors = np.bincount(np.unique(mesh[bare[is_door]] << 32 | other[is_door]) >> 32, minlength=network.size)
    return ~is_live[bare] & (doors[mesh[bare]] <= 1)
