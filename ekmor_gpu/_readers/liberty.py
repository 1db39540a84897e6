"""Liberty: the pins' capacitances and the NLDM tables of some cells, in seconds and farads.

A library has hundreds of cells of which a design uses few, so a cell is parsed only when it is asked for.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._types import Array

EDGES = ("rise", "fall")
_COMMENT = re.compile(r'("[^"]*")|/\*.*?\*/|//[^\n]*|\\[ \t]*\n', re.S)
# A name, and then its value, or its arguments and maybe the brace of a group. Or else the end of a group.
_STATEMENT = re.compile(r'([\w.]+)\s*(?::\s*("[^"]*"|[^;\n}]*)|\(((?:"[^"]*"|[^)"])*)\)\s*(\{)?)|(\})')
_CELL = re.compile(r'\bcell\s*\(\s*"?([^")\s]+)"?\s*\)\s*\{')
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SLEW_AXIS, _LOAD_AXIS = "input_net_transition", "total_output_net_capacitance"


@dataclass
class _Group:
    kind: str
    name: str
    values: dict[str, str] = field(default_factory=dict)
    groups: list["_Group"] = field(default_factory=list)

    def each(self, *kinds: str) -> Iterator["_Group"]:
        return (group for group in self.groups if group.kind in kinds)


class Table(NamedTuple):
    """Seconds, by the slew at the cell's input and by the load. Beyond its ends it runs on in straight lines."""

    slews: Array
    loads: Array
    seconds: Array

    def at(self, slews: Array, loads: Array) -> Array:
        (row, down), (column, across) = _between(self.slews, slews), _between(self.loads, loads)
        upper, lower = (
            self.seconds[at, column] * (1 - across) + self.seconds[at, column + 1] * across for at in (row, row + 1)
        )
        return upper * (1 - down) + lower * down


def _between(axis: Array, values: Array) -> tuple[Array, Array]:
    below = np.clip(axis.searchsorted(values) - 1, 0, len(axis) - 2)
    return below, (values - axis[below]) / (axis[below + 1] - axis[below])


class Arc(NamedTuple):
    """All slews are the times between the library's thresholds, with its derating taken out."""

    delay: Table
    slew: Table


class Pin(NamedTuple):
    """Both are for a rising and for a falling edge."""

    farads: tuple[float, ...]
    arcs: tuple[list[Arc], ...]


