"""The models of many RC nets in flat arrays, by pole analysis through congruence (Kerns and Yang, 1997).

The inner nodes are eliminated for the pins' exact conductances G and capacitances C. What is left is diagonalized:

    Y(s) = G + s C - sum_k (s / p_k)^2 r_k r_k^T / (s - p_k)

Modes are dropped while the sum of what each can add to the error, anywhere in the band, stays within the tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.report import Report, promise_fields
from ekmor_gpu._nets.arrays import NetArrays, chosen_nets, items_of, marked, nets_of, offsets_of
from ekmor_gpu._nets.launch import MOST_NODES, MOST_NODES_ON_A_GPU, launch
from ekmor_gpu._types import Array

_PROVED_BOUND = "a proved bound at every frequency of the band, from the modes that were dropped"
# Beyond rounding, a bound needs no margin.
_SHARE = 0.999
DTYPES: dict[str, type] = {
    **dict.fromkeys(("node_counts", "pin_counts", "port_counts", "pole_counts"), np.int64),
    **dict.fromkeys(("drivers", "pin_ports"), np.int32),
    **dict.fromkeys(("errors", "conductances", "capacitances", "poles", "residues"), np.float64),
}
# Of the networks that some nets keep, which format 1 lacks.
NETWORK_DTYPES: dict[str, type] = {
    f"{kind}_{name}": dtype
    for kind in ("resistor", "capacitor")
    for name, dtype in (("counts", np.int64), ("nodes", np.int32), ("values", np.float64))
}


@dataclass(frozen=True)
class FlatModels:
    """Each array of counts, and `drivers` and `errors`, has an entry for each net. A net without ports has no model."""

    node_counts: Any
    pin_counts: Any
    port_counts: Any
    pole_counts: Any
    drivers: Any
    errors: Any
    pin_ports: Any  # for each pin, its port: pins that zero ohms join share one
    conductances: Any
    capacitances: Any
    poles: Any
    residues: Any
    resistor_counts: Any  # zero but for a net that keeps its network
    resistor_nodes: Any
    resistor_values: Any
    capacitor_counts: Any
    capacitor_nodes: Any
    capacitor_values: Any

    @classmethod
    def without_networks(cls, **arrays: Any) -> "FlatModels":
        xp, count = namespace(arrays["errors"]), len(arrays["errors"])
        return cls(
            **arrays, **{name: xp.zeros(count * name.endswith("counts"), kind) for name, kind in NETWORK_DTYPES.items()}
        )

    def moved(self, move: Callable[[Any], Any]) -> "FlatModels":
        return FlatModels(*(move(getattr(self, field.name)) for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["FlatModels"]) -> "FlatModels":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def some(self, first: int, end: int) -> "FlatModels":
        """The nets from `first` up to `end`."""
        by_net = (getattr(self, field.name)[first:end] for field in fields(self)[:6])
        offsets = self.pin_offsets, self.pair_offsets, self.pair_offsets, self.pole_offsets, self.residue_offsets
        values = self.pin_ports, self.conductances, self.capacitances, self.poles, self.residues
        networks = []
        for kind, at in (("resistor", self.resistor_offsets), ("capacitor", self.capacitor_offsets)):
            counts, nodes, numbers = (getattr(self, f"{kind}_{name}") for name in ("counts", "nodes", "values"))
            networks += [counts[first:end], nodes[2 * at[first] : 2 * at[end]], numbers[at[first] : at[end]]]
        return FlatModels(
            *by_net, *(own[at[first] : at[end]] for own, at in zip(values, offsets, strict=True)), *networks
        )

    def _offsets(self, counts: Any) -> Any:
        return offsets_of(counts, namespace(counts))

    pin_offsets = cached_property(lambda self: self._offsets(self.pin_counts))
    port_offsets = cached_property(lambda self: self._offsets(self.port_counts))
    pair_offsets = cached_property(lambda self: self._offsets(self.port_counts**2))
    pole_offsets = cached_property(lambda self: self._offsets(self.pole_counts))
    residue_offsets = cached_property(lambda self: self._offsets(self.pole_counts * self.port_counts))
    resistor_offsets = cached_property(lambda self: self._offsets(self.resistor_counts))
    capacitor_offsets = cached_property(lambda self: self._offsets(self.capacitor_counts))

    def with_open_pins(self) -> Array:
        """The nets whose ports are not all joined by resistors. The arrays are on the host."""
        pairs = np.flatnonzero(self.conductances)
        net = self.pair_offsets.searchsorted(pairs, "right") - 1
        ends = np.array(np.divmod(pairs - self.pair_offsets[net], self.port_counts[net])) + self.port_offsets[net] + 1
        piece, net = edge_components(self.port_offsets[-1] + 1, ends[0], ends[1])[1:], nets_of(self.port_offsets)
        return np.unique(net[piece != piece[self.port_offsets[net]]])

    @property
    def kernel_arguments(self) -> tuple[Any, ...]:
        offsets = self.port_offsets, self.pair_offsets, self.pole_offsets, self.residue_offsets
        return *offsets, self.conductances, self.capacitances, self.poles, self.residues

    def terms(self, net: int) -> tuple[Array, Array, Array, Array]:
        """G and C of one net, its time constants, and for each of those a row of capacitances to the ports.

        Each mode is then a node with one siemens to ground, and with its time constant in farads.
        """
        ports, pairs = int(self.port_counts[net]), slice(*self.pair_offsets[net : net + 2])
        taus = -1 / self.poles[slice(*self.pole_offsets[net : net + 2])]
        residues = self.residues[slice(*self.residue_offsets[net : net + 2])].reshape(len(taus), ports)
        G, C = self.conductances[pairs].reshape(ports, ports), self.capacitances[pairs].reshape(ports, ports)
        return G, C, taus, residues * taus[:, None] ** 1.5

    def block(self, net: int) -> Block:
        """One net in passive form. Its states are the ports' currents, their voltages, and the modes."""
        G, C, taus, couplings = self.terms(net)
        ports, order = np.arange(len(G)), 2 * len(G) + len(taus)
        volts, modes = slice(len(G), 2 * len(G)), np.arange(2 * len(G), order)
        E, A, B = np.zeros((order, order)), np.zeros((order, order)), np.eye(order, len(G))
        E[volts, volts], E[modes, modes] = C, taus
        E[volts.stop :, volts], E[volts, volts.stop :] = couplings, couplings.T
        A[volts, volts], A[modes, modes] = -G, -1.0
        A[ports, ports + len(G)], A[ports + len(G), ports] = -1.0, 1.0
        return Block(E, A, B, B.T, np.zeros(G.shape), ports, ports)


