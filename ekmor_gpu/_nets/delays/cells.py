"""A library's cells as drivers: each becomes a ramp behind a resistance, through its net's effective capacitance.

The resistance is the slope of the cell's delay over its load. The ramp is the one that gives the table's slew on the
effective capacitance. That is the plain capacitor which this driver takes as long to bring to the middle threshold as
it does the net's pi model. The two are found in turns, after Dartu, Menezes and Pileggi (1996).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ekmor_gpu._errors import listed
from ekmor_gpu._nets.arrays import NetArrays
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.timing.networks import Drive, Levels, Networks
from ekmor_gpu._readers.design import unescaped
from ekmor_gpu._readers.liberty import Arc, Library, Pin
from ekmor_gpu._types import Array

# Each turn gains about a digit.
_TURNS = 4
# The resistance alone may make this share of the table's slew. The ramp makes the rest.
_MOST_OF_THE_SLEW = 0.9
# A load counts as at least so many farads, and a resistance as at least so many ohms.
_LEAST_FARADS, _LEAST_OHMS = 1e-18, 1e-3
_RAMPS = np.geomspace(1e-3, 1e5, 800)  # in time constants


@dataclass(frozen=True)
class CellDrive:
    """One edge. A net without a cell keeps the drive that it was given, its whole capacitance, and no delay."""

    drive: Drive
    has_cell: Array
    effective_farads: Array
    cell_delays: Array


class Cells:
    """The libraries' pins of a chip. The first library that has a cell counts."""

    def __init__(self, chip: Chip, libraries: Sequence[Library]) -> None:
        self.levels, self.notes, self._chip = libraries[0].levels, list[str](), chip
        if others := [library.path for library in libraries if library.levels != self.levels]:
            self.notes.append(f"The thresholds of {libraries[0].path} were used. Those of {listed(others)} differ.")
        members, unknown = defaultdict(list), []
        for at, (name, cell) in enumerate(zip(chip.pins, chip.cells or [""] * len(chip.pins), strict=True)):
            if cell:
                members[cell, unescaped(name.rpartition(chip.delimiter)[2])].append(at)
            elif chip.delimiter in name:
                unknown.append(unescaped(name))
        pins_of = cache(lambda cell: next((each.pins_of(cell) for each in libraries if cell in each), None))
        self._pins: list[tuple[Pin, Array]] = []
        missing, is_driving = dict[str, None](), np.isin(np.arange(len(chip.pins)), chip.driving_pins)
        for (cell, name), own in members.items():
            known = pins_of(cell) or {}
            pin = known.get(name) or known.get(name.partition("[")[0])
            self._pins += [(pin, np.array(own))] if pin else []
            if not pin or (is_driving[own].any() and not all(pin.arcs)):
                missing[cell if not known else f"{'the tables of ' * bool(pin)}{cell}/{name}"] = None
        for names, what in ((list(missing), "The libraries lack"), (unknown, "The file names no cell for")):
            self.notes += [f"{what} {listed(names, 20)}, so the given values stand in."] * bool(names)

    def loads(self, edge: int, given: Array) -> Array:
        """A driver's own capacitance is in its tables."""
        loads = given.copy()
        for pin, own in self._pins:
            loads[own] = pin.farads[edge]
        loads[self._chip.driving_pins] = 0.0
        return loads

    def driven(self, edge: int, given: Drive, input_slews: Array, moments: Array, may_have_cell: Array) -> CellDrive:
        chip, total = self._chip, np.maximum(moments[0], _LEAST_FARADS)
        arcs: list[tuple[Arc, Array]] = []
        for pin, own in self._pins:
            nets = chip.net_of_pin[own]
            nets = nets[(chip.driving_pins[nets] == own) & may_have_cell[nets]]
            if len(nets) and pin.arcs[edge]:
                # Which input switches is not known, so the slowest arc counts.
                slowest = np.argmax([arc.delay.at(input_slews[nets], total[nets]) for arc in pin.arcs[edge]], axis=0)
                arcs += [(arc, nets[slowest == at]) for at, arc in enumerate(pin.arcs[edge])]
        has_cell = np.isin(np.arange(len(total)), np.concatenate([np.zeros(0, int), *(nets for _, nets in arcs)]))

        def looked_up(table: int, farads: Array) -> Array:
            found = np.zeros(len(farads))
            for arc, nets in arcs:
                found[nets] = arc[table].at(input_slews[nets], farads[nets])
            return found

        pis, (slews, delays), effective = _pi_networks(moments), _one_pole(given.levels), total
        for _ in range(_TURNS):
            slew = np.maximum(looked_up(1, effective), 1e-15)
            slope = (looked_up(0, 1.05 * effective) - looked_up(0, 0.95 * effective)) / (0.1 * effective)
            ohms = np.maximum(np.minimum(slope, _MOST_OF_THE_SLEW * slew / (effective * slews[0])), _LEAST_OHMS)
            ramps = np.interp(slew / (ohms * effective), slews, _RAMPS) * ohms * effective
            ramps = np.where(slew > slews[-1] * ohms * effective, slew / (given.levels[2] - given.levels[0]), ramps)
            on_the_pi = pis.timing(Drive(0 * given.drivers, ohms, ramps, 0 * ohms, given.levels), itemsize=4).delays
            delay_per_tau = np.interp(-on_the_pi / ramps, -delays / _RAMPS, delays)
            effective = np.where(has_cell, np.clip(on_the_pi / delay_per_tau / ohms, _LEAST_FARADS, total), total)
        drive = replace(given, ohms=np.where(has_cell, ohms, given.ohms), ramps=np.where(has_cell, ramps, given.ramps))
        return CellDrive(drive, has_cell, effective, looked_up(0, effective))


def _pi_networks(moments: Array) -> Networks:
    """O'Brien and Savarino's, with the first three moments of each load."""
    total, second, third = moments
    far, count = np.minimum(second**2 / np.where(third > 0, third, np.inf), total), len(total)
    return Networks(
        NetArrays(
            node_offsets=2 * np.arange(count + 1),
            pin_offsets=np.arange(count + 1),
            resistor_offsets=np.arange(count + 1),
            resistor_nodes=np.tile(np.array([0, 1], np.int32), count),
            resistances=abs(second) / np.where(far > 0, far**2, np.inf),
            capacitor_offsets=2 * np.arange(count + 1),
            capacitor_nodes=np.tile(np.array([0, -1, 1, -1], np.int32), count),
            capacitances=np.c_[total - far, far].ravel(),
        )
    )


def _one_pole(levels: Levels) -> tuple[Array, Array]:
    """The slew and the delay behind each of `_RAMPS`, in time constants."""
    ones = np.ones(len(_RAMPS))
    found = _pi_networks(np.outer([1, 0, 0], ones)).timing(
        Drive(np.zeros(len(ones), int), ones, _RAMPS, 0 * ones, levels)
    )
    return np.maximum.accumulate(found.slews), found.delays
