"""From a circuit and its ports to a descriptor system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.kept_sources import KeptSource, load_groups, require_known
from ekmor_gpu._circuit.lines.ladders import with_ladders
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.descriptor import DescriptorSystem, Supplies
from ekmor_gpu._system.islands import refuse_loaded_islands
from ekmor_gpu._system.matrices import DENSE_SIZE, Matrices
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array


def stamp(
    circuit: Circuit,
    ports: Sequence[Port],
    node_capacitance: tuple[float, float] | None = None,
    seed: int = 0,
    keep_sources: bool = False,
) -> DescriptorSystem:
    """With `keep_sources`, the circuit's waveforms become further inputs, which follow the ports."""
    pins = len(ports)
    if keep_sources:
        loads, shapes, amperes = load_groups(circuit)
        circuit, supply_ports, kept = _without_waveforms(circuit, ports)
        ports = [*ports, *supply_ports]
    driven = np.array([port.drive == "voltage" for port in ports])
    equations = Equations(circuit, [port for port in ports if port.drive == "voltage"], ports)
    E, A = equations.matrices()
    plus, minus = np.array([(port.plus, port.minus) for port in ports]).T
    plus[driven], minus[driven] = equations.port_branches, 0
    B, notes = equations.incidence(plus, minus), circuit.notes + equations.notes
    names, drives = [port.name for port in ports], [port.drive for port in ports]
    if keep_sources:
        ends = circuit.elements[loads]
        patterns = sp.csc_array(sp.csr_array(equations.incidence(ends["b"], ends["a"])) @ amperes)
        sizes = abs(patterns).sum(axis=0)
        reaching = np.flatnonzero(sizes)
        patterns = patterns[:, reaching] @ sp.diags_array(1 / sizes[reaching]) if len(reaching) else patterns[:, :0]
        B = sp.hstack([sp.csr_array(B), patterns], format="csr")
        kept += [KeptSource(shapes[at], float(sizes[at])) for at in reaching]
        names, drives = (
            [*names, *(f"loads#{at + 1}" for at in range(len(reaching)))],
            drives + ["current"] * len(reaching),
        )
        notes.append(f"The circuit's own sources are {counted(len(kept), 'further input')}, after the {pins:,} ports.")
    if node_capacitance is not None:
        E = E + sp.diags_array(_random_capacitance(equations, node_capacitance, seed))
        notes.append(f"Each node got a random {node_capacitance[0]:g} to {node_capacitance[1]:g} F (seed {seed}).")
    if max(B.shape) <= DENSE_SIZE:
        matrices = Matrices(dense(E), dense(A), dense(B), dense(B).T, np.zeros((len(names),) * 2))
    else:
        matrices = Matrices(E, A, B, B.T, sp.csr_array((len(names),) * 2)).to_sparse()
    system = DescriptorSystem._trusted(matrices, names, names, drives, circuit.band)
    system._kept_sources = kept if keep_sources else []
    system.notes = tuple(notes)
    if any(port.twins for port in ports):
        port_of = {pin: port.name for port in ports for pin in (port.name, *port.twins)}
        system._pins = [(pin, port_of[pin]) for pin, _ in circuit.pins if pin in port_of]
    if of_kind(circuit.elements, "vi").any():
        offsets = np.r_[equations.offset[plus] - equations.offset[minus], np.zeros(len(names) - len(ports))]
        supplies = Supplies(equations.forcing(), offsets)
        system._supplies = supplies if supplies.forcing.any() or supplies.offset.any() else None
    return system


def _without_waveforms(circuit: Circuit, ports: Sequence[Port]) -> tuple[Circuit, list[Port], list[KeptSource]]:
    """The circuit without its loads' currents, and a port in the place of each voltage source that varies."""
    elements, taken = circuit.elements.copy(), {port.source for port in ports}
    elements["value"][of_kind(elements, "i")] = 0
    supply_ports, kept = [], []
    for index in sorted(set(np.flatnonzero(of_kind(elements, "v") & (elements["c"] >= 0)).tolist()) - taken):
        source = elements[index]
        waveform = circuit.waveforms[source["c"]]
        require_known(waveform.shape, circuit, index)
        name = circuit.labels.name(source["label"])
        supply_ports.append(Port(name, int(source["a"]), int(source["b"]), "voltage", index))
        kept.append(KeptSource(waveform.shape, waveform.scale, waveform.offset))
    return replace(circuit, elements=elements), supply_ports, kept


def _random_capacitance(equations: Equations, limits: tuple[float, float], seed: int) -> Array:
    try:
        low, high = map(float, limits)
        farads = np.random.default_rng(seed).uniform(low, high, equations.size)
    except (TypeError, ValueError, OverflowError):
        low = -1.0
    if not low >= 0:
        raise EkmorError("node capacitance needs two values in farads, 0 <= low <= high, and a seed of 0 or more.")
    farads[equations.node_unknowns :] = 0
    return farads


def node_voltages(circuit: Circuit) -> Array:
    """At the DC operating point, for every entry of the name table."""
    circuit = with_ladders(circuit, 0.0, DEFAULT_TOL)
    refuse_loaded_islands(circuit)
    equations = Equations(circuit)
    x = steady_state(equations.matrices()[1], equations.forcing())
    return (np.append(x, 0.0)[equations.unknown] + equations.offset)[: len(circuit.nodes)]
