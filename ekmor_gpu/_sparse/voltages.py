"""The voltages of a network's nodes, in half the memory of double precision.

A rail may swing a million times more than its wires drop. So the swing of each rail's first node is kept in double
precision, and what the other nodes differ from it in single.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ekmor_gpu._sparse.network import Network
from ekmor_gpu._sparse.samples import Impedances
from ekmor_gpu._types import Array

# So many rows are converted at a time, which then stay in the cache.
_CACHED_ROWS = 32


@dataclass(frozen=True)
class Voltages:
    """Each column is one way to drive the ports. A node's row is that of `within`, and its rail's of `swings`."""

    within: Array
    swings: Array
    rails: Array

    @classmethod
    def of(cls, network: Network, s: complex, with_pairs: Callable[[Array], Array]) -> "Voltages":
        """For one ampere into each port, and through each pair of ports."""
        solved, place = network.solved(s)
        rails = network.rails
        swings = with_pairs(solved[place[np.unique(rails, return_index=True)[1]]])
        within = np.empty((network.nodes, swings.shape[1]), np.complex64)
        for first in range(0, network.nodes, _CACHED_ROWS):
            rows = slice(first, first + _CACHED_ROWS)
            within[rows] = with_pairs(solved[place[rows]]) - swings[rails[rows]]
        return cls(within, swings, rails)

    def beyond(self, impedances: Impedances) -> Array:
        """What the ports' voltages exceed these impedances by."""
        ports = impedances.ports
        found = impedances.taken_from(self.swings[self.rails[:ports], :ports])
        found += self.within[:ports, :ports]
        return found

    def mixed(self, mixtures: Array) -> "Voltages":
        """For these real combinations of the columns."""
        return Voltages(self.within @ mixtures.astype(np.complex64), self.swings @ mixtures, self.rails)
