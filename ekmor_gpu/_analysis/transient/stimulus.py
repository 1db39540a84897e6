"""A netlist as a system from its sources' waveforms to what it prints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.initial import Start, start_of
from ekmor_gpu._analysis.transient.probes import Probe
from ekmor_gpu._circuit.circuit import Circuit, Transient, of_kind
from ekmor_gpu._circuit.kept_sources import require_known
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._circuit.waveforms import MAX_MODULATION_INDEX, Shape, initial_value
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._system.islands import refuse_loaded_islands
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Stimulus:
    """Input k is shape k less its value at time zero. Two more follow.

    The first is the constant 1 of the operating point, or after initial conditions a step. The second is an
    impulse, which brings their charges.
    """

    matrices: Matrices
    shapes: list[Shape]
    offset: Array  # of the outputs
    has_branch_ports: bool  # inputs that are voltages, or outputs that are currents
    first_row: Array | None  # the outputs at time zero, if there are initial conditions


def stimulus_of(circuit: Circuit, probes: Sequence[Probe] | Array, window: Transient, notes: list[str]) -> Stimulus:
    """The outputs are the probes, or the voltages of an array of nodes."""
    elements = circuit.elements.copy()
    varying = np.flatnonzero(of_kind(elements, "vi") & (elements["c"] >= 0))
    waveforms = [circuit.waveforms[index] for index in elements["c"][varying].tolist()]
    # Loads that differ only in size are one input.
    shapes: dict[Shape, int] = {}
    for index, waveform in zip(varying.tolist(), waveforms, strict=True):
        _require_known(waveform.shape, circuit, index)
        shapes.setdefault(waveform.shape, len(shapes))
    elements["value"][varying] = [initial_value(waveform, window.step, window.stop) for waveform in waveforms]
    columns = np.array([shapes[waveform.shape] for waveform in waveforms], int)
    # From the inputs to each element's own value.
    scales = assemble(varying, columns, np.array([w.scale for w in waveforms], float), (len(elements), len(shapes) + 2))
    at_rest, sources = replace(circuit, elements=elements), elements[varying]
    is_voltage = sources["kind"] == ord("v")
    driven = [
        Port(circuit.labels.name(source["label"]), int(source["a"]), int(source["b"]), "voltage", int(index))
        for index, source in zip(varying[is_voltage], sources[is_voltage], strict=True)
    ]
    refuse_loaded_islands(at_rest, needs_dc=not circuit.initial.skips_dc and not circuit.initial.named)
    measured = [] if isinstance(probes, np.ndarray) else [element for probe in probes for element, _ in probe.currents]
    equations = Equations(at_rest, driven, measured=measured)
    into, out_of = sources["b"].copy(), sources["a"].copy()
    into[is_voltage], out_of[is_voltage] = equations.port_branches, 0
    each, (E, A) = sp.csr_array(equations.incidence(into, out_of)), equations.matrices()
    forcing = equations.forcing() + each @ (sources["value"] * is_voltage)
    if isinstance(probes, np.ndarray):
        L, offset = sp.csr_array(equations.incidence(probes, 0 * probes)).T, equations.offset[probes]
        D = sp.csr_array((len(probes), scales.shape[1]))
    else:
        L, D, offset = _outputs(at_rest, equations, probes, scales)
    start = start_of(at_rest, equations, (E, A), forcing, window.step, notes)
    own = start or Start(0 * forcing, forcing, 0 * forcing, 0 * forcing)
    B = sp.hstack([each @ scales[varying][:, :-2], sp.csr_array(np.column_stack([own.step, own.charges]))])
    first_row = None if start is None else offset + L @ start.at_zero
    matrices = Matrices(E, A, B, L, D).to_sparse()
    return Stimulus(matrices, list(shapes), offset + L @ own.reference, bool(driven or measured), first_row)


def _require_known(shape: Shape, circuit: Circuit, index: int) -> None:
    require_known(shape, circuit, index)
    if shape.kind == "sffm" and abs((*shape.values, 0, 0)[1]) > MAX_MODULATION_INDEX:
        raise EkmorError(f"{circuit.where(index)}: SFFM's modulation index is limited to {MAX_MODULATION_INDEX}.")


def _outputs(
    circuit: Circuit, equations: Equations, probes: Sequence[Probe], scales: Sparse
) -> tuple[Sparse, Sparse, Array]:
    """L, D, and what is constant. A current source's current is no unknown, but its own value."""
    elements, (terminal, sign) = circuit.elements, equations.currents()
    terms = [(row, *voltage) for row, probe in enumerate(probes) for voltage in probe.voltages]
    currents = [(row, *current) for row, probe in enumerate(probes) for current in probe.currents]
    terms += [(row, terminal[element], 0, gain * sign[element]) for row, element, gain in currents]
    rows, plus, minus, gains = map(np.array, zip(*terms, strict=True))
    weights = assemble(rows, np.arange(len(rows)), gains, (len(probes), len(rows)))
    loads = np.array([term for term in currents if elements["kind"][term[1]] == ord("i")]).reshape(-1, 3)
    of_loads = assemble(loads[:, 0].astype(int), loads[:, 1].astype(int), loads[:, 2], (len(probes), len(elements)))
    offset = weights @ (equations.offset[plus] - equations.offset[minus]) + of_loads @ elements["value"]
    L = weights @ sp.csr_array(equations.incidence(plus, minus)).T
    return L, of_loads @ scales, offset + [probe.constant for probe in probes]
