"""From a file to a descriptor system."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._circuit.groups import against_its_own_pin, with_groups
from ekmor_gpu._circuit.lines.ladders import highest_frequency, with_ladders
from ekmor_gpu._circuit.ports import choose_ports, evenly_spaced
from ekmor_gpu._circuit.values import checked_numbers, with_values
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
from ekmor_gpu._readers.spice.netlist import Netlist, read_spice
from ekmor_gpu._readers.text import as_text, read_bytes, read_start
from ekmor_gpu._system.descriptor import DEFAULT_BAND, DescriptorSystem
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._system.origin import Origin
from ekmor_gpu._system.stamp_map import StampMap
from ekmor_gpu._system.steady import node_voltages

Source = Circuit | Design | dict[str, Any]


@dataclass(frozen=True)
class Reading:
    """The options of `load` that decide what a file is read as."""

    subckt: str | None = None
    corner: str | None = None
    dialect: str | None = None
    params: Mapping[str, float | str] | None = None
    scale: Mapping[str, float] | None = None  # a file of nets is scaled as it is read, and a circuit in its stamp map

    @property
    def factors(self) -> dict[str, float]:
        return checked_numbers("scale", self.scale)


_PLAIN = Reading()


@dataclass(frozen=True)
class Loading(Reading):
    """All options of `load`."""

    ports: Any = None
    ports_file: PathLike | None = None
    port_count: int | None = None
    drive: str | None = None
    nets: Sequence[str] | None = None
    node_capacitance: tuple[float, float] | None = None
    seed: int = 0
    keep_sources: bool = False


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
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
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
    params: numbers, or a netlist's expressions, in the place of those of its .param lines.
    scale: factors on the values of elements, as `DescriptorSystem.with_values` takes them.
    """
    options = Loading(
        subckt=subckt,
        corner=corner,
        dialect=dialect,
        params=params,
        ports=ports,
        ports_file=ports_file,
        port_count=port_count,
        drive=drive,
        nets=_as_list("nets", nets),
        node_capacitance=node_capacitance,
        seed=seed,
        keep_sources=keep_sources,
        scale=scale,
    )
    return source_and_system(os.fspath(path), options, only_chosen_nets=True)[1]


def source_and_system(path: str, options: Loading, only_chosen_nets: bool = False) -> tuple[Source, DescriptorSystem]:
    def read(dialect: str | None) -> tuple[Source, DescriptorSystem]:
        own = replace(options, dialect=dialect)
        source = read_source(path, own, own.nets if only_chosen_nets else None)
        return source, build_system(path, source, own)

    with naming_a_dialect(path, options.dialect, read):
        return read(options.dialect)


class OperatingPoint(dict[str, float]):
    notes: tuple[str, ...] = ()


