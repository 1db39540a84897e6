"""From a file to a descriptor system."""

import json
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._circuit.groups import with_groups
from ekmor_gpu._circuit.lines.ladders import highest_frequency, with_ladders
from ekmor_gpu._circuit.ports import choose_ports, evenly_spaced
from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._files import PathLike
from ekmor_gpu._readers import matrix_files
from ekmor_gpu._readers.design import Design
from ekmor_gpu._readers.dspf import Dspf, is_dspf
from ekmor_gpu._readers.hints import naming_a_dialect, refuse_touchstone
from ekmor_gpu._readers.matrices import system_matrices
from ekmor_gpu._readers.port_list import read_port_list
from ekmor_gpu._readers.spef.design import Spef
from ekmor_gpu._readers.spef.header import START_BYTES, is_spef
from ekmor_gpu._readers.spef.stream import open_spef
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.dialect import Dialect
from ekmor_gpu._readers.spice.netlist import read_spice
from ekmor_gpu._readers.text import as_text, read_bytes, read_start
from ekmor_gpu._system.descriptor import DEFAULT_BAND, DescriptorSystem
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.stamp import node_voltages, stamp

Source = Circuit | Design | dict[str, Any]


def load(
    path: PathLike,
    ports: Sequence[str | tuple[str, str]] | None = None,
    *,
    ports_file: PathLike | None = None,
    port_count: int | None = None,
    drive: str | None = None,
    subckt: str | None = None,
    nets: Sequence[str] | None = None,
    corner: str | None = None,
    node_capacitance: tuple[float, float] | None = None,
    seed: int = 0,
    dialect: str | None = None,
    keep_sources: bool = False,
) -> DescriptorSystem:
    """Read a SPICE netlist, a DSPF or SPEF file, or matrices.

    ports: nodes, pairs of nodes, or voltage sources; `ports_file` lists them in a file. The default
        is a subcircuit's pins, else the current sources' nodes, else the voltage sources.
    port_count: take this many of those, evenly spaced.
    drive: "current" gives the impedance matrix, and "voltage" the admittance matrix.
    subckt: the subcircuit of a SPICE library to read.
    nets, corner: the nets of a DSPF or SPEF file (default: all), and SPEF's "min", "typ" or "max".
    node_capacitance: add (low, high) farads from each node to ground, drawn with `seed`.
    dialect: "ngspice", "hspice", "xyce" or "ltspice", for what these read differently.
    keep_sources: the circuit's own sources become a few further inputs, which an exported subcircuit drives itself.
    """
    name, nets = os.fspath(path), _as_list("nets", nets)
    choices = ports, ports_file, port_count, drive, nets, node_capacitance, seed

    def read(dialect: str | None) -> DescriptorSystem:
        source = read_source(name, subckt, corner, dialect, nets)
        return build_system(name, source, *choices, subckt, corner, dialect, keep_sources)

    with naming_a_dialect(name, dialect, read):
        return read(dialect)


class OperatingPoint(dict[str, float]):
    notes: tuple[str, ...] = ()


def operating_point(path: PathLike, *, dialect: str | None = None) -> OperatingPoint:
    """The DC voltage of each node of a SPICE netlist, by its name as first written. `.notes` says what was assumed."""
    with hinting_at_dialects(path, dialect):
        circuit = read_netlist(path, dialect)
        volts, used = node_voltages(circuit), np.flatnonzero(circuit.used_nodes()).tolist()
    found = OperatingPoint({circuit.nodes.name(node): float(volts[node]) for node in used})
    found.notes = tuple(circuit.notes)
    return found


def hinting_at_dialects(path: PathLike, dialect: str | None) -> AbstractContextManager[None]:
    """For the work on a netlist that is simulated with its own sources."""
    return naming_a_dialect(
        path, dialect, lambda name: Equations(with_ladders(read_netlist(path, name), 0.0, DEFAULT_TOL))
    )


def read_netlist(path: PathLike, dialect: str | None = None, labelled: str = "vleh") -> Circuit:
    source = _read(os.fspath(path), None, None, dialect, labelled)
    if not isinstance(source, Circuit | Dspf):
        raise EkmorError(f"{path} has no sources to simulate. Give a SPICE netlist.")
    return source if isinstance(source, Circuit) else source.whole


def read_source(
    path: str,
    subckt: str | None = None,
    corner: str | None = None,
    dialect: str | None = None,
    nets: Sequence[str] | None = None,
) -> Source:
    """With `nets`, the result may hold only those."""
    if os.path.isfile(path) and is_spef(read_start(path, START_BYTES)):
        source: Source = Spef(*open_spef(path, corner), only=set(map(str, nets)) if nets else None)
    else:
        source = _read(path, subckt, corner, dialect)
    _refuse_options(path, "SPICE netlists", not isinstance(source, Circuit | Dspf), subckt=subckt, dialect=dialect)
    _refuse_options(path, "SPEF files", not isinstance(source, Spef), corner=corner)
    return source


