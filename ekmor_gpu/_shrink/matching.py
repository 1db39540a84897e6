"""What keeps matching: a net may lose only a small share of its own drop where direct current flows.

An offset, a current ratio or an INL that comes from the wiring is a difference between such drops. It scales with the
bias currents, which no netlist tells, and so does a limit that is relative to the drops.
"""

import numpy as np

from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array

# The loads are those of channels that are fully on. An analog stage runs at about so many volts of overdrive.
OVERDRIVE = 0.2
# A mismatch may change by so many times the tolerance: by 5% of itself at the default.
_MISMATCH_PER_TOLERANCE = 5


class Matching:
    """The limits that matching adds to those of delays. Without `is_kept` it adds none."""

    def __init__(self, nets: Nets, before: Potentials, patterns: Array, is_kept: bool) -> None:
        # As a column: where direct current may enter.
        self.is_direct = (nets.carries | nets.is_fixed)[:, None]
        own = _own_drops(nets, before.of(patterns * self.is_direct)) if is_kept else np.ones(nets.count)
        # For each net, the share of the tolerance that it may lose where direct current flows.
        self.strictness = np.minimum(own * _MISMATCH_PER_TOLERANCE, 1)
        # An error is a current times a sensitivity. With both so weighted, gates, bulks and logic keep their old limit.
        self.weights = np.where(self.is_direct[:, 0], 1.0, np.sqrt(self.strictness[nets.net]))
        # Moving a capacitor makes a symmetric net lopsided. A supply's capacitors are no part of a signal path.
        self.folding = np.where(nets.is_supply, 1.0, self.strictness)


def _own_drops(nets: Nets, drops: Array) -> Array:
    """For each net, how far the drops differ among its terminals that carry direct current.

    `drops` is (nodes, patterns). A net without such a terminal has no limit, so it gets infinity.
    """
    carrying = nets.terminals[nets.terminals["carries"]]
    # Parallel fingers act as one terminal, at their mean.
    _, first, team = np.unique(carrying["fingers"], return_index=True, return_inverse=True)
    net, widths = nets.net[carrying["node"][first]], np.bincount(team, carrying["width"])
    teams, spread = np.bincount(net, minlength=nets.count), np.zeros(nets.count)
    for pattern in drops.T:
        own = np.bincount(team, carrying["width"] * pattern[carrying["node"]]) / widths
        # The drop that several terminals share is no mismatch.
        shared = np.bincount(net, own, nets.count) / np.maximum(teams, 1) * (teams > 1)
        spread = np.maximum(spread, np.bincount(net, (own - shared[net]) ** 2, nets.count) / np.maximum(teams, 1))
    return np.where(teams > 0, np.sqrt(spread), np.inf)
