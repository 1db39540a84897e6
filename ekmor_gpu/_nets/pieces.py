"""From some nets of a file to their models: in one batch where that works, and else one by one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._load import Loading, build_system
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.arrays import NetArrays, arrays_of, driver_remark
from ekmor_gpu._nets.catalogue import Catalogue, as_lines, lines_of
from ekmor_gpu._nets.checks import device_namespace
from ekmor_gpu._nets.flat import DTYPES, FlatModels, reduce_flat
from ekmor_gpu._nets.general import pin_ports
from ekmor_gpu._nets.kept import MANY_PINS, with_networks
from ekmor_gpu._nets.scanning import scanned_nets
from ekmor_gpu._readers.design import Design
from ekmor_gpu._readers.spef.design import Spef
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner
from ekmor_gpu._reduction.driver import Driver, Job
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._types import Array, Band


@dataclass(frozen=True)
class NetOptions:
    tol: float
    band: Band
    backend: str
    loading: Loading
    has_general_path: bool = True  # without it, a net that the batch cannot take counts as a failure

    @property
    def on_gpu(self) -> bool:
        return self.backend == "cuda"


@dataclass(frozen=True)
class ReducedNets:
    """The models of some nets, and where each net that the file lists begins, with those that failed."""

    models: FlatModels
    catalogue: Catalogue
    listed_names: bytes = b""
    lines: Array | None = None


def reduce_piece(piece: Piece, scanner: SpefScanner, options: NetOptions) -> ReducedNets:
    scanned = scanned_nets(piece, scanner)
    names = scanned.catalogue.names or b""

    def alone(at: int) -> ReducedNets:
        net = Piece(piece.text[scanned.starts[at] : scanned.starts[at + 1]], int(scanned.lines[at]))
        try:
            design = Spef(scanner, [net])
        except EkmorError as error:
            return _failed(lines_of(names)[at], str(error))
        return reduce_design(design.nets, design, options)

    found = _completed(ReducedNets(_batched(scanned.arrays, options), scanned.catalogue), alone)
    return ReducedNets(found.models, found.catalogue, names, scanned.lines)


def reduce_design(names: Sequence[str], design: Design, options: NetOptions) -> ReducedNets:
    """Some nets of a file, through the full reader."""
    circuits, failures = dict[str, Circuit](), dict[str, str]()
    for name in names:
        try:
            circuits[name] = design.circuit([name])
        except EkmorError as error:
            failures[design.shown(name)] = str(error)
    read, remarks = (
        list(circuits),
        np.array([driver_remark(len(each.pins), len(each.drivers)) for each in circuits.values()], np.int32),
    )
    pin_names = as_lines([pin for circuit in circuits.values() for pin, _ in circuit.pins])
    catalogue = Catalogue(as_lines(list(map(design.shown, read))), pin_names, remarks, 0 * remarks)
    catalogue.notes = {at: circuit.notes for at, circuit in enumerate(circuits.values()) if circuit.notes}
    models = _batched(arrays_of(list(circuits.values())), options) if circuits else _NO_MODELS

    def alone(at: int) -> ReducedNets:
        name, circuit = design.shown(read[at]), circuits[read[at]]
        if not options.has_general_path:
            return _failed(name, "")
        try:
            system = build_system(design.path, design, replace(options.loading, nets=[read[at]]))
            ports = np.arange(len(system.input_names))
            job = Job(Request(tol=options.tol), (ports, ports), options.band)
            model = Driver(system, options.backend, "auto").reduce(job)
        except EkmorError as error:
            line = f", line {circuit.elements['line'].min()}" if len(circuit.elements) else ""
            return _failed(name, f"{design.path}{line}, net {name}: {error}")
        return _general(name, model, circuit.pins[models.drivers[at]][0])

    found = _completed(ReducedNets(models, catalogue), alone)
    found.catalogue.failures |= failures
    return found


def joined(parts: Sequence[ReducedNets]) -> ReducedNets:
    models, catalogues = [part.models for part in parts], [part.catalogue for part in parts]
    return ReducedNets(FlatModels.joined(models), Catalogue.joined(catalogues))


def _batched(nets: NetArrays, options: NetOptions) -> FlatModels:
    if not options.on_gpu:
        return with_networks(reduce_flat(nets, options.band[1], options.tol, threads=1), nets, MANY_PINS)
    xp = device_namespace()
    with guarded():
        models = reduce_flat(nets._moved(xp.asarray), options.band[1], options.tol).moved(to_host)
    return with_networks(models, nets, MANY_PINS)


def _completed(batch: ReducedNets, alone: Callable[[int], ReducedNets]) -> ReducedNets:
    """The batch, with each net that has no model in it replaced by what `alone` makes of that net."""
    missing, parts, first = np.flatnonzero(batch.models.port_counts == 0).tolist(), [], 0
    for at in missing:
        parts += [_some(batch, first, at), alone(at)]
        first = at + 1
    return joined([*parts, _some(batch, first, len(batch.models.errors))]) if missing else batch


def _some(batch: ReducedNets, first: int, end: int) -> ReducedNets:
    pins = batch.models.pin_offsets[[first, end]].tolist()
    return ReducedNets(batch.models.some(first, end), batch.catalogue.some(first, end, *pins))


def _general(name: str, model: ReducedModel, driver: str) -> ReducedNets:
    (pins, ports), unknown = pin_ports(model), np.full(len(model.input_names) ** 2, np.nan)
    models = replace(
        _NO_MODELS,
        node_counts=np.array([model.report.full_order], np.int64),
        pin_counts=np.array([len(pins)], np.int64),
        port_counts=np.array([len(model.input_names)], np.int64),
        pole_counts=np.zeros(1, np.int64),
        drivers=np.array([pins.index(driver)], np.int32),
        errors=np.array([model.report.error], float),
        pin_ports=np.array(ports, np.int32),
        resistor_counts=np.zeros(1, np.int64),
        capacitor_counts=np.zeros(1, np.int64),
        conductances=unknown,
        capacitances=unknown,
    )
    no_remarks = np.zeros(1, np.int32)
    return ReducedNets(models, Catalogue(as_lines([name]), as_lines(pins), no_remarks, no_remarks, general={0: model}))


def _failed(name: str, message: str) -> ReducedNets:
    nothing = np.zeros(0, np.int32)
    return ReducedNets(_NO_MODELS, Catalogue(b"", b"", nothing, nothing, failures={name: message}))


_NO_MODELS = FlatModels.without_networks(**{name: np.zeros(0, kind) for name, kind in DTYPES.items()})
