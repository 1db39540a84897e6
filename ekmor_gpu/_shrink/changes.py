"""The worst changes in resistance and Elmore delay between terminals, by exact solves before and after."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array

# So many nodes times probes take a few seconds.
_WORK, _PANEL = 2e7, 8


@dataclass(frozen=True)
class Change:
    size: float = 0.0  # in ohms or seconds
    before: float = 0.0  # the value that changed by so much
    net: int = -1


@dataclass(frozen=True)
class Side:
    """The network before or after."""

    potentials: Potentials
    charging: Array  # each node's farads
    home: Array  # where each node of the input is

    def transfers(self, probes: Array, columns: Array, width: int) -> Array:
        """(nodes of the input, width): the volts for an ampere at each probe, in its column."""
        currents = np.zeros((len(self.home), width))
        currents[self.home[probes], columns] = 1.0
        return self.potentials.of(currents)

    def delays_from_root(self) -> Array:
        return self.potentials.of(self.charging[:, None])[self.home, 0]


def worst_changes(
    nets: Nets, before: Side, after: Side, suspicion: Array, effort: float
) -> tuple[Change, Change, int | None]:
    """In resistance and in delay, and how many terminals of a net were probed, if not all.

    Those are the most suspect, and `effort` scales their count.
    Resistances count between any two probes, and delays from a probe to any terminal.
    """
    terminals = np.flatnonzero(nets.is_terminal & (np.diff(nets.starts)[nets.net] > 1))
    terminals = terminals[np.lexsort((-suspicion[terminals], nets.net[terminals]))]
    net = nets.net[terminals]
    first = net.searchsorted(net)
    rank, most = np.arange(len(terminals)) - first, max(int(effort * _WORK / nets.size), _PANEL)
    sides, totals = (before, after), nets.sums(before.charging)[net, None]
    from_root = np.array([side.delays_from_root()[terminals] for side in sides])[:, :, None]
    own, ohms, seconds = np.zeros((2, len(terminals))), Change(), Change()
    for start in range(0, min(most, rank.max(initial=-1) + 1), _PANEL):
        probes = np.flatnonzero((rank >= start) & (rank < min(start + _PANEL, most)))
        rows, columns = np.flatnonzero(np.isin(net, net[probes])), rank[probes] - start
        Z = np.array([side.transfers(terminals[probes], columns, _PANEL)[side.home[terminals[rows]]] for side in sides])
        own[:, probes] = Z[:, rows.searchsorted(probes), columns]
        driver = np.minimum(first[rows, None] + start + np.arange(_PANEL), len(terminals) - 1)
        is_pair = (net[driver] == net[rows, None]) & (rank[driver] == start + np.arange(_PANEL)) & (rank[driver] < most)
        resistances = own[:, driver] + own[:, rows, None] - 2 * Z
        delays = from_root[:, rows] - from_root[:, driver, 0] + totals[rows] * (own[:, driver] - Z)
        ohms = _worse(ohms, resistances, is_pair & (rank[rows, None] <= rank[driver]), net[rows])
        seconds = _worse(seconds, delays, is_pair, net[rows])
    return ohms, seconds, most if rank.max(initial=0) >= most else None


def _worse(known: Change, values: Array, counts: Array, nets: Array) -> Change:
    """`values` are (before and after, rows, columns)."""
    sizes = abs(values[1] - values[0]) * counts
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    found = Change(float(sizes[row, column]), float(values[0, row, column]), int(nets[row]))
    return found if found.size > known.size or known.net < 0 else known