class Library:
    """`levels` has, for each edge, the shares of its swing at which it starts, is half way, and ends."""

    def __init__(self, path: str) -> None:
        self.path, self._text = path, _COMMENT.sub(lambda found: found[1] or " ", read_text(path).decode())
        self._starts = {cell[1]: cell.end() for cell in _CELL.finditer(self._text)}
        if not (opening := re.search(r"\blibrary\s*\([^)]*\)\s*\{", self._text)):
            raise EkmorError(f"{path} is not a Liberty file: it has no library group.")
        if self._text.count("{") > self._text.count("}"):
            raise EkmorError(f"{path} ends inside a group. The file is truncated; write it again.")
        top = self._group(opening.end(), skips_cells=True)
        self._values, self._templates = top.values, {each.name: each.values for each in top.each("lu_table_template")}
        self._seconds, self._farads = (
            self._unit("time_unit", "1ns", "s"),
            self._unit("capacitive_load_unit", "1pf", "f"),
        )
        self._derating = self._number(top.values, "slew_derate_from_library", 1.0)
        names = ("slew_lower_threshold", 20), ("output_threshold", 50), ("slew_upper_threshold", 80)
        rising, falling = (
            [self._number(top.values, f"{name}_pct_{edge}", usual) / 100 for name, usual in names] for edge in EDGES
        )
        self.levels = (rising[0], rising[1], rising[2]), (1 - falling[2], 1 - falling[1], 1 - falling[0])
        if not all(0 < low < middle < high < 1 for low, middle, high in self.levels) or self._derating <= 0:
            raise EkmorError(f"{path}: its thresholds must rise between 0 and 100%, and its slew derating be positive.")

    def __contains__(self, cell: str) -> bool:
        return cell in self._starts

    def pins_of(self, cell: str) -> dict[str, Pin]:
        """A bus stands for those of its pins that have no group of their own, and these inherit from it."""
        pins, own = dict[str, Pin](), self._group(self._starts[cell])
        for outer in own.each("pin", "bus", "bundle"):
            for group in (outer, *outer.each("pin")):
                try:
                    pin = self._pin(outer.values | group.values, [*group.each("timing")] or [*outer.each("timing")])
                except (ValueError, KeyError, IndexError):
                    raise EkmorError(
                        f"{self.path}: a table of the pin {group.name} of {cell} does not fit its indices."
                    ) from None
                pins |= dict.fromkeys(_members(group.name), pin)
        return pins

    def _group(self, start: int, skips_cells: bool = False) -> _Group:
        open_groups, at = [_Group("", "")], start
        while found := _STATEMENT.search(self._text, at):
            (name, value, arguments, opens, closes), at = found.groups(), found.end()
            if closes and len(open_groups) == 1:
                break
            if closes:
                open_groups.pop()
            elif opens and name == "cell" and skips_cells:
                at = self._end_of_group(at)
            elif opens:
                open_groups[-1].groups.append(group := _Group(name, arguments.replace('"', "").strip()))
                open_groups.append(group)
            else:
                open_groups[-1].values[name] = (arguments if value is None else value).replace('"', " ").strip()
        return open_groups[0]

    def _end_of_group(self, start: int) -> int:
        depth = 1
        for brace in re.compile("[{}]").finditer(self._text, start):
            if not (depth := depth + (1 if brace[0] == "{" else -1)):
                return brace.end()
        return len(self._text)

    def _number(self, values: dict[str, str], name: str, usual: float) -> float:
        try:
            return float(values.get(name, usual))
        except ValueError:
            raise EkmorError(f"{self.path}: {name} is {values[name][:40]}, which is no number.") from None

    def _unit(self, name: str, usual: str, letter: str) -> float:
        text = self._values.get(name, usual)
        if not (found := re.fullmatch(rf"(\d+\.?\d*(?:e[-+]?\d+)?)[\s,]*([munpf]?){letter}", text.lower())):
            raise EkmorError(f"{self.path}: {name} is {text[:40]}, which is no unit of Liberty.")
        return float(found[1]) * _PREFIXES[found[2]]

    def _pin(self, values: dict[str, str], timings: list[_Group]) -> Pin:
        either = self._number(
            values, "capacitance", self._number(self._values, f"default_{values.get('direction')}_pin_cap", 0)
        )
        farads = tuple(self._farads * self._number(values, f"{edge}_capacitance", either) for edge in EDGES)
        driving = [each for each in timings if "disable" not in each.values.get("timing_type", "")]
        arcs = tuple(
            [
                Arc(self._table(delay, 1.0), self._table(slew, self._derating))
                for timing in driving
                for delay, slew in zip(timing.each(f"cell_{edge}"), timing.each(f"{edge}_transition"), strict=False)
            ]
            for edge in EDGES
        )
        return Pin(farads, arcs)

    def _table(self, group: _Group, derating: float) -> Table:
        values = self._templates.get(group.name, {}) | group.values
        variables = [values[key] for key in ("variable_1", "variable_2", "variable_3") if key in values]
        axes = {name: _numbers(values[f"index_{at}"]) for at, name in enumerate(variables, 1)}
        seconds = _numbers(values["values"]).reshape([len(axis) for axis in axes.values()]) * self._seconds * derating
        # Another axis, such as the load of a related pin, is taken at its first entry.
        seconds = seconds[tuple(slice(None) if name in (_SLEW_AXIS, _LOAD_AXIS) else 0 for name in variables)]
        slews, loads = (axes.get(name, np.zeros(1)) for name in (_SLEW_AXIS, _LOAD_AXIS))
        is_turned = _LOAD_AXIS in axes and _SLEW_AXIS in variables[variables.index(_LOAD_AXIS) :]
        seconds = np.reshape(seconds.T if is_turned else seconds, (len(slews), len(loads)))
        slews, loads = (np.r_[axis, axis + 1] if len(axis) == 1 else axis for axis in (slews, loads))
        if (np.diff(slews) <= 0).any() or (np.diff(loads) <= 0).any() or not np.isfinite(seconds).all():
            raise ValueError
        return Table(
            slews * self._seconds * self._derating,
            loads * self._farads,
            np.broadcast_to(seconds, (len(slews), len(loads))),
        )


def _numbers(text: str) -> Array:
    return np.array(re.sub(r"[,\\]", " ", text).split(), float)


def _members(names: str) -> Iterator[str]:
    for name in map(str.strip, names.split(",")):
        if span := re.fullmatch(r"(.*)\[(\d+):(\d+)\]", name):
            low, high = sorted(map(int, span.groups()[1:]))
            yield from (f"{span[1]}[{bit}]" for bit in range(low, min(high, low + 2**16) + 1))
        else:
            yield name
