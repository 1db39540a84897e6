"""What a device's line says of the currents at its terminals, without its model."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.lines import Statement, assignments, words
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._shrink.logic import in_static_gates
from ekmor_gpu._shrink.network import TERMINAL
from ekmor_gpu._types import Array

# Rough figures that hold from 45 nm to several microns: the siemens of a square of channel, a gate's farads for each
# square metre and each metre of width, and a junction's for each metre.
_SQUARE, _OXIDE, _OVERLAP, _JUNCTION = 1e-4, 1e-2, 1e-9, 1e-9
_FANOUT, _BODY_EFFECT, _HOLES = 4, 0.15, 0.5
_MOSFET, _PASSIVE = re.compile(r"fet|mos|[np]ch", re.I), re.compile(r"res|cap|mim|^r", re.I)
_CAPACITOR = re.compile(r"cap|mim")
_P_TYPE = re.compile(r"pfet|pmos|pch|^p")
_PARAMETER = re.compile(r"\s[^\s=]+\s*=")
_NOT_PLAIN = re.compile(r"""[(){}'",]|\s/\s|params:""", re.I)
PINS = 4


@dataclass(frozen=True, slots=True)
class Kind:
    """A MOSFET has a length. A passive device of a PDK has none, and its third pin is the substrate."""

    name: str  # the model, and all else that devices in parallel must share
    width: float = 1.0  # of all copies, in metres
    length: float = 0.0
    mobility: float = 1.0  # against that of electrons
    conducts: bool = True  # direct current, as all but a capacitor do


@dataclass(frozen=True, slots=True)
class Device:
    statement: Statement
    nodes: list[int]
    kind: Kind
    takes_multiplier: bool = True


def known_device(text: str) -> tuple[list[str], str, Kind] | None:
    """The nodes, the model and the kind of a MOSFET, a resistor or a capacitor, if its size is in numbers."""
    if text[0] not in "mMxX" or not (first := _PARAMETER.search(text)) or _NOT_PLAIN.search(text, 0, first.end()):
        return None
    nodes, model = (fields := text[: first.start()].split())[1:-1], fields[-1]
    is_mosfet = text[0] in "mM" or bool(_MOSFET.search(model))
    if len(nodes) not in ((PINS,) if is_mosfet else (2, 3) if _PASSIVE.search(model) else ()):
        return None
    kind = _kind(model.lower(), text[first.start() :].lower(), is_mosfet)
    return None if kind is None else (nodes, model, kind)


@lru_cache(65536)
def _kind(model: str, parameters: str, is_mosfet: bool) -> Kind | None:
    values = assignments(words(parameters))[1]
    if not is_mosfet:
        kind = Kind(f"{model} {sorted(values.items())}", conducts=not _CAPACITOR.search(model))
        return kind if "l" in values and "v(" not in parameters else None
    try:
        given = [number(values.get(key, "" if key in "wl" else "1")) for key in ("w", "l", "m", "mult", "nf", "ng")]
    except EkmorError:
        return None
    numbers = [value for value in given if value is not None and value > 0]
    if len(numbers) < len(given):
        return None
    width, length, *copies = numbers
    # No channel is a millimetre long, so such a netlist counts in microns. PDKs differ on whether W is a finger's.
    scale = 1e-6 if length > 1e-3 else 1.0
    mobility = _HOLES if _P_TYPE.search(model) else 1.0
    return Kind(f"{model} {length} {copies[2:]}", width * scale * float(np.prod(copies)), length * scale, mobility)


def terminals_of(nodes: Array, kinds: list[Kind], net: Array) -> Array:
    """For (devices, PINS) nodes, filled up with ground, and the net of each node."""
    names: dict[str, int] = {}
    name = np.array([names.setdefault(kind.name, len(names)) for kind in kinds], int)
    sizes = np.array([(kind.width, kind.length, kind.mobility) for kind in kinds]).reshape(-1, 3)
    width, length, _ = sizes.T
    found, nets, is_mosfet = np.zeros(nodes.shape, TERMINAL), net[nodes], length > 0
    found["node"], found["width"], found["seconds"] = nodes, width[:, None], np.inf
    found["is_unknown"][~is_mosfet, :2], found["sensitivity"] = True, 1.0
    found["sensitivity"][np.arange(len(nodes)), np.where(is_mosfet, 3, 2)] = _BODY_EFFECT
    found[is_mosfet] = _of_mosfets(found[is_mosfet], nets[is_mosfet], sizes[is_mosfet])
    found["carries"][:, :2] = (~is_mosfet & np.array([kind.conducts for kind in kinds], bool))[:, None]
    found["carries"] |= found["siemens"] > 0
    found["carries"] &= ~_is_logic(nets, found["carries"][:, 0], is_mosfet, sizes[:, 2] < 1)[:, None]
    # Drain and source are alike, so they are told apart by their nets.
    place = np.tile(np.arange(PINS), (len(nets), 1))
    is_turned = is_mosfet & (nets[:, 0] > nets[:, 2])
    nets[is_turned], place[is_turned] = nets[is_turned][:, [2, 1, 0, 3]], [2, 1, 0, 3]
    place[is_mosfet & (nets[:, 0] == nets[:, 2]), 2] = 0
    device = np.unique(np.column_stack([name, nets]), axis=0, return_inverse=True)[1]
    found["fingers"] = PINS * device.reshape(-1, 1) + place
    return found[nodes > 0]


def _is_logic(nets: Array, conducts: Array, is_mosfet: Array, is_p_type: Array) -> Array:
    """Ground and the nets that hold bulks are the supplies."""
    is_supply, is_logic = np.zeros(nets.max(initial=0) + 1, bool), np.zeros(len(nets), bool)
    is_supply[0] = is_supply[nets[is_mosfet, 3]] = True
    ends, gates = np.where(is_mosfet[:, None], nets[:, ::2], nets[:, :2]), np.where(is_mosfet, nets[:, 1], -1)
    is_logic[conducts] = in_static_gates(ends[conducts], gates[conducts], is_p_type[conducts], is_supply)
    return is_logic


def _of_mosfets(found: Array, nets: Array, sizes: Array) -> Array:
    (drain, gate, source, bulk), (width, length, mobility) = nets.T, sizes.T
    channel, gate_farads = _SQUARE * mobility * width / length, width * (_OXIDE * length + _OVERLAP)
    found["seconds"] = (_FANOUT * gate_farads / channel)[:, None]
    # A channel with both ends on one net carries nothing: the device is a dummy or a capacitor.
    is_idle = drain == source
    found["siemens"][:, 0::2] = (channel * ~is_idle)[:, None]
    found["farads"][:, 0::2] = (_JUNCTION * width + gate_farads * is_idle / 2)[:, None]
    found["farads"][:, 1], found["farads"][:, 3] = gate_farads, _BODY_EFFECT * _JUNCTION * width
    is_dummy = is_idle & (gate == drain) & (bulk == drain)
    found["farads"][is_dummy] = found["sensitivity"][is_dummy] = 0.0
    return found