def operating_point(
    path: PathLike,
    *,
    dialect: str | None = None,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> OperatingPoint:
    """The DC voltage of each node of a SPICE netlist, by its name as first written. `.notes` says what was assumed."""
    with netlist_at(path, dialect, params, scale) as circuit:
        volts, used = node_voltages(circuit), np.flatnonzero(circuit.used_nodes()).tolist()
    found = OperatingPoint({circuit.nodes.name(node): float(volts[node]) for node in used})
    found.notes = tuple(circuit.notes)
    return found


@contextmanager
def netlist_at(path: PathLike, dialect: str | None, params: Any, scale: Any) -> Iterator[Circuit]:
    """A netlist that is simulated with its own sources. An error in the block names a dialect that avoids it."""

    def read(dialect: str | None) -> Circuit:
        source = _read(os.fspath(path), Reading(dialect=dialect, params=params))
        if not isinstance(source, Circuit | Dspf):
            raise EkmorError(f"{path} has no sources to simulate. Give a SPICE netlist.")
        return with_values(source if isinstance(source, Circuit) else source.whole, {}, checked_numbers("scale", scale))

    with naming_a_dialect(path, dialect, lambda name: Equations(with_ladders(read(name), 0.0, DEFAULT_TOL))):
        yield read(dialect)


def is_streamed(path: str, options: Reading) -> bool:
    """Whether this is a SPEF file that can be read piece by piece, with no option that it would have to refuse."""
    return not options.params and os.path.isfile(path) and is_spef(read_start(path, START_BYTES))


def read_source(path: str, options: Reading = _PLAIN, nets: Sequence[str] | None = None) -> Source:
    """With `nets`, the result may hold only those."""
    if is_streamed(path, options):
        only = set(map(str, nets)) if nets else None
        source: Source = Spef(*open_spef(path, options.corner, options.factors), only)
    else:
        source = _read(path, options)
    of_netlists = {"subckt": options.subckt, "dialect": options.dialect, "params": options.params or None}
    _refuse_options(path, "SPICE netlists", not isinstance(source, Circuit | Dspf), **of_netlists)
    _refuse_options(path, "SPEF files", not isinstance(source, Spef), corner=options.corner)
    return source


def _read(path: str, options: Reading) -> Source:
    if not os.path.isfile(path) and (members := matrix_files.set_members(path)):
        return matrix_files.read_set(members)
    content = read_bytes(path)
    if not matrix_files.is_binary_matrix_file(content, path):
        content = as_text(content, path)
        if is_spef(content):
            return Spef(*open_spef(path, options.corner, options.factors, content))
        refuse_touchstone(path, content)
        if matrix_files.is_octave_text(content):
            raise EkmorError(f"{path} is in Octave's text format, which is not read. Save it with `save -v7`.")
        if not matrix_files.is_matrix_market(content):
            netlist = Netlist(Deck(path, content, Dialect(options.dialect)), options.subckt, as_texts(options.params))
            return Dspf(netlist, content, options.factors) if is_dspf(content) else read_spice(netlist, content)
    arrays = matrix_files.read_arrays(path, content)
    if len(arrays) == 1 and len(members := matrix_files.set_members(path)) > 1:
        return matrix_files.read_set(members)
    if "" in arrays:
        raise EkmorError(f"{path} is one matrix. A system is a set of files, such as model.A, model.B and model.E.")
    return arrays


def as_texts(params: Any) -> dict[str, str]:
    """The values of parameters as a netlist would have them."""
    if not isinstance(params, Mapping):
        return dict.fromkeys(checked_numbers("params", params), "")
    numbers = checked_numbers("params", {name: 0 if isinstance(own, str) else own for name, own in params.items()})
    return {name: params[name] if isinstance(params[name], str) else repr(number) for name, number in numbers.items()}


def build_system(path: str, source: Source, options: Loading) -> DescriptorSystem:
    """The system of a source that was read with these options."""
    ports, scale = _as_list("ports", options.ports), options.factors
    if options.ports_file is not None:
        ports = (ports or []) + read_port_list(options.ports_file)
    _refuse_options(path, "DSPF and SPEF files", not isinstance(source, Design), nets=options.nets)
    origin = origin_of(replace(options, ports=ports))
    if isinstance(source, Design):
        origin, scale = origin.changed({}, scale), {}
    if isinstance(source, dict):
        of_circuits = {"keep_sources": options.keep_sources or None, "scale": scale or None}
        _refuse_options(path, "circuits", True, node_capacitance=options.node_capacitance, **of_circuits)
        return _from_matrices(path, source, ports, options.port_count, options.drive, origin)
    circuit = source.circuit(options.nets) if isinstance(source, Design) else source
    circuit, ports = with_groups(circuit, ports) if ports else (circuit, None)
    chosen = choose_ports(circuit, ports, options.port_count, options.drive)
    if options.drive is None:
        circuit, chosen, reference = against_its_own_pin(circuit, chosen)
        origin = replace(origin, reference=reference)
    # What evaluates printed expressions holds the whole deck, and cannot be pickled.
    circuit = replace(circuit, evaluate=None)
    stamp_map = StampMap(circuit, chosen, origin, options.node_capacitance, options.seed, options.keep_sources)
    if circuit.lines:
        # The ladders hold as much of the default band as they can, until a band is asked for.
        top = min((circuit.band or DEFAULT_BAND)[1], highest_frequency(circuit))
        stamp_map = stamp_map.with_ladders(top, DEFAULT_TOL)
    return stamp_map.with_values({}, scale).system()


def origin_of(options: Loading) -> Origin:
    """Remembers the options that were given, as plain values. The stamp map adds what is scaled."""
    left_out = ("ports_file", "scale", "seed") if options.node_capacitance is None else ("ports_file", "scale")
    given = vars(replace(options, params=as_texts(options.params) or None))
    kept = {name: own for name, own in given.items() if name not in left_out and own is not None and own is not False}
    return Origin(json.loads(json.dumps(kept, default=lambda value: np.asarray(value).tolist())))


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
    path: str, arrays: dict[str, Any], ports: list[Any] | None, count: int | None, drive: str | None, origin: Origin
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
    both = system.input_names, system.output_names
    return DescriptorSystem._trusted(system._matrices, *both, system.drives, None, notes, origin)
