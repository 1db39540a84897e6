"""From a circuit and its ports to a descriptor system."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.descriptor import DescriptorSystem, Supplies
from ekmor_gpu._system.matrices import DENSE_SIZE, Matrices
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array


def stamp(
    circuit: Circuit, ports: Sequence[Port], node_capacitance: tuple[float, float] | None = None, seed: int = 0
) -> DescriptorSystem:
    driven = np.array([port.drive == "voltage" for port in ports])
    equations = Equations(circuit, [port for port in ports if port.drive == "voltage"], ports)
    E, A = equations.matrices()
    plus, minus = np.array([(port.plus, port.minus) for port in ports]).T
    plus[driven], minus[driven] = equations.port_branches, 0
    B, notes = equations.incidence(plus, minus), circuit.notes + equations.notes
    if node_capacitance is not None:
        E = E + sp.diags_array(_random_capacitance(equations, node_capacitance, seed))
        notes.append(f"Each node got a random {node_capacitance[0]:g} to {node_capacitance[1]:g} F (seed {seed}).")
    if max(B.shape) <= DENSE_SIZE:
        matrices = Matrices(dense(E), A, B, B.T, np.zeros((len(ports),) * 2))
    else:
        matrices = Matrices(E, A, B, B.T, sp.csr_array((len(ports),) * 2)).to_sparse()
    names = [port.name for port in ports]
    system = DescriptorSystem._trusted(matrices, names, names, [port.drive for port in ports], circuit.band)
    system.notes = tuple(notes)
    if any(port.twins for port in ports):
        port_of = {pin: port.name for port in ports for pin in (port.name, *port.twins)}
        system._pins = [(pin, port_of[pin]) for pin, _ in circuit.pins if pin in port_of]
    if of_kind(circuit.elements, "vi").any():
        supplies = Supplies(equations.forcing(), equations.offset[plus] - equations.offset[minus])
        system._supplies = supplies if supplies.forcing.any() or supplies.offset.any() else None
    return system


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
    equations = Equations(circuit)
    x = steady_state(equations.matrices()[1], equations.forcing())
    return (np.append(x, 0.0)[equations.unknown] + equations.offset)[: len(circuit.nodes)]