class GrowingModels:
    """Models to which more are appended. The arrays grow in place, so that a million nets are never held twice."""

    def __init__(self) -> None:
        self._bytes = {field.name: bytearray() for field in fields(FlatModels)}

    def append(self, models: FlatModels) -> None:
        for name, held in self._bytes.items():
            held += getattr(models, name).data

    def whole(self) -> FlatModels:
        return FlatModels(
            **{name: np.frombuffer(held, (DTYPES | NETWORK_DTYPES)[name]) for name, held in self._bytes.items()}
        )


def bounded_report(error: float, tol: float, **fields: Any) -> Report:
    """The report of a model whose error is such a bound."""
    return Report(
        method="auto",
        mode="block",
        solver="modes",
        points=(0.0,),
        tol=tol,
        error=error,
        error_method=_PROVED_BOUND,
        converged=True,
        stable=True,
        stability_method="structure",
        passive=True,
        passivity_method="structure",
        **promise_fields("loaded", tol),
        **fields,
    )


def phase_times(seconds: float) -> dict[str, float]:
    """A batch has only one phase."""
    return {"factor": 0.0, "expand": seconds, "confirm": 0.0, "check": 0.0, "total": seconds}


def reduce_flat(nets: NetArrays, top_hz: float, tol: float, threads: int | None = None) -> FlatModels:
    """The arrays are checked, contiguous, and all on one side, where the models stay too."""
    xp, nodes, pins = namespace(nets.node_offsets), _counts(nets.node_offsets), _counts(nets.pin_offsets)
    is_tried = (nodes <= MOST_NODES) & (pins <= nodes)
    is_own = is_tried if xp is np else is_tried & (nodes <= MOST_NODES_ON_A_GPU)
    pair_room, residue_room = (offsets_of(is_tried * pins * size, xp) for size in (pins, nodes - pins))
    totals = _totals(nets.pin_offsets, pair_room, nets.node_offsets, residue_room)
    pin_ports, errors = xp.zeros(totals[0], np.int32), xp.zeros(len(nodes))
    port_counts, pole_counts = xp.zeros(len(nodes), np.int64), xp.zeros(len(nodes), np.int64)
    loose, rooms = (
        [xp.empty(totals[at]) for at in (1, 1, 2, 3)],
        (pair_room, pair_room, nets.node_offsets, residue_room),
    )
    # They are fetched first, so that the host works on them while the device works on the others.
    left = marked(is_tried & ~is_own)
    for_the_host = chosen_nets(nets, left)._moved(to_host) if len(left) else None
    launch(
        "reduce_nets",
        is_own * nodes,
        *(nets.node_offsets, nets.pin_offsets),
        *(nets.resistor_offsets, nets.resistor_nodes, nets.resistances),
        *(nets.capacitor_offsets, nets.capacitor_nodes, nets.capacitances),
        *(np.float64(2 * np.pi * top_hz), np.float64(_SHARE * tol), pair_room, residue_room),
        *(pin_ports, port_counts, pole_counts, errors, *loose),
        threads=threads,
    )
    if for_the_host:
        found = reduce_flat(replace(for_the_host, drivers=np.zeros(len(left), np.int32)), top_hz, tol).moved(xp.asarray)
        port_counts[left], pole_counts[left], errors[left] = found.port_counts, found.pole_counts, found.errors
        pin_ports[items_of(nets.pin_offsets[left], found.pin_counts)] = found.pin_ports
        terms = found.conductances, found.capacitances, found.poles, found.residues
        for room, values, count, own in zip(
            rooms, loose, _term_counts(found.port_counts, found.pole_counts), terms, strict=True
        ):
            values[items_of(room[left], count)] = own
    pole_counts, packed = pole_counts * (port_counts > 0), []
    for room, values, count in zip(rooms, loose, _term_counts(port_counts, pole_counts), strict=True):
        offsets = offsets_of(count, xp)
        packed.append(xp.empty(_totals(offsets)[0]))
        launch("pack_nets", xp.minimum(count, 1), room, values, offsets, packed[-1], threads=threads)
    arrays = nodes, pins, port_counts, pole_counts, nets.drivers, pin_ports, errors, *packed
    return FlatModels.without_networks(**dict(zip(DTYPES, arrays, strict=True)))


