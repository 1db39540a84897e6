"""The delays of one corner of a chip, for each edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._nets.catalogue import doubt_notes
from ekmor_gpu._nets.delays.cells import CellDrive, Cells
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.delays.tables import Tables, checked_number
from ekmor_gpu._nets.timing.networks import Crosstalk, Drive, Networks
from ekmor_gpu._readers.liberty import Library
from ekmor_gpu._types import Array

DEFAULTS = {"driver_ohms": 1000.0, "input_slew": 50e-12, "pin_load": 0.0}
# So many of the worst victims get so many of their aggressors named.
_VICTIMS, _AGGRESSORS = 5, 3


@dataclass(frozen=True)
class Conditions:
    """What the user has said of the drivers. Each of `given` is None, a number, or a dict by net or by pin."""

    given: Mapping[str, Any]
    values: Any
    windows: Any
    libraries: Sequence[Library]
    thresholds: tuple[float, float]
    crosstalk_tol: float | None
    xp: Any  # the module of the side that does the work


@dataclass(frozen=True)
class Corner:
    """Each edge has columns by sink. `wires` are early, quiet and late from the driver's pin on."""

    chip: Chip
    sinks: Array
    edges: list[dict[str, Array]]
    wires: list[Array]
    failing: Array  # the nets on which a glitch passes the threshold
    unsettled: Array
    aggressors: dict[str, dict[str, float]]
    notes: list[str]


def timed_corner(chip: Chip, conditions: Conditions) -> Corner:
    tables, networks, tol = Tables(chip), Networks(chip.nets, conditions.xp), conditions.crosstalk_tol
    cells = Cells(chip, conditions.libraries) if conditions.libraries else None
    drives, notes = _drives(chip, networks, tables, cells, conditions)
    is_sink = chip.drives < 1
    is_sink[chip.driving_pins] = False
    sinks = np.flatnonzero(is_sink)
    net, crosstalk = chip.net_of_pin[sinks], None
    if tol:
        crosstalk = Crosstalk(
            tol, tables.windows(conditions.windows), _strongest([each.drive for each in drives], networks)
        )
    edges, wires, failing, unsettled = [], [], np.zeros(len(chip.names), bool), np.zeros(len(chip.names), bool)
    for own in drives:
        times = networks.timing(own.drive, crosstalk)
        arrivals = (
            np.c_[times.early, times.delays, times.late][sinks] if tol else times.delays[sinks, None] * np.ones(3)
        )
        at_driver = times.delays[chip.driving_pins][net, None]
        early, delay, late = (arrivals - at_driver * own.has_cell[net, None]).T
        columns = {"delay": delay, "slew": times.slews[sinks]}
        if tol:
            columns |= {
                "early": early,
                "late": late,
                "glitch": np.where(np.isnan(delay), np.nan, times.glitches[sinks]),
            }
            failing[net[columns["glitch"] >= min(own.drive.levels[1], 1 - own.drive.levels[1])]] = True
        if cells:
            columns |= {"effective_capacitance": own.effective_farads[net], "cell_delay": own.cell_delays[net]}
        edges.append(columns)
        wires.append(arrivals - at_driver)
        unsettled |= times.is_unsettled
    aggressors = _main_aggressors(chip, networks, drives, crosstalk, sinks, edges) if crosstalk else {}
    notes = chip.notes + notes + _doubts(chip, net[np.isnan(edges[0]["delay"])])
    return Corner(chip, sinks, edges, wires, np.flatnonzero(failing), np.flatnonzero(unsettled), aggressors, notes)


