"""Where a transient run starts, if not at the plain operating point.

With uic, each capacitor and inductor has its IC=, or else what .ic gives its nodes, or else zero. Without, it is
the operating point with those values held.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics
from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.ports import NodeFinder
from ekmor_gpu._circuit.shorts import root_of
from ekmor_gpu._errors import listed
from ekmor_gpu._linalg.sparse import assemble, edge_components
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Sparse

Held = tuple[int, int, float]  # two nodes, and the volts between them
# Of the printed step: an instant, in which only capacitors and inductors keep their values.
_INSTANT = 1e-9


@dataclass(frozen=True)
class Start:
    """x = reference + z, where E z' = A z + step. The lines' own unknowns, which come last, start at rest."""

    reference: Array
    step: Array
    at_zero: Array  # x just after time zero

    def applied_to(self, dynamics: Dynamics) -> Dynamics:
        """The step is the last input before the waves."""
        own, rows = dynamics.matrices, np.arange(len(self.step))
        column = np.full(len(rows), own.B.shape[1] - len(dynamics.delays) - 1)
        B = own.B + assemble(rows, column, self.step, own.B.shape)
        charges = own.E @ (_padded(self.at_zero, own.size) - _padded(self.reference, own.size))
        return replace(dynamics, matrices=replace(own, B=B), charges=charges)


def has_initial_conditions(circuit: Circuit) -> bool:
    initial = circuit.initial
    return bool(initial.skips_dc or initial.holds_values or initial.named or initial.numbered)


def start_of(
    circuit: Circuit,
    equations: Equations,
    dynamics: Dynamics,
    static: tuple[Sparse, Array],
    step: float,
    notes: list[str],
) -> Start:
    """`static` is A and the forcing at DC. It and `dynamics` may have further unknowns, for lines."""
    initial, finder, role, size = circuit.initial, NodeFinder(circuit), "node of .ic", equations.size
    nodes = initial.numbered + [(finder.require(a, role), finder.require(b, role), v) for a, b, v in initial.named]
    A, forcing = static[0], static[1][:, 0]
    if not initial.skips_dc:
        x = _held_operating_point(circuit, equations, A, forcing, nodes, notes)
        return Start(x[:size], (A @ x + forcing)[:size], x[:size])
    stepped = dynamics.matrices
    E, A, instant = stepped.E, stepped.A, _INSTANT * step
    charges, own = _padded(_charges(circuit, equations, E[:size, :size], nodes), stepped.size), forcing[:size]
    # What supplies at the ends of lines add stands in the step's column already.
    forcing = _padded(own, stepped.size) + stepped.B[:, [-1 - len(dynamics.delays)]].toarray()[:, 0]
    # The first instant shares out the charges that sources contradict, and the second sees the currents after that.
    x = steady_state(A - E / instant, forcing + charges / instant)
    return Start(0 * own, own, x + steady_state(A - E / instant, A @ x + forcing))


def _padded(values: Array, size: int) -> Array:
    return np.pad(values, (0, size - len(values)))


def _own_values(circuit: Circuit, kind: str) -> tuple[Array, Array]:
    """The elements of this kind that have an IC=, and those values."""
    indices = np.flatnonzero(of_kind(circuit.elements, kind) & (circuit.elements["c"] >= 0))
    return indices, np.array(circuit.initial.values)[circuit.elements["c"][indices]]


def _charges(circuit: Circuit, equations: Equations, E: Sparse, nodes: list[Held]) -> Array:
    """And the inductors' fluxes."""
    elements, volts = circuit.elements, np.zeros(len(circuit.nodes))
    for plus, minus, value in nodes:
        volts[plus] = volts[minus] + value
    across = volts[elements["a"]] - volts[elements["b"]]
    indices, values = _own_values(circuit, "c")
    across[indices] = values
    is_capacitor = of_kind(elements, "c")
    a, b, farads = (elements[name][is_capacitor] for name in ("a", "b", "value"))
    charges = equations.incidence(a, b) @ (farads * (across[is_capacitor] - equations.offset[a] + equations.offset[b]))
    indices, amperes = _own_values(circuit, "l")
    return charges + E @ (equations.incidence(equations.currents()[0][indices], 0 * indices) @ amperes)


def _held_operating_point(
    circuit: Circuit, equations: Equations, A: Sparse, forcing: Array, nodes: list[Held], notes: list[str]
) -> Array:
    elements, coils, amperes = circuit.elements, np.zeros(0, int), np.zeros(0)
    if circuit.initial.holds_values:
        indices, volts = _own_values(circuit, "c")
        nodes = [*zip(elements["a"][indices].tolist(), elements["b"][indices].tolist(), volts, strict=True), *nodes]
        coils, amperes = _own_values(circuit, "l")
    held = _still_free(circuit, nodes, coils, notes)
    held += [(branch, 0, value) for branch, value in zip(equations.currents()[0][coils], amperes, strict=True)]
    if not held:
        return steady_state(A, forcing)
    plus, minus, values = map(np.array, zip(*held, strict=True))
    holding = sp.csr_array(equations.incidence(plus, minus))
    holding.resize(A.shape[0], len(held))
    bordered = sp.block_array([[A, holding], [-holding.T, None]], format="csr")
    targets = values - equations.offset[plus] + equations.offset[minus]
    return steady_state(bordered, np.r_[forcing, targets])[: len(forcing)]


def _still_free(circuit: Circuit, nodes: list[Held], held_coils: Array, notes: list[str]) -> list[Held]:
    """Those voltages that neither sources, inductors nor later values fix already."""
    elements = circuit.elements
    is_fixing = of_kind(elements, "vlhe") | (of_kind(elements, "r") & (elements["value"] == 0))
    is_fixing[held_coils] = False
    group = edge_components(len(circuit.nodes), elements["a"][is_fixing], elements["b"][is_fixing])
    above, free, fixed = dict[int, int](), [], []
    for plus, minus, volts in reversed(nodes):
        one, other = sorted(root_of(above, int(group[node])) for node in (plus, minus))
        if one == other:
            fixed.append(circuit.nodes.name(plus))
        else:
            above[other] = one
            free.append((plus, minus, volts))
    if fixed:
        notes.append(f"Initial voltages of no effect, since something else sets them at DC: {listed(fixed)}.")
    return free