def _term_counts(ports: Any, poles: Any) -> tuple[Any, ...]:
    """How many conductances, capacitances, poles and residues each net has."""
    return ports**2, ports**2, poles, poles * ports


def _counts(offsets: Any) -> Any:
    return offsets[1:] - offsets[:-1]


def _totals(*offsets: Any) -> list[int]:
    return to_host(namespace(offsets[0]).concatenate([each[-1:] for each in offsets])).tolist()


def admittances(models: FlatModels, hz: Array) -> Any:
    """(frequencies, pairs of ports), where each net has its matrix by rows."""
    xp, (pairs,) = namespace(models.errors), _totals(models.pair_offsets)
    out = xp.empty((len(hz), 2 * pairs))
    sizes = np.int32(len(hz)), np.int64(pairs)
    is_asked = xp.minimum(models.port_counts, 1)
    launch("respond_nets", is_asked, *models.kernel_arguments, xp.asarray(2 * np.pi * hz), *sizes, out)
    return out.view(complex)


def timing(
    models: FlatModels,
    drivers: Any,
    ohms: Any,
    slews: Any,
    loads: Any,
    thresholds: tuple[float, float],
    is_skipped: Any = None,
) -> tuple[Any, Any]:
    """Each pin's delay and slew. They are NaN where no resistor leads from the driver to the pin."""
    xp, pins = namespace(models.errors), (models.pin_offsets, models.pin_ports, drivers)
    found = xp.zeros(len(loads)) + np.nan, xp.zeros(len(loads)) + np.nan
    sizes = 2 * models.port_counts + models.pole_counts
    sizes = sizes if is_skipped is None else sizes * ~is_skipped
    launch(
        "time_nets", sizes, *models.kernel_arguments, *pins, ohms, slews, loads, *map(np.float64, thresholds), *found
    )
    return found
