"""The models of a chip's nets, as users get them."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._files import PathLike
from ekmor_gpu._linalg.arrays import is_on_device, like, namespace, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.foreign import returned_like
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets import flat
from ekmor_gpu._nets.archive import read_nets, write_nets
from ekmor_gpu._nets.arrays import Remark
from ekmor_gpu._nets.catalogue import Catalogue, doubt_notes, lines_of, remark_notes
from ekmor_gpu._nets.checks import flat_array
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.flat import FlatModels
from ekmor_gpu._nets.kept import network_system, whole_nets
from ekmor_gpu._nets.library import library_lines
from ekmor_gpu._nets.timing.of_models import ModelTimer, Timing
from ekmor_gpu._nets.timing.trees import checked_thresholds
from ekmor_gpu._reduction.driver import Driver, Job
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.frequencies import checked_frequencies
from ekmor_gpu._system.origin import Origin
from ekmor_gpu._types import Band


def _flat(name: str) -> Any:
    return property(lambda self: returned_like(self._like, getattr(self._flat, name)))


class NetModels(Mapping[str, ReducedModel]):
    """A mapping from each net's name to its model, which is made when it is asked for.

    The same models are also flat arrays, in the order of the names. With its poles p and its rows of residues r, a net
    has the admittance Y(s) = conductances + s capacitances - sum (s / p)^2 r r^T / (s - p). Net k has the entries from
    offsets[k] up to offsets[k + 1] of each array. A net of the general path has ports there, but no poles, and NaN for
    its conductances and capacitances.
    """

    def __init__(
        self,
        models: FlatModels,
        catalogue: Catalogue,
        facts: dict[str, Any],
        like: Any = None,
        chip: Chip | None = None,
    ) -> None:
        self._chip = chip
        self._flat, self._catalogue, self._facts, self._like = models, catalogue, facts, like
        self.tol: float = facts["tol"]
        self.band: Band = (facts["band"][0], facts["band"][1])
        self.failures = catalogue.failures

    errors, drivers = _flat("errors"), _flat("drivers")
    poles, pole_offsets = _flat("poles"), _flat("pole_offsets")
    residues, residue_offsets = _flat("residues"), _flat("residue_offsets")
    conductances, capacitances, pair_offsets = _flat("conductances"), _flat("capacitances"), _flat("pair_offsets")
    pin_ports, pin_offsets, port_offsets = _flat("pin_ports"), _flat("pin_offsets"), _flat("port_offsets")

    @cached_property
    def _names(self) -> list[str]:
        names = self._catalogue.names
        return list(map(str, range(len(self)))) if names is None else lines_of(names)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self._names)}

    @cached_property
    def _on_host(self) -> FlatModels:
        return self._flat.moved(to_host) if is_on_device(self._flat.errors) else self._flat

    def __len__(self) -> int:
        return len(self._flat.errors)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def __repr__(self) -> str:
        return f"NetModels(nets={len(self)}, tol={self.tol:g})"

    @property
    def pin_names(self) -> list[str]:
        """The pins of all nets, in the order of `pin_offsets`."""
        if self._catalogue.pin_names is None:
            return [f"p{pin}" for count in self._on_host.pin_counts.tolist() for pin in range(count)]
        return lines_of(self._catalogue.pin_names)

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the nets. Each net's model has its own notes too."""
        catalogue, notes = self._catalogue, list(self._facts["notes"])
        if catalogue.remarks is not None and catalogue.grounded is not None:
            notes += remark_notes(int(catalogue.grounded.sum()), self._names, catalogue.remarks)
        if noted := [self._names[net] for net, own in catalogue.notes.items() if own]:
            notes.append(f"The reader has notes of their own on {listed(noted)}, which their models' reports give.")
        if general := [self._names[net] for net in catalogue.general]:
            notes.append(f"The general path, whose error is measured and not bounded, reduced {listed(general)}.")
        if whole := [self._names[net] for net in self._whole]:
            notes.append(f"Too large for the batch, so each keeps its own network as its exact model: {listed(whole)}.")
        return notes + doubt_notes(**self._doubts)

    def __getitem__(self, name: str) -> ReducedModel:
        net, models, catalogue = self._numbers[name], self._on_host, self._catalogue
        if net in catalogue.general:
            return catalogue.general[net]
        if net in self._whole:
            system = self._system_of(net)
            every = np.arange(len(system.input_names))
            return Driver(system, "auto", "auto").reduce(Job(Request(tol=self.tol), (every, every), self.band))
        first, end = models.pin_offsets[net : net + 2].tolist()
        pins, ports = catalogue.pins(first, end), models.pin_ports[first:end].tolist()
        # The first pin of each port gives it its name.
        named = dict(zip(reversed(ports), reversed(pins), strict=True))
        names, block = [named[port] for port in range(len(named))], models.block(net)
        notes = [*self._facts["notes"], *catalogue.notes_of(net, name)]
        if len(names) < len(pins):
            joined = [f"{named[port]} = {pin}" for pin, port in zip(pins, ports, strict=True) if pin != named[port]]
            notes.append(f"Pins that zero ohms join are one port: {listed(joined)}.")
        report = flat.bounded_report(
            float(models.errors[net]),
            self.tol,
            backend=self._facts["backend"],
            full_order=int(models.node_counts[net]) + len(names),
            order=block.order,
            band=self.band,
            times=flat.phase_times(self._facts["seconds"] / len(self)),
            notes=tuple(notes),
        )
        options = {} if catalogue.names is None else self._facts["load_options"] | {"nets": [name]}
        shared = tuple((pin, named[port]) for pin, port in zip(pins, ports, strict=True))
        origin = Origin(options, shared if len(names) < len(pins) else ())
        return ReducedModel([block], names, names, ("voltage",) * len(names), None, report, origin)

    def frequency_response(self, hz: Any) -> Any:
        """The admittances of all nets: (frequencies, pairs). Each net has its matrix by rows, from `pair_offsets`."""
        hz = checked_frequencies(hz)
        if not is_on_device(self._flat.errors):
            require_memory(16 * len(hz) * len(self._flat.conductances), "the response", "Ask for fewer frequencies")
        with guarded():
            found = flat.admittances(self._flat, hz)
        others: dict[int, Any] = self._catalogue.general | {net: self._system_of(net) for net in self._whole}
        for net, model in others.items():
            own = slice(*self._on_host.pair_offsets[net : net + 2].tolist())
            found[:, own] = like(found, model.frequency_response(hz).reshape(len(hz), own.stop - own.start))
        return returned_like(self._like, found)

    def timing(
        self,
        driver_ohms: Any,
        input_slews: Any,
        pin_loads: Any = 0.0,
        *,
        thresholds: tuple[float, float] = (0.1, 0.9),
        drivers: Any = None,
    ) -> Timing:
        """The delay and the slew at every pin, when a ramp drives each net through a resistance.

        The resistances and the slews are one number, or one for each net. The loads are in farads: one number, or one
        for each pin. Leading axes are conditions, and broadcast. A slew is the time between the two `thresholds`, which
        are shares of the swing. `drivers` has the number of each net's driving pin, or maps some nets to pins' names.
        """
        given = driver_ohms, input_slews, pin_loads
        delays, slews = self._timer.timing(given, self._drivers(drivers), checked_thresholds(thresholds))
        return Timing(returned_like(self._like, delays), returned_like(self._like, slews))

    @cached_property
    def _timer(self) -> ModelTimer:
        return ModelTimer(self._flat, self._catalogue.general, self.band[1], self.tol)

    def _drivers(self, given: Any) -> Any:
        if given is None:
            return self._flat.drivers
        models, xp = self._on_host, namespace(self._flat.errors)
        if not isinstance(given, Mapping):
            drivers = flat_array("drivers", given, np, np.int32)
            if len(drivers) not in (1, len(self)) or ((drivers < 0) | (drivers >= models.pin_counts)).any():
                raise EkmorError(f"drivers must have {len(self):,} numbers, each of a pin within its own net.")
            return xp.asarray(drivers + 0 * models.drivers)
        drivers = models.drivers.copy()
        for name, pin in given.items():
            if name not in self:
                raise EkmorError(f"drivers: there is no net {name}. Check its spelling.")
            pins = self._pins_of(self._numbers[name])
            if pin not in pins:
                raise EkmorError(f"drivers: the net {name} has no pin {pin}. Its pins are {listed(pins)}.")
            drivers[self._numbers[name]] = pins.index(pin)
        return xp.asarray(drivers)

    def _pins_of(self, net: int) -> list[str]:
        return self._catalogue.pins(*self._on_host.pin_offsets[net : net + 2].tolist())

    @cached_property
    def _whole(self) -> list[int]:
        """The nets that are their own models."""
        return whole_nets(self._flat) if len(self._flat.resistor_values) else []

    def _system_of(self, net: int) -> DescriptorSystem:
        return network_system(self._on_host.some(net, net + 1), self._pins_of(net))

    @cached_property
    def _doubts(self) -> dict[str, list[str]]:
        """The nets whose timing rests on a guess or has gaps."""
        remarks = np.zeros(0, int) if self._catalogue.remarks is None else self._catalogue.remarks
        found = {kind.name: np.flatnonzero(remarks & int(kind)) for kind in (Remark.NO_DRIVER, Remark.SEVERAL_DRIVERS)}
        found["OPEN_PINS"] = self._on_host.with_open_pins()
        return {str(kind).lower(): [self._names[net] for net in nets.tolist()] for kind, nets in found.items()}

    def save(self, path: PathLike) -> None:
        """Write an .npz file that `load_nets` reads. An existing file is replaced whole or not at all."""
        write_nets(path, self._on_host, self._catalogue, self._facts, self._chip)

    def _library_lines(self, reference_pin: bool) -> Iterator[str]:
        yield f"* {len(self)} nets by ekmor-gpu, each within {self.tol:g} for {self.band[0]:g} to {self.band[1]:g} Hz"
        yield from library_lines(self._names, self._on_host, self._catalogue, reference_pin)


def load_nets(path: PathLike) -> NetModels:
    """Read the nets that `NetModels.save` or `ekmor reduce --each-net` wrote."""
    models, catalogue, facts, chip = read_nets(path)
    return NetModels(models, catalogue, facts, chip=chip)
