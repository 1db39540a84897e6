"""Finding the static CMOS gates among a netlist's devices. They carry current only while they switch."""

import numpy as np

from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._types import Array


def in_static_gates(ends: Array, gates: Array, is_p_type: Array, is_supply: Array) -> Array:
    """Marks the devices of such gates, among all that conduct between the two nets `ends`.

    `gates` holds the net of each device's gate, or -1 for a resistor. `is_supply` marks nets.
    A stage is what channels join between the supplies. It is a static gate if each of its inputs drives both types of
    device, none is a net of its own, and it has a net for each input, as two dual networks have.
    """
    count, is_inner = len(is_supply), ~is_supply[ends].any(axis=1)
    stage_of_net = edge_components(count, *ends[is_inner].T).astype(np.int64)
    stage = stage_of_net[np.where(is_supply[ends[:, 0]], ends[:, 1], ends[:, 0])]
    _, first, own_input = np.unique(stage * (count + 1) + gates + 1, return_index=True, return_inverse=True)
    drives_both = (np.bincount(own_input, is_p_type) > 0) & (np.bincount(own_input, ~is_p_type) > 0)
    is_odd = ~drives_both[own_input] | (stage_of_net[gates] == stage) | is_supply[ends].all(axis=1)
    inputs, nets = np.bincount(stage[first], minlength=count), np.bincount(stage_of_net, minlength=count)
    return ((np.bincount(stage, is_odd, count) == 0) & (nets >= inputs))[stage]
