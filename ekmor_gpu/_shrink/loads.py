"""The currents that a net may have to carry, as shares of the swing: in siemens.

The drop that they cause, as a share of the swing, is also the share by which it changes a delay.
"""

import numpy as np

from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array

# Seconds: the quickest stage that is assumed where no transistor tells.
QUICKEST = 10e-12
# Of a device or a pin about which nothing is known, at the least.
_UNKNOWN_SIEMENS = 1e-3
# Of the swing: the most that a working circuit loses on a net that holds bulks.
_SUPPLY_DROP = 0.1
# The share of the devices that is on in the last pattern.
_FEWEST = 1 / 32


class Loads:
    def __init__(self, nets: Nets) -> None:
        self._nets, terminals = nets, nets.terminals
        node, net = terminals["node"], nets.net[terminals["node"]]
        quickest = np.full(nets.count, np.inf)
        np.minimum.at(quickest, net, terminals["seconds"])
        self.has_devices = np.bincount(net, minlength=nets.count) > 0
        unknown = nets.sums(1 * nets.is_loaded) + np.bincount(net, terminals["is_unknown"], nets.count)
        # Half of a net's drivers pull it each way. One that is driven from outside may be as quick as any.
        drive = np.bincount(net, terminals["siemens"], nets.count) / 2
        farads = nets.sums(abs(nets.charging(nets.capacitors))) + np.bincount(net, terminals["farads"], nets.count)
        self.switched_farads = np.where(self.has_devices & ~nets.is_supply & (farads > 0), farads, np.inf)
        own_delay = farads / np.where((unknown == 0) & (drive > 0), drive, np.inf)
        self.seconds = np.maximum(np.where(np.isfinite(quickest), quickest, QUICKEST), own_delay)
        self._of_terminals = terminals["siemens"] + terminals["farads"] / self.seconds[net]
        # What is unknown is together as strong as all the rest.
        each = np.maximum(np.bincount(net, self._of_terminals, nets.count) / np.maximum(unknown, 1), _UNKNOWN_SIEMENS)
        self._of_terminals += terminals["is_unknown"] * each[net]
        self._of_unknown = nets.is_loaded * each[nets.net]
        self.of_nodes = nets.at_nodes(node, self._of_terminals) + self._of_unknown

    def patterns(self, count: int, seed: int, potentials: Potentials) -> Array:
        """(nodes, count): all loads at once, then fewer and fewer at random. Parallel fingers switch together."""
        nets, terminals, random = self._nets, self._nets.terminals, np.random.default_rng(seed)
        found = np.empty((nets.size, count))
        for pattern, share in enumerate(np.geomspace(1, _FEWEST, count)):
            is_on = random.random(nets.size + int(terminals["fingers"].max(initial=0)) + 1) < share
            known = nets.at_nodes(terminals["node"], self._of_terminals * is_on[nets.size + terminals["fingers"]])
            found[:, pattern] = known + self._of_unknown * is_on[: nets.size]
        # Devices cannot all be on if together they would lose more than a circuit can.
        mean_drops = nets.sums(found * potentials.of(found)) / (nets.sums(found) + 1e-300)
        return found / np.maximum(mean_drops / np.where(nets.is_supply, _SUPPLY_DROP, 1.0)[:, None], 1)[nets.net]

    def of_capacitors(self, capacitors: Array) -> Array:
        """As a column."""
        return (self._nets.charging(capacitors) / self.seconds[self._nets.net])[:, None]
