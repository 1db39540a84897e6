"""A netlist as a system from its sources' waveforms to what it prints."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.initial import has_initial_conditions, start_of
from ekmor_gpu._analysis.transient.inputs import Inputs, inputs_of
from ekmor_gpu._analysis.transient.lines.choice import with_short_lines_as_ladders
from ekmor_gpu._analysis.transient.lines.ends import LineEnds, with_open_ends
from ekmor_gpu._analysis.transient.probes import Probes
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics
from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit, Transient, of_kind
from ekmor_gpu._circuit.kept_sources import require_known
from ekmor_gpu._circuit.lines.ladders import with_ladders
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._circuit.waveforms import MAX_MODULATION_INDEX, Shape, initial_value
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._system.islands import refuse_loaded_islands
from ekmor_gpu._system.matrices import Matrices, Part
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Stimulus:
    """Input k is shape k less its value at time zero. One more is the step that initial conditions leave to settle."""

    dynamics: Dynamics
    inputs: Inputs
    offset: Array  # of the outputs
    unloaded_offset: Array
    resting: Array  # (unknowns, 2): the forcing whose operating point adds to those two offsets
    has_branch_ports: bool  # inputs that are voltages, or outputs that are currents
    first_row: Array | None  # the outputs at time zero, if there are initial conditions
    exact_lines: tuple[Matrices, LineEnds] | None  # the circuit without its lines, and their ends

    def of_part(self, part: Part) -> tuple[Dynamics, Inputs, Array]:
        """With only the inputs that move it. The last are the numbers of its outputs."""
        whole, unknowns, outputs = self.dynamics, part.unknowns, part.inputs
        if len(whole.delays):
            return whole, self.inputs, outputs
        own = whole.matrices if len(unknowns) == whole.matrices.size else whole.matrices.restricted(unknowns)
        D = own.D[outputs]
        moving = np.flatnonzero(self.inputs.moves() & (abs(own.B).sum(axis=0) + abs(D).sum(axis=0) > 0))
        matrices = Matrices(own.E, own.A, own.B[:, moving], own.L[outputs], D[:, moving]).to_sparse()
        kinds = whole.unknown_is_current[unknowns], whole.output_is_current[outputs]
        dynamics = Dynamics(matrices, whole.units[unknowns], *kinds, whole.charges[unknowns])
        return dynamics, self.inputs.of_columns(moving), outputs


def stimulus_of(circuit: Circuit, probes: Probes, window: Transient, notes: list[str]) -> Stimulus:
    sources = _Sources(circuit, window)
    inputs, circuit = inputs_of(sources.shapes, window, has_initial_conditions(circuit)), sources.at_rest
    needs_dc = not circuit.initial.skips_dc and not circuit.initial.named
    refuse_loaded_islands(with_ladders(circuit, 0.0, DEFAULT_TOL), needs_dc)
    stamped = exact = _Stamped(circuit, sources, probes)
    if (laddered := with_short_lines_as_ladders(circuit, inputs.band)) is not circuit:
        stamped = _Stamped(laddered, sources, probes)
        notes += laddered.notes[len(circuit.notes) :]
    matrices, ends, size = stamped.matrices, stamped.ends, stamped.matrices.size
    static = ends.at_dc(matrices.A, stamped.forcing) if ends else (matrices.A, stamped.forcing)
    offsets, resting, first_row, charges = stamped.offsets, stamped.forcing, None, np.zeros(size)
    is_current = np.arange(size) >= stamped.equations.node_unknowns
    dynamics = Dynamics(matrices, np.ones(size), is_current, probes.is_current, charges)
    if ends:
        dynamics = ends.joined_to(dynamics, inputs.band, from_rest=circuit.initial.skips_dc)
    if has_initial_conditions(circuit):
        start = start_of(stamped.circuit, stamped.equations, dynamics, static, window.step, notes)
        first_row = offsets[:, 0] + matrices.L @ start.at_zero[:size]
        offsets, dynamics = offsets[:, [0, 0]] + (matrices.L @ start.reference)[:, None], start.applied_to(dynamics)
    elif ends:
        offsets = offsets + matrices.L @ steady_state(*static)[:size]
    if ends or first_row is not None:
        resting = np.zeros((dynamics.matrices.size, 2))
    has_branch_ports = bool(sources.driven or len(probes.currents[0]))
    lines = (exact.matrices, exact.ends) if exact.ends else None
    return Stimulus(dynamics, inputs, offsets[:, 0], offsets[:, 1], resting, has_branch_ports, first_row, lines)


class _Sources:
    """The sources that vary. Those that differ only in size share a shape, and so an input."""

    def __init__(self, circuit: Circuit, window: Transient) -> None:
        elements = circuit.elements.copy()
        self.rows = rows = np.flatnonzero(of_kind(elements, "vi") & (elements["c"] >= 0))
        waveforms = [circuit.waveforms[index] for index in elements["c"][rows].tolist()]
        shapes: dict[Shape, int] = {}
        columns = np.array([shapes.setdefault(waveform.shape, len(shapes)) for waveform in waveforms], int)
        for shape, first in zip(shapes, np.unique(columns, return_index=True)[1], strict=True):
            _require_known(shape, circuit, rows[first])
        elements["value"][rows] = [initial_value(waveform, window.step, window.stop) for waveform in waveforms]
        self.shapes, self.at_rest = list(shapes), replace(circuit, elements=elements)
        # From the inputs to each element's own value.
        self.scales = assemble(
            rows, columns, np.array([w.scale for w in waveforms], float), (len(elements), len(shapes) + 1)
        )
        self.is_voltage = elements["kind"][rows] == ord("v")
        self.driven = [
            Port(
                circuit.labels.name(elements["label"][row]),
                int(elements["a"][row]),
                int(elements["b"][row]),
                "voltage",
                row,
            )
            for row in rows[self.is_voltage].tolist()
        ]


class _Stamped:
    """A circuit's matrices with its lines' ends open. The pairs of columns are with and without the current sources."""

    def __init__(self, circuit: Circuit, sources: _Sources, probes: Probes) -> None:
        self.circuit, elements = circuit, circuit.elements
        self.equations = equations = Equations(
            with_open_ends(circuit), sources.driven, measured=probes.currents[1].tolist()
        )
        self.ends = LineEnds.of(circuit, equations) if circuit.lines else None
        varying, loads = elements[sources.rows], elements[of_kind(elements, "i")]
        into, out_of = varying["b"].copy(), varying["a"].copy()
        into[sources.is_voltage], out_of[sources.is_voltage] = equations.port_branches, 0
        each = sp.csr_array(equations.incidence(into, out_of))
        forcing = equations.forcing() + each @ (varying["value"] * sources.is_voltage)
        self.forcing = np.c_[forcing, forcing - equations.incidence(loads["b"], loads["a"]) @ loads["value"]]
        L, D, offset = _outputs(circuit, equations, probes, sources.scales)
        self.offsets = np.c_[offset, offset]
        self.matrices = Matrices(*equations.matrices(), each @ sources.scales[sources.rows], L, D).to_sparse()


def _require_known(shape: Shape, circuit: Circuit, index: int) -> None:
    require_known(shape, circuit, index)
    if shape.kind == "sffm" and abs((*shape.values, 0, 0)[1]) > MAX_MODULATION_INDEX:
        raise EkmorError(f"{circuit.where(index)}: SFFM's modulation index is limited to {MAX_MODULATION_INDEX}.")


def _outputs(circuit: Circuit, equations: Equations, probes: Probes, scales: Sparse) -> tuple[Sparse, Sparse, Array]:
    """L, D, and what is constant. A current source's current is no unknown, but its own value."""
    elements, (terminal, sign), count = circuit.elements[: scales.shape[0]], equations.currents(), len(probes.names)
    of_current, element, current_gains = probes.currents
    as_voltages = of_current, terminal[element], 0 * element, current_gains * sign[element]
    rows, plus, minus, gains = (np.r_[pair] for pair in zip(probes.voltages, as_voltages, strict=True))
    weights = assemble(rows, np.arange(len(rows)), gains, (count, len(rows)))
    is_load = elements["kind"][element] == ord("i")
    of_loads = assemble(of_current[is_load], element[is_load], current_gains[is_load], (count, len(elements)))
    offset = weights @ (equations.offset[plus] - equations.offset[minus]) + of_loads @ elements["value"]
    return weights @ sp.csr_array(equations.incidence(plus, minus)).T, of_loads @ scales, offset + probes.constants
