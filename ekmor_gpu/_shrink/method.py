"""Shrinking a network: find the drops, shrink each net, measure, and redo those that lost too much."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._shrink.changes import Change, Side, worst_changes
from ekmor_gpu._shrink.folding import folded
from ekmor_gpu._shrink.kernel import PATTERNS, Kernel
from ekmor_gpu._shrink.loads import Loads
from ekmor_gpu._shrink.matching import OVERDRIVE, Matching
from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.network import Network, Shrunk, branches
from ekmor_gpu._shrink.placement import Placement
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array

# What a node costs a simulator, in resistors.
_NODE_COST = 2.0
# At this cost, no node of three resistors is worth eliminating.
_ONLY_CHAINS = -0.5
_CHECKS = 8
# Shares of the tolerance for a net's drops, in the attempts that it gets. The last moves nothing.
_ATTEMPTS = (1.0, 0.5, 0.2, 0.05, 0.01, 0.0)


@dataclass(frozen=True)
class Measured:
    error: float  # the largest change in a terminal's drop or delay, as a share of the swing or of a stage's delay
    offset: float  # volts: the largest change in the drop of a terminal that carries direct current
    resistance: Change
    delay: Change
    probes: int | None
    roots: Array  # a node of each net


def shrink_network(
    network: Network, tol: float, moves_terminals: bool, keeps_matching: bool, effort: float
) -> tuple[Shrunk, Measured]:
    nets = Nets(network)
    loads, before = Loads(nets), Potentials(nets.size, nets.resistors, nets.roots)
    charging, patterns = loads.of_capacitors(nets.capacitors), loads.patterns(PATTERNS, 0, before)
    matching = Matching(nets, before, patterns, keeps_matching)
    strictness, weights = matching.strictness, matching.weights
    drops = before.of(weights[:, None] * (patterns + charging))
    kernel = Kernel(nets, weights * loads.of_nodes, drops, weights * nets.sensitivity)
    checks = loads.patterns(_CHECKS, 1, before)
    expected, to_do = before.of(checks + charging), np.ones(nets.count, bool)
    direct_checks = checks * matching.is_direct
    expected_direct = before.of(direct_checks)
    placement = Placement(nets, loads, nets.capacitors, before, np.arange(nets.size))
    # A node that keeps its Elmore delay errs by the square of its own time constant.
    lag, attempt = np.sqrt(tol) * loads.seconds, np.zeros(nets.count, int)
    node_cost = np.full(nets.count, _NODE_COST if network.adds_loops else _ONLY_CHAINS)
    while to_do.any():
        drop = np.array(_ATTEMPTS)[attempt] * tol * moves_terminals * loads.has_devices
        kernel.shrink(to_do, lag, drop * strictness, node_cost)
        home, resistors, capacitors = kernel.fates["home"], kernel.resistors(), kernel.capacitors()
        if drop.any():
            capacitors = folded(nets, resistors, capacitors, home[nets.roots], drop * matching.folding * loads.seconds)
        after = Potentials(nets.size, resistors, home[nets.roots])
        shifts = after.of(_at_homes(nets, home, checks) + loads.of_capacitors(capacitors))[home] - expected
        errors = _by_teams(nets, shifts, kernel.fates["team"], loads.of_nodes)
        direct_shifts = after.of(_at_homes(nets, home, direct_checks))[home] - expected_direct
        direct = _by_teams(nets, direct_shifts, kernel.fates["team"], loads.of_nodes) * nets.carries
        to_do = ((nets.maxima(errors) > tol) | (nets.maxima(direct) > tol * strictness)) & (drop * strictness > 0)
        misplaced = Placement(nets, loads, capacitors, after, home).errors(placement)
        is_misplaced = (misplaced > tol) & ((lag > 0) | (drop > 0))
        to_do |= is_misplaced
        attempt = np.minimum(attempt + to_do, len(_ATTEMPTS) - 1)
        lag *= np.where(is_misplaced, np.sqrt(np.array(_ATTEMPTS)[attempt]), 1.0)
        if not to_do.any():
            # A node that may cost nothing adds no resistor, and one that may lag by nothing adds no capacitor.
            for grown, limits in (
                (_grown(nets, resistors, nets.resistors, network.resistors), node_cost),
                (_grown(nets, capacitors, nets.capacitors, network.capacitors), lag),
            ):
                to_do |= grown & (limits > 0)
                limits[grown & (limits > 0)] = 0.0
    sides = (
        Side(before, nets.charging(nets.capacitors), np.arange(nets.size)),
        Side(after, nets.charging(capacitors), home),
    )
    is_moved = np.bincount(home[nets.is_terminal], minlength=nets.size)[home] > 1
    suspicion = is_moved * (1 + _own_resistance(nets)) + abs(shifts[:, 0])
    offset = OVERDRIVE * float(direct.max())
    error = float(max(errors.max(), misplaced.max()))
    measured = Measured(error, offset, *worst_changes(nets, *sides, suspicion, effort), nets.original[nets.roots])
    return _in_original_numbers(network, nets, resistors, capacitors, home), measured


def eliminate_all_but_fixed(network: Network) -> Shrunk:
    """However slow the others are, and whatever the fill."""
    nets = Nets(network)
    kernel = Kernel(nets, np.zeros(nets.size), np.zeros((nets.size, PATTERNS)), nets.sensitivity)
    kernel.shrink(np.ones(nets.count, bool), 1e30, 0.0, 1e6)
    return _in_original_numbers(network, nets, kernel.resistors(), kernel.capacitors(), kernel.fates["home"])


def _at_homes(nets: Nets, home: Array, currents: Array) -> Array:
    return np.column_stack([nets.at_nodes(home, pattern) for pattern in currents.T])


def _grown(nets: Nets, shrunk: Array, own: Array, given: Array) -> Array:
    """Marks the nets that have more of these elements than before, if the whole network has."""
    after, before = (np.bincount(nets.net[np.r_[each["a"], each["b"]]], minlength=nets.count) for each in (shrunk, own))
    return (after > before) & (len(shrunk) > len(given))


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
