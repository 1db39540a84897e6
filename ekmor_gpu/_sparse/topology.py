"""The shape of a sparse model, and its first values.

Each terminal hangs by one resistor from a hub of its own. That resistor takes up the spreading resistance, which is
what makes the rest sparse: a hub is joined only to those that it couples to most. Series RC branches lead to ground,
and from rail to rail where the decaps do.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from ekmor_gpu._sparse.grid import Grid
from ekmor_gpu._sparse.network import GROUND, Network
from ekmor_gpu._types import Array

# A hub is first joined to so many others by resistors, and to so many of the other rail by decaps.
_NEIGHBOURS, _DECAPS = 8, 2
# Of a terminal's resistance to all the others. Under a half, what is left for the hubs is surely passive.
_SPREADING_SHARE = 0.45
# A terminal's own branch begins with this share of its capacitance, and is this many times faster than its hub's.
_OWN_SHARE, _OWN_SPEED = 0.05, 3.0
# A new element begins at this share of those around it, so that it can grow but does not upset the fit.
_SEED_SHARE = 0.02
# Below this share of the conductances that it is the sum of, a leak is rounding.
_ROUNDING = 1e-9
# A resistor that carries under this share of the conductance at both its ends is dropped.
_NEGLIGIBLE = 3e-4


def first_network(grid: Grid, omega: float) -> Network:
    """`omega` is so low that the net without its inductors has settled there."""
    Y = grid.terminal_admittance(omega)
    count, G = len(Y), (Y.real + Y.real.T) / 2
    own, hubs = np.arange(count), count + np.arange(count)
    spreading = np.maximum(G.diagonal(), abs(Y.imag.diagonal()) + 1e-30) / _SPREADING_SHARE
    between = -np.linalg.solve(np.eye(count) - G / spreading, G)
    is_across = grid.rails[:, None] != grid.rails
    between[is_across] = 0
    pairs = _strongest_pairs(np.maximum(between, 0) * (1 - np.eye(count)), _NEIGHBOURS)
    leaks = G.sum(axis=1) if (grid.G.sum(axis=1) > _ROUNDING * grid.G.diagonal()).any() else np.zeros(count)
    static = grid.terminal_admittance(omega / 1000).real.sum(axis=1) if leaks.any() else leaks
    leaky = np.flatnonzero(static > _ROUNDING * spreading)
    farads = np.maximum(Y.imag.sum(axis=1) / omega, 0)
    across = np.maximum(-Y.imag / omega, 0) * is_across
    decaps, stored = (
        _strongest_pairs(across, _DECAPS),
        np.flatnonzero(farads > _ROUNDING * max(farads.max(), across.max())),
    )
    ends, decap_farads = np.r_[np.c_[stored, np.full(len(stored), GROUND)], decaps], _with_the_rest(across, decaps)
    # The loss that charging adds, over the capacitance, is a time constant.
    loss, total = G.sum() - static.sum() - (G * is_across).sum() / 2, farads + across.sum(axis=1) / 2
    tau = max(loss / omega**2 / (total.sum() or 1), np.median(total / spreading) / 10)
    branch_farads = np.outer([1 - _OWN_SHARE, _OWN_SHARE], np.r_[farads[stored], decap_farads]).ravel()
    return Network(
        nodes=2 * count,
        ports=grid.ports,
        resistor_ends=np.vstack([np.c_[own, hubs], count + pairs, np.c_[hubs[leaky], np.full(len(leaky), GROUND)]]),
        siemens=np.r_[spreading, _with_the_rest(between, pairs), static[leaky]],
        branch_ends=np.r_[np.where(ends == GROUND, GROUND, ends + count), ends],
        branch_siemens=branch_farads / tau * np.repeat([1, _OWN_SPEED], len(ends)),
        branch_farads=branch_farads,
        inductor_ends=grid.inductor_ends,
        henries=grid.henries,
    )


def _strongest_pairs(between: Array, each: int) -> Array:
    """Each hub's strongest couplings, and a tree that keeps all of them joined."""
    totals = np.sqrt(between.sum(axis=1) + 1e-300)
    scaled, is_chosen = between / totals[:, None] / totals, np.zeros(between.shape, bool)
    is_chosen[np.arange(len(scaled))[:, None], np.argsort(-scaled, axis=1)[:, :each]] = True
    is_chosen[minimum_spanning_tree(np.where(scaled > _ROUNDING, 2 - scaled, 0)).nonzero()] = True
    return np.argwhere(np.triu(is_chosen | is_chosen.T, 1) & (scaled > _ROUNDING))


