"""The networks that stay beside the models of large nets. Timing a network is linear, and timing a model is cubic."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._export.elements import Element
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._nets.arrays import NetArrays, nets_of, offsets_of, sound_nets
from ekmor_gpu._nets.flat import FlatModels
from ekmor_gpu._nets.launch import MOST_NODES
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array

# With more than so many unknowns, which are two for each port and one for each pole, a model times more slowly.
_SMALL_MODEL = 24
# With more pins than this, the general path would take minutes over a large net, for a model that is no smaller.
MANY_PINS = 64
_SHORT_OHMS = 1e-6  # kShortOhms in kernels/cpu/timing/kernels.h


def with_networks(models: FlatModels, nets: NetArrays, fewest_pins: int) -> FlatModels:
    """A net that is too large for the batch, and has so many pins, is left as it is: its network is its model."""
    is_whole = (models.node_counts > MOST_NODES) & (models.pin_counts >= fewest_pins)
    if is_whole.any():
        is_whole &= sound_nets(nets)
        models = _with_whole_nets(models, is_whole)
    is_kept = is_whole | (2 * models.port_counts + models.pole_counts > _SMALL_MODEL)
    if not is_kept.any():
        return models
    kept: dict[str, Array] = {}
    for kind, values in (("resistor", nets.resistances), ("capacitor", nets.capacitances)):
        counts = np.diff(getattr(nets, f"{kind}_offsets"))
        chosen, ends = np.repeat(is_kept, counts), getattr(nets, f"{kind}_nodes").reshape(-1, 2)
        kept |= {
            f"{kind}_counts": counts * is_kept,
            f"{kind}_nodes": ends[chosen].ravel(),
            f"{kind}_values": values[chosen],
        }
    return replace(models, **kept)


def _with_whole_nets(models: FlatModels, is_whole: Array) -> FlatModels:
    """Each of their pins is a port, and their matrices are NaN."""
    ports, net = np.where(is_whole, models.pin_counts, models.port_counts), nets_of(models.pin_offsets)
    is_known, matrices = np.repeat(~is_whole, ports**2), np.full((2, (ports**2).sum()), np.nan)
    matrices[:, is_known] = models.conductances, models.capacitances
    pin_ports = np.where(is_whole[net], np.arange(len(net)) - models.pin_offsets[net], models.pin_ports).astype(
        np.int32
    )
    return replace(models, port_counts=ports, pin_ports=pin_ports, conductances=matrices[0], capacitances=matrices[1])


def kept_networks(models: FlatModels) -> tuple[Array, NetArrays]:
    """The numbers of the nets that have one, and their arrays."""
    kept = np.flatnonzero(models.resistor_counts)
    return kept, NetArrays(
        node_offsets=offsets_of(models.node_counts[kept]),
        pin_offsets=offsets_of(models.pin_counts[kept]),
        resistor_offsets=offsets_of(models.resistor_counts[kept]),
        resistor_nodes=models.resistor_nodes,
        resistances=models.resistor_values,
        capacitor_offsets=offsets_of(models.capacitor_counts[kept]),
        capacitor_nodes=models.capacitor_nodes,
        capacitances=models.capacitor_values,
    )


def whole_nets(models: FlatModels) -> list[int]:
    kept = np.flatnonzero(models.resistor_counts)
    return kept[np.isnan(models.conductances[models.pair_offsets[kept]])].tolist()


def _branches(one: FlatModels) -> Iterator[tuple[str, Array, Array]]:
    yield "R", one.resistor_nodes.reshape(-1, 2), np.maximum(one.resistor_values, _SHORT_OHMS)
    yield "C", one.capacitor_nodes.reshape(-1, 2), one.capacitor_values


def network_system(one: FlatModels, pins: Sequence[str]) -> DescriptorSystem:
    """Of a single net, with voltages at its pins."""
    size, nodal = int(one.node_counts[0]), []
    for kind, ends, values in _branches(one):
        is_node, signs = ends >= 0, np.broadcast_to([1.0, -1.0], ends.shape)
        incidence = assemble(ends[is_node], np.nonzero(is_node)[0], signs[is_node], (size, len(ends)))
        nodal.append(incidence * (1 / values if kind == "R" else values) @ incidence.T)
    at_pins = sp.eye_array(size, len(pins))
    E, A = (
        sp.block_diag([nodal[1], sp.csr_array((len(pins),) * 2)]),
        sp.block_array([[-nodal[0], at_pins], [-at_pins.T, None]]),
    )
    return DescriptorSystem(
        E, A, sp.eye_array(E.shape[0], len(pins), k=-size), input_names=pins, drives=["voltage"] * len(pins)
    )


def network_elements(one: FlatModels, pins: Sequence[str], ground: str) -> list[Element]:
    """An inner node is named by a number, which no pin can be."""
    nodes = [*pins, *(f"1.{at}" for at in range(int(one.node_counts[0]) - len(pins))), ground]
    return [
        Element(f"{kind}{at}", (nodes[a], nodes[b]), value)
        for kind, ends, values in _branches(one)
        for at, ((a, b), value) in enumerate(zip(ends.tolist(), values.tolist(), strict=True))
        if value and a != b
    ]
