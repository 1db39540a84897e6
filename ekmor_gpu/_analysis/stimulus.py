"""A netlist as a system from its sources' waveforms to its printed nodes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.ports import NodeFinder, Port
from ekmor_gpu._circuit.waveforms import Shape, initial_value
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._linalg.sparse import assemble
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._types import Array

_SHAPES = ("pulse", "pwl", "sin", "exp")


@dataclass(frozen=True)
class Stimulus:
    """Input k is shape k less its value at time zero. The last input is the constant 1 of the operating point."""

    matrices: Matrices
    shapes: list[Shape]
    offset: Array  # of the outputs
    has_voltage_inputs: bool
    at_rest: Circuit  # with each source at its value at time zero


def printed_nodes(circuit: Circuit, nodes: Sequence[str] | None, notes: list[str]) -> list[Port]:
    finder, probes, skipped = NodeFinder(circuit), [], []
    for word in circuit.printed if nodes is None else nodes:
        voltage = re.fullmatch(r"(?i)v\((.*)\)", word)
        if not voltage and nodes is None and "(" in word:
            skipped.append(word)
            continue
        inside = voltage[1] if voltage else word
        names = [inside] if finder.find(inside) >= 0 else [name.strip() for name in inside.split(",", 1)]
        plus, minus = [*(finder.require(name, "printed node") for name in names), 0][:2]
        probes.append(Port(f"v({','.join(names)})", plus, minus))
    if not probes:
        raise EkmorError(f"{circuit.files[0]} prints no node voltage. Add `.print tran v(node)`, or give --nodes.")
    if skipped:
        notes.append(f"Only node voltages are simulated. Left out: {listed(skipped)}.")
    return probes


def stimulus_of(circuit: Circuit, probes: Sequence[Port]) -> Stimulus:
    elements = circuit.elements.copy()
    varying = np.flatnonzero(of_kind(elements, "vi") & (elements["c"] >= 0))
    waveforms = [circuit.waveforms[index] for index in elements["c"][varying].tolist()]
    # Loads that differ only in size are one input.
    shapes: dict[Shape, int] = {}
    for index, waveform in zip(varying.tolist(), waveforms, strict=True):
        if waveform.shape.kind not in _SHAPES:
            raise EkmorError(
                f"{circuit.where(index)}: a {waveform.shape.kind.upper()} source cannot be simulated. Write it as PWL."
            )
        shapes.setdefault(waveform.shape, len(shapes))
    elements["value"][varying] = [initial_value(waveform) for waveform in waveforms]
    at_rest, sources = replace(circuit, elements=elements), elements[varying]
    is_voltage = sources["kind"] == ord("v")
    driven = [
        Port(circuit.labels.name(source["label"]), int(source["a"]), int(source["b"]), "voltage", int(index))
        for index, source in zip(varying[is_voltage], sources[is_voltage], strict=True)
    ]
    equations = Equations(at_rest, driven)
    into, out_of = sources["b"].copy(), sources["a"].copy()
    into[is_voltage], out_of[is_voltage] = equations.port_branches, 0
    each = sp.csr_array(equations.incidence(into, out_of))
    columns = np.array([shapes[waveform.shape] for waveform in waveforms], int)
    scales = np.array([waveform.scale for waveform in waveforms], float)
    grouped = each @ assemble(np.arange(len(varying)), columns, scales, (len(varying), len(shapes)))
    constant = equations.forcing() + each @ (sources["value"] * is_voltage)
    plus, minus = np.array([(probe.plus, probe.minus) for probe in probes]).T
    B, D = sp.hstack([grouped, sp.csr_array(constant[:, None])]), sp.csr_array((len(probes), len(shapes) + 1))
    matrices = Matrices(*equations.matrices(), B, equations.incidence(plus, minus).T, D).to_sparse()
    return Stimulus(matrices, list(shapes), equations.offset[plus] - equations.offset[minus], bool(driven), at_rest)