def _with_the_rest(between: Array, pairs: Array) -> Array:
    """The chosen conductances, raised so that each hub keeps about its total."""
    chosen = between[pairs[:, 0], pairs[:, 1]]
    kept = np.bincount(pairs.ravel(), np.repeat(chosen, 2), len(between))
    totals = np.maximum(between, 0).sum(axis=1) - np.maximum(between.diagonal(), 0)
    return chosen * (totals / (kept + 1e-300))[pairs].mean(axis=1)


def grown(network: Network, misses: Array, port_errors: Array, room: int) -> Network:
    """The network with up to `room` more elements at its worst ports.

    `misses` has each pair of ports' worst signed error. Two ports that couple too little get a resistor between
    themselves, since they share a part of their way to the hubs. Each of the worst ports also gets a further branch.
    """
    count, spreading = network.nodes // 2, network.siemens[: network.nodes // 2]
    # A resistor between two rails would be a leak that the die has not.
    rail = network.rails[: len(misses)]
    misses = np.triu(misses, 1) * (rail[:, None] == rail)
    worst = np.argsort(-abs(misses), axis=None)[: room // 2]
    pairs = np.column_stack(np.unravel_index(worst[misses.flat[worst] != 0], misses.shape))
    is_weak = misses[pairs[:, 0], pairs[:, 1]] < 0
    candidates = np.vstack([pairs + count, pairs[is_weak], np.c_[pairs[:, 0], pairs[:, 1] + count][is_weak]])
    candidates = np.vstack([candidates, np.c_[pairs[:, 1], pairs[:, 0] + count][is_weak]])
    ranks = np.r_[np.arange(len(pairs)), np.tile(np.flatnonzero(is_weak), 3)]
    known = set(map(tuple, network.resistor_ends.tolist()))
    new = [ends for ends in candidates[np.argsort(ranks, kind="stable")].tolist() if tuple(ends) not in known]
    ends = np.array(new[: 2 * room // 3], int).reshape(-1, 2)
    ports = np.argsort(-port_errors)[: (room - len(ends)) // 2]
    beside = np.flatnonzero(np.isin(network.branch_ends, ports + count).any(axis=1))
    beside = beside[np.unique(network.branch_ends[beside, 0], return_index=True)[1]]
    return replace(
        network,
        resistor_ends=np.vstack([network.resistor_ends, ends]),
        siemens=np.r_[network.siemens, _SEED_SHARE * spreading[ends % count].min(axis=1) / 10],
        branch_ends=np.r_[network.branch_ends, network.branch_ends[beside]],
        branch_siemens=np.r_[network.branch_siemens, network.branch_siemens[beside] * _SEED_SHARE * _OWN_SPEED],
        branch_farads=np.r_[network.branch_farads, network.branch_farads[beside] * _SEED_SHARE / _OWN_SPEED],
    )


def pruned(network: Network) -> Network:
    """The network without the elements that the fit has all but switched off."""
    count, ends = network.nodes // 2, network.resistor_ends
    totals = np.bincount(ends.ravel() + 1, np.repeat(network.siemens, 2), network.nodes + 1)[ends + 1].min(axis=1)
    is_kept = (network.siemens > _NEGLIGIBLE * totals) | (np.arange(len(ends)) < count) | (ends[:, 1] == GROUND)
    is_kept[_spanning(network)] = True
    return replace(network, resistor_ends=ends[is_kept], siemens=network.siemens[is_kept])


def _spanning(network: Network) -> Array:
    """The strongest resistors that keep the network in as few pieces as it is."""
    inside = np.flatnonzero(network.resistor_ends[:, 1] != GROUND)
    order = inside[np.argsort(-network.siemens[inside])]
    ranks = sp.csr_array((np.arange(1.0, len(order) + 1), tuple(network.resistor_ends[order].T)), (network.nodes,) * 2)
    return order[minimum_spanning_tree(ranks).data.astype(int) - 1]
