"""From a circuit and its ports to a descriptor system, for these values of its elements and for any others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.kept_sources import CONSTANT, KeptSource, load_groups, require_known
from ekmor_gpu._circuit.lines.ladders import with_ladders
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._circuit.values import with_values
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.descriptor import DescriptorSystem, Supplies
from ekmor_gpu._system.matrices import DENSE_SIZE, Matrices
from ekmor_gpu._system.merged_loads import merged
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.origin import Origin
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class StampMap:
    """It holds all that turns the elements' values into a system. E and A are sums of `Equations`' stamps.

    Once it has made a system, it knows the topology, and new values only fill the same stamps again.
    """

    circuit: Circuit
    ports: Sequence[Port]
    origin: Origin
    node_capacitance: tuple[float, float] | None = None
    seed: int = 0
    keep_sources: bool = False  # the circuit's waveforms become further inputs, which follow the ports
    ladders: tuple[float, float] = (0.0, DEFAULT_TOL)  # up to which frequency its lines hold, and how closely
    topology: Equations | None = None

    def with_values(self, values: dict[str, float], scale: dict[str, float]) -> "StampMap":
        return replace(
            self, circuit=with_values(self.circuit, values, scale), origin=self.origin.changed(values, scale)
        )

    def with_ladders(self, hz: float, tol: float) -> "StampMap":
        return replace(self, ladders=(hz, tol), topology=None)

    def equations(self) -> Equations:
        """The stamps of E and A. The rows of the circuit's elements keep their numbers in them."""
        return self._equations(with_ladders(self.circuit, *self.ladders))[0]

    def _equations(self, circuit: Circuit) -> tuple[Equations, list[Port], list[KeptSource]]:
        ports, kept = list(self.ports), list[KeptSource]()
        if self.keep_sources:
            circuit, supply_ports, kept = _without_waveforms(circuit, ports)
            ports += supply_ports
        if self.topology:
            equations = self.topology.with_values_of(circuit)
        else:
            equations = Equations(circuit, [port for port in ports if port.drive == "voltage"], ports)
        if self.node_capacitance is not None:
            equations.add_capacitance(_random_capacitance(equations, self.node_capacitance, self.seed))
        return equations, ports, kept

    def system(self) -> DescriptorSystem:
        circuit = with_ladders(self.circuit, *self.ladders)
        equations, ports, kept = self._equations(circuit)
        E, A = equations.matrices()
        is_driven = np.array([port.drive == "voltage" for port in ports])
        plus, minus = np.array([(port.plus, port.minus) for port in ports]).T
        plus[is_driven], minus[is_driven] = equations.port_branches, 0
        B, notes = equations.incidence(plus, minus), circuit.notes + equations.notes
        names, drives = [port.name for port in ports], [port.drive for port in ports]
        merge_error = 0.0
        if self.keep_sources:
            patterns, loads, merge_error = _load_inputs(circuit, equations, (E, A, B[:, : len(self.ports)]), notes)
            B = sp.hstack([sp.csr_array(B), patterns], format="csr")
            kept += loads
            names += [f"loads#{at + 1}" for at in range(len(loads))]
            drives += ["current"] * len(loads)
            further = counted(len(kept), "further input")
            notes.append(f"The circuit's own sources are {further}, after the {len(self.ports):,} ports.")
        if self.node_capacitance is not None:
            notes.append(
                "Each node got a random {:g} to {:g} F (seed {}).".format(*map(float, self.node_capacitance), self.seed)
            )
        if max(B.shape) <= DENSE_SIZE:
            matrices = Matrices(dense(E), dense(A), dense(B), dense(B).T, np.zeros((len(names),) * 2))
        else:
            matrices = Matrices(E, A, B, B.T, sp.csr_array((len(names),) * 2)).to_sparse()
        offsets = np.r_[equations.offset[plus] - equations.offset[minus], np.zeros(len(names) - len(ports))]
        forcing = equations.forcing() if of_kind(circuit.elements, "vi").any() else np.zeros(0)
        supplies = Supplies(forcing, offsets) if forcing.any() or offsets.any() else None
        origin = replace(
            self.origin, pins=_shared_pins(circuit, ports), kept_sources=tuple(kept), merge_error=merge_error
        )
        known = replace(self, topology=equations.topology())
        return DescriptorSystem._trusted(matrices, names, names, drives, circuit.band, notes, origin, supplies, known)


def _shared_pins(circuit: Circuit, ports: Sequence[Port]) -> tuple[tuple[str, str], ...]:
    if not any(port.twins for port in ports):
        return ()
    port_of = {pin: port.name for port in ports for pin in (port.name, *port.twins)}
    return tuple((pin, port_of[pin]) for pin, _ in circuit.pins if pin in port_of)


def _load_inputs(
    circuit: Circuit, equations: Equations, pins: tuple[Sparse, Sparse, Sparse], notes: list[str]
) -> tuple[Sparse, list[KeptSource], float]:
    """A column of B for each waveform of the loads that reaches the circuit, its source, and the error of merging.

    `pins` are E, A and the ports' own B.
    """
    loads, shapes, amperes = load_groups(circuit)
    ends, (E, A, B), error = circuit.elements[loads], pins, 0.0
    patterns = sp.csc_array(sp.csr_array(equations.incidence(ends["b"], ends["a"])) @ amperes)
    to_pins = Matrices(E, A, patterns, B.T, sp.csr_array((B.shape[1], len(shapes))))
    if few := merged(to_pins, shapes, circuit.transient):
        assert circuit.transient
        notes.append(
            f"{len(shapes) - 1:,} waveforms were merged into {len(few.shapes)}, which hold up to"
            f" {circuit.transient.stop:g} s, within {few.error:.1e} of each pin's swing."
        )
        patterns, shapes, error = patterns @ sp.csc_array(few.mix), [CONSTANT, *few.shapes], few.error
    sizes = abs(patterns).sum(axis=0)
    reaching = np.flatnonzero(sizes)
    patterns = patterns[:, reaching] @ sp.diags_array(1 / sizes[reaching]) if len(reaching) else patterns[:, :0]
    return patterns, [KeptSource(shapes[at], float(sizes[at])) for at in reaching], error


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