def _read(path: str, subckt: str | None, corner: str | None, dialect: str | None, labelled: str = "vleh") -> Source:
    if not os.path.isfile(path) and (members := matrix_files.set_members(path)):
        return matrix_files.read_set(members)
    content = read_bytes(path)
    if not matrix_files.is_binary_matrix_file(content, path):
        content = as_text(content, path)
        if is_spef(content):
            return Spef(*open_spef(path, corner, content))
        refuse_touchstone(path, content)
        if matrix_files.is_octave_text(content):
            raise EkmorError(f"{path} is in Octave's text format, which is not read. Save it with `save -v7`.")
        if not matrix_files.is_matrix_market(content):
            deck = Deck(path, content, Dialect(dialect), labelled)
            return Dspf(deck, content, subckt) if is_dspf(content) else read_spice(deck, content, subckt)
    arrays = matrix_files.read_arrays(path, content)
    if len(arrays) == 1 and len(members := matrix_files.set_members(path)) > 1:
        return matrix_files.read_set(members)
    if "" in arrays:
        raise EkmorError(f"{path} is one matrix. A system is a set of files, such as model.A, model.B and model.E.")
    return arrays


def build_system(
    path: str,
    source: Source,
    ports: Any = None,
    ports_file: PathLike | None = None,
    port_count: int | None = None,
    drive: str | None = None,
    nets: Sequence[str] | None = None,
    node_capacitance: tuple[float, float] | None = None,
    seed: int = 0,
    subckt: str | None = None,
    corner: str | None = None,
    dialect: str | None = None,
    keep_sources: bool = False,
) -> DescriptorSystem:
    """`subckt`, `corner` and `dialect` are those that the source was read with."""
    ports, nets = _as_list("ports", ports), _as_list("nets", nets)
    if ports_file is not None:
        ports = (ports or []) + read_port_list(ports_file)
    _refuse_options(path, "DSPF and SPEF files", not isinstance(source, Design), nets=nets)
    if isinstance(source, dict):
        _refuse_options(path, "circuits", True, node_capacitance=node_capacitance, keep_sources=keep_sources or None)
        system = _from_matrices(path, source, ports, port_count, drive)
    else:
        circuit = source.circuit(nets) if isinstance(source, Design) else source
        circuit, chosen = with_groups(circuit, ports) if ports else (circuit, None)
        stamping = choose_ports(circuit, chosen, port_count, drive), node_capacitance, seed, keep_sources
        system = _with_lines(circuit, stamping) if circuit.lines else stamp(circuit, *stamping)
    options = {
        "ports": ports,
        "port_count": port_count,
        "drive": drive,
        "nets": nets,
        "subckt": subckt,
        "corner": corner,
        "dialect": dialect,
        "keep_sources": keep_sources or None,
    }
    options |= {"node_capacitance": node_capacitance, "seed": seed} if node_capacitance is not None else {}
    plain = json.loads(json.dumps(options, default=lambda value: np.asarray(value).tolist()))
    system._load_options = {name: value for name, value in plain.items() if value is not None}
    return system


def _with_lines(circuit: Circuit, stamping: tuple[Any, ...]) -> DescriptorSystem:
    """Its matrices hold as much of the default band as they can. It is stamped again for the band that is asked for."""

    def stamped(hz: float, tol: float) -> DescriptorSystem:
        return stamp(with_ladders(circuit, hz, tol), *stamping)

    system = stamped(min((circuit.band or DEFAULT_BAND)[1], highest_frequency(circuit)), DEFAULT_TOL)
    system._stamped_up_to = stamped
    return system


def _as_list(argument: str, names: Any) -> list[Any] | None:
    if names is None:
        return None
    found = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not found:
        raise EkmorError(f"{argument} is empty. Name at least one, or leave it out.")
    return found


def _refuse_options(path: str, meant_for: str, misplaced: bool, **options: Any) -> None:
    for name, value in options.items():
        if misplaced and value is not None:
            raise EkmorError(f"{name} applies to {meant_for}, and {path} is not one. Leave it out.")


def _from_matrices(
    path: str, arrays: dict[str, Any], ports: list[Any] | None, count: int | None, drive: str | None
) -> DescriptorSystem:
    try:
        matrices, notes = system_matrices(arrays)
        system = DescriptorSystem(*matrices)
    except EkmorError as error:
        raise EkmorError(f"{path}: {error}") from None
    if ports or count is not None or drive:
        names = system.input_names
        for port in ports or ():
            if port not in names:
                raise EkmorError(
                    f"{path} has no input {port}.{suggest(str(port), names) or f' The first is {names[0]}.'}"
                )
        inputs = [names.index(port) for port in ports or names]
        inputs = inputs if count is None else [inputs[at] for at in evenly_spaced(len(inputs), count, path)]
        outputs = inputs if len(system.output_names) == len(names) else list(range(len(system.output_names)))
        system = DescriptorSystem(
            *(system.E, system.A, system.B[:, inputs], system.L[outputs], system.D[outputs][:, inputs]),
            input_names=[names[at] for at in inputs],
            output_names=[system.output_names[at] for at in outputs],
            drives=[drive] * len(inputs) if drive else None,
        )
    system.notes = tuple(notes)
    return system
