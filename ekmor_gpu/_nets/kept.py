"""The networks that stay beside the models of large nets. Timing a network is linear, and timing a model is cubic."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._export.elements import Element
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._nets.arrays import NetArrays, chosen_nets, items_of, marked, offsets_of, sound_nets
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
    xp, is_whole = namespace(models.errors), (models.node_counts > MOST_NODES) & ~(models.pin_counts < fewest_pins)
    if len(whole := marked(is_whole)):
        is_whole[whole] = xp.asarray(sound_nets(chosen_nets(nets, whole)._moved(to_host)))
        models = _with_whole_nets(models, is_whole)
    if not len(kept := marked(is_whole | (2 * models.port_counts + models.pole_counts > _SMALL_MODEL))):
        return models
    networks, arrays = chosen_nets(nets, kept), dict[str, Any]()
    for kind, values in (("resistor", networks.resistances), ("capacitor", networks.capacitances)):
        counts, offsets = xp.zeros(len(is_whole), np.int64), getattr(networks, f"{kind}_offsets")
        counts[kept] = offsets[1:] - offsets[:-1]
        arrays |= {
            f"{kind}_counts": counts,
            f"{kind}_nodes": getattr(networks, f"{kind}_nodes"),
            f"{kind}_values": values,
        }
    return replace(models, **arrays)


def _with_whole_nets(models: FlatModels, is_whole: Any) -> FlatModels:
    """Each of their pins is a port, and their matrices are NaN."""
    xp, whole = namespace(is_whole), marked(is_whole)
    ports, pin_ports = xp.where(is_whole, models.pin_counts, models.port_counts), models.pin_ports.copy()
    pin_ports[items_of(models.pin_offsets[whole], ports[whole])] = items_of(0 * whole, ports[whole]).astype(np.int32)
    pair_offsets = offsets_of(ports**2, xp)
    matrices, known = (
        xp.zeros((2, int(to_host(pair_offsets[-1])))) + np.nan,
        items_of(pair_offsets[:-1], models.port_counts**2),
    )
    matrices[0, known], matrices[1, known] = models.conductances, models.capacitances
    return replace(models, port_counts=ports, pin_ports=pin_ports, conductances=matrices[0], capacitances=matrices[1])


def kept_networks(models: FlatModels) -> tuple[Any, NetArrays]:
    """The numbers of the nets that have one, and their arrays."""
    xp, kept = namespace(models.errors), marked(models.resistor_counts > 0)
    return kept, NetArrays(
        node_offsets=offsets_of(models.node_counts[kept], xp),
        pin_offsets=offsets_of(models.pin_counts[kept], xp),
        resistor_offsets=offsets_of(models.resistor_counts[kept], xp),
        resistor_nodes=models.resistor_nodes,
        resistances=models.resistor_values,
        capacitor_offsets=offsets_of(models.capacitor_counts[kept], xp),
        capacitor_nodes=models.capacitor_nodes,
        capacitances=models.capacitor_values,
    )


def whole_nets(models: FlatModels) -> list[int]:
    kept = marked(models.resistor_counts > 0)
    return to_host(kept)[np.isnan(to_host(models.conductances[models.pair_offsets[kept]]))].tolist()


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
