"""What an extracted file leaves to its reader: nodes that no resistor reaches, and totals without capacitors."""

import numpy as np

from ekmor_gpu._types import Array

# A total and its entries are each rounded, often to two or three digits. They differ if by more than this share.
_TOTAL_SLACK = 0.05


def loose_nodes(net: Array, is_pin: Array, is_first_pin: Array, is_wired: Array) -> Array:
    """Marks the nodes that zero ohms join to their net's first pin. So a net without any resistor is one node."""
    has_wires = np.bincount(net, is_wired)[net] > 0
    return ~is_wired & ~np.where(has_wires, is_pin, is_first_pin)


def spread_totals(totals: Array, node_counts: Array, net_of_capacitors: Array, farads: Array) -> tuple[Array, Array]:
    """For each net: each node's farads if it lists no capacitors, and else whether those differ from its total."""
    has_capacitors = np.bincount(net_of_capacitors, minlength=len(totals)) > 0
    differs = abs(np.bincount(net_of_capacitors, farads, len(totals)) - totals) > _TOTAL_SLACK * totals
    return totals * ~has_capacitors / np.maximum(node_counts, 1), has_capacitors & (totals != 0) & differs
