"""Shrinking a network: find the drops, shrink each net, measure, and redo those that lost too much."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._shrink.changes import Change, Side, worst_changes
from ekmor_gpu._shrink.folding import folded
from ekmor_gpu._shrink.kernel import PATTERNS, Kernel
from ekmor_gpu._shrink.loads import Loads
from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.network import Network, Shrunk, branches
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array

# What a node costs a simulator, in resistors.
_NODE_COST = 2.0
# At this cost, no node of three resistors is worth eliminating.
_ONLY_CHAINS = -0.5
_CHECKS = 8
# Shares of the tolerance for a net's drops, in the attempts that it gets. The last moves nothing.
_ATTEMPTS = (1.0, 0.5, 0.2, 0.0)


@dataclass(frozen=True)
class Measured:
    error: float  # the largest change in a terminal's drop or delay, as a share of the swing or of a stage's delay
    resistance: Change
    delay: Change
    probes: int | None
    roots: Array  # a node of each net


def shrink_network(network: Network, tol: float, moves_terminals: bool) -> tuple[Shrunk, Measured]:
    nets = Nets(network)
    loads, before = Loads(nets), Potentials(nets.size, nets.resistors, nets.roots)
    charging = loads.of_capacitors(nets.capacitors)
    kernel = Kernel(nets, loads.of_nodes, before.of(loads.patterns(PATTERNS, 0, before) + charging))
    checks = loads.patterns(_CHECKS, 1, before)
    expected, to_do, drop = before.of(checks + charging), np.ones(nets.count, bool), np.zeros(nets.count)
    # A node that keeps its Elmore delay errs by the square of its own time constant.
    lag = np.sqrt(tol) * loads.seconds
    for share in _ATTEMPTS:
        drop[to_do] = (share * tol * moves_terminals * loads.has_devices)[to_do]
        kernel.shrink(to_do, lag, drop, _NODE_COST if network.adds_loops else _ONLY_CHAINS)
        home, resistors, capacitors = kernel.fates["home"], kernel.resistors(), kernel.capacitors()
        if drop.any():
            capacitors = folded(nets, resistors, capacitors, home[nets.roots], drop * loads.seconds)
        after = Potentials(nets.size, resistors, home[nets.roots])
        moved = np.column_stack([nets.at_nodes(home, pattern) for pattern in checks.T])
        shifts = after.of(moved + loads.of_capacitors(capacitors))[home] - expected
        errors = _by_teams(nets, shifts, kernel.fates["team"], loads.of_nodes)
        if not (to_do := (nets.maxima(errors) > tol) & (drop > 0)).any():
            break
    sides = (
        Side(before, nets.charging(nets.capacitors), np.arange(nets.size)),
        Side(after, nets.charging(capacitors), home),
    )
    is_moved = np.bincount(home[nets.is_terminal], minlength=nets.size)[home] > 1
    suspicion = is_moved * (1 + _own_resistance(nets)) + abs(shifts[:, 0])
    measured = Measured(float(errors.max()), *worst_changes(nets, *sides, suspicion), nets.original[nets.roots])
    return _in_original_numbers(network, nets, resistors, capacitors, home), measured


def eliminate_all_but_fixed(network: Network) -> Shrunk:
    """However slow the others are, and whatever the fill."""
    nets = Nets(network)
    kernel = Kernel(nets, np.zeros(nets.size), np.zeros((nets.size, PATTERNS)))
    kernel.shrink(np.ones(nets.count, bool), 1e30, 0.0, 1e6)
    return _in_original_numbers(network, nets, kernel.resistors(), kernel.capacitors(), kernel.fates["home"])


def _by_teams(nets: Nets, shifts: Array, team: Array, draws: Array) -> Array:
    """The worst shift of each terminal. For averaged fingers, that of their mean."""
    weights = np.where(nets.is_terminal, draws + 1e-30, 0.0)
    sums = np.column_stack([nets.at_nodes(team, weights * pattern) for pattern in shifts.T])
    return abs(sums).max(axis=1)[team] / (nets.at_nodes(team, weights)[team] + 1e-300) * nets.sensitivity


def _own_resistance(nets: Nets) -> Array:
    """A terminal that shares a node has lost at least this."""
    resistors = nets.resistors
    siemens = nets.at_nodes(resistors["a"], 1 / resistors["value"]) + nets.at_nodes(
        resistors["b"], 1 / resistors["value"]
    )
    return 1 / (siemens + 1e-30)


def _in_original_numbers(network: Network, nets: Nets, resistors: Array, capacitors: Array, own_home: Array) -> Shrunk:
    original = nets.original
    home, each = original[own_home][nets.own], np.arange(network.size)
    # Fixed nodes that zero ohms join stay so.
    twins = np.flatnonzero(network.is_fixed & (nets.leader != each))
    wires = branches(twins, home[twins], np.zeros(len(twins)))
    home[twins] = twins
    resistors, capacitors = (branches(original[e["a"]], original[e["b"]], e["value"]) for e in (resistors, capacitors))
    return Shrunk(np.concatenate([resistors, wires]), capacitors, home, nets.net_of_original)