def _drives(
    chip: Chip, networks: Networks, tables: Tables, cells: Cells | None, conditions: Conditions
) -> tuple[list[CellDrive], list[str]]:
    """A value by net or by pin goes over the library's, and that over the one number."""
    own, usual, assumed = tables.values(conditions.given, conditions.values), {}, []
    for name, given in conditions.given.items():
        is_given = given is not None and not isinstance(given, Mapping)
        usual[name] = checked_number(name, given) if is_given else DEFAULTS[name]
        assumed += [f"{name} {usual[name]:g}"] * bool(not is_given and usual[name] and np.isnan(own[name]).any())
    ohms, slews = (np.where(np.isnan(own[name]), usual[name], own[name]) for name in ("driver_ohms", "input_slew"))
    loads, found = np.full(len(chip.pins), usual["pin_load"]), []
    loads[chip.driving_pins] = 0.0
    for edge, levels in enumerate(
        cells.levels if cells else [(conditions.thresholds[0], 0.5, conditions.thresholds[1])]
    ):
        farads = np.where(np.isnan(own["pin_load"]), cells.loads(edge, loads) if cells else loads, own["pin_load"])
        drive = Drive(chip.nets.drivers, ohms, slews / (levels[2] - levels[0]), farads, levels)
        if cells:
            found.append(cells.driven(edge, drive, slews, networks.moments(drive), np.isnan(own["driver_ohms"])))
        else:
            found.append(CellDrive(drive, np.zeros(len(ohms), bool), np.zeros(0), np.zeros(0)))
    notes = [f"Assumed where nothing else is known: {', '.join(assumed)}."] * bool(assumed)
    return found, notes + (cells.notes if cells else [])


def _strongest(drives: Sequence[Drive], networks: Networks) -> Drive:
    """An aggressor switches with the faster of its edges."""
    if len(drives) == 1:
        return drives[0]
    rising, falling = drives
    # A ramp and a time constant make an edge in quadrature.
    lengths = [np.hypot(each.ramps, 2 * each.ohms * networks.moments(each)[0]) for each in drives]
    rises = lengths[0] < lengths[1]
    return replace(
        rising, ohms=np.where(rises, rising.ohms, falling.ohms), ramps=np.where(rises, rising.ramps, falling.ramps)
    )


def neighbours_of(chip: Chip, net: int) -> Array:
    if chip.nets.coupling_nodes is None:
        return np.zeros(0, int)
    ends, (first, end) = chip.nets.coupling_nodes.reshape(-1, 2), chip.nets.node_offsets[net : net + 2]
    return np.unique(chip.nets.node_offsets.searchsorted(ends[:, ::-1][(ends >= first) & (ends < end)], "right") - 1)


def _main_aggressors(
    chip: Chip,
    networks: Networks,
    drives: list[CellDrive],
    crosstalk: Crosstalk,
    sinks: Array,
    edges: list[dict[str, Array]],
) -> dict[str, dict[str, float]]:
    """For the nets with the largest glitches, what their strongest aggressors add at the worst sink."""
    glitches = np.nan_to_num([edge["glitch"] for edge in edges])
    order = np.argsort(-glitches.max(axis=0), kind="stable")
    worst = order[np.sort(np.unique(chip.net_of_pin[sinks[order]], return_index=True)[1])[:_VICTIMS]]
    worst, found = worst[glitches.max(axis=0)[worst] > 0], {}
    victims = chip.net_of_pin[sinks[worst]].tolist()
    if not victims:
        return {}
    around = [neighbours_of(chip, victim) for victim in victims]
    every = np.unique(np.concatenate(around))
    peaks = np.array([networks.glitches_of(every, own.drive, crosstalk, sinks[worst]) for own in drives])
    for at, (victim, nets) in enumerate(zip(victims, around, strict=True)):
        own = peaks[glitches[:, worst[at]].argmax(), every.searchsorted(nets), at]
        main = np.argsort(-own, kind="stable")[:_AGGRESSORS]
        found[chip.names[victim]] = {chip.names[nets[each]]: float(own[each]) for each in main if own[each] > 0}
    return found


def _doubts(chip: Chip, with_open_pins: Array) -> list[str]:
    claims = chip.drives[chip.driving_pins]
    is_contested = np.bincount(chip.net_of_pin, chip.drives == claims[chip.net_of_pin]) > 1
    kinds = (
        np.flatnonzero(is_contested & (claims == 0)),
        np.flatnonzero(is_contested & (claims > 0)),
        np.unique(with_open_pins),
    )
    return doubt_notes(*([chip.names[net] for net in nets.tolist()] for nets in kinds))
