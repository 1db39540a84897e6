"""Values by net or by pin, from a CSV file or from a dict."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, listed, suggest
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._readers.design import unescaped
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._types import Array

Entry = tuple[str, str, str, Any]  # where it stands, a column, the name of a net or a pin, and the value
COLUMNS = ("driver_ohms", "input_slew", "pin_load")
_NAMING = ("net", "pin", "name")
_HEADER = re.compile(r'(?i)(^|[,;\t|])[" ]*(net|pin|name)[" ]*([,;\t|]|$)')


class Tables:
    """A value for a net is for all its pins, and one for a pin is for its net, where the column needs that."""

    def __init__(self, chip: Chip) -> None:
        self._chip = chip

    @cached_property
    def _nets(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self._chip.names)}

    @cached_property
    def _pins(self) -> dict[str, int]:
        return {unescaped(name): at for at, name in enumerate(self._chip.pins)}

    def values(self, given: Mapping[str, Any], path: Any) -> dict[str, Array]:
        """For each column, NaN where nothing is given. A dict of `given` is like the rows of the file."""
        counts = len(self._chip.names), len(self._chip.names), len(self._chip.pins)
        found = {column: np.full(count, np.nan) for column, count in zip(COLUMNS, counts, strict=True)}
        entries = list(_read(path, COLUMNS)) if path is not None else []
        entries += [(key, key, *pair) for key, own in given.items() if isinstance(own, Mapping) for pair in own.items()]
        places = [self._place(where, name, column == "pin_load") for where, column, name, _ in entries]
        # A pin's own load goes over that of its net.
        for (where, column, name, value), (net, pin) in sorted(
            zip(entries, places, strict=True), key=lambda pair: pair[1][1] >= 0
        ):
            of_loads = pin if pin >= 0 else slice(*self._chip.nets.pin_offsets[net : net + 2])
            if net >= 0:
                found[column][of_loads if column == "pin_load" else net] = checked_number(
                    f"{where}: {column} of {name}", value
                )
        return found

    def windows(self, given: Any) -> Array:
        """A net without one can switch at any time."""
        found, entries = np.tile([-np.inf, np.inf], (len(self._chip.names), 1)), list[Entry]()
        if isinstance(given, Mapping):
            for name, ends in given.items():
                if np.shape(ends) != (2,):
                    raise EkmorError(f"windows: {name} needs a start and an end, in seconds.")
                entries += [("windows", column, name, end) for column, end in zip(("start", "end"), ends, strict=True)]
        for where, column, name, value in (
            entries if given is None or isinstance(given, Mapping) else _read(given, ("start", "end"))
        ):
            if (net := self._place(where, name, False)[0]) >= 0:
                found[net, int(column == "end")] = checked_number(f"{where}: the {column} of {name}", value, -np.inf)
        if (is_turned := found[:, 0] > found[:, 1]).any():
            raise EkmorError(f"the window of {self._chip.names[is_turned.argmax()]} ends before it starts.")
        return found

    def _place(self, where: str, name: Any, prefers_pin: bool) -> tuple[int, int]:
        """The net and the pin, or -1. A port has the name of its net."""
        chip, name = self._chip, str(name)
        spellings = name, unescaped(name), chip.delimiter.join(unescaped(name).rsplit("/", 1)), name.removeprefix("'")
        for spelling in spellings:
            if spelling in self._pins and (prefers_pin or spelling not in self._nets):
                return int(chip.net_of_pin[self._pins[spelling]]), self._pins[spelling]
            if spelling in self._nets or spelling in chip.failures:
                return self._nets.get(spelling, -1), -1
        raise EkmorError(f"{where}: {name} is neither a net nor a pin.{suggest(name, chip.names[:20_000])}")


def checked_number(what: str, value: Any, least: float = 0.0) -> float:
    found = number(value.strip()) if isinstance(value, str) else value
    if isinstance(found, bool) or not isinstance(found, Real) or not isfinite(found) or found < least:
        raise EkmorError(f"{what} must be a finite number{' that is not negative' * (not least)}, not {value!r:.60}.")
    return float(found)


def _read(path: Any, columns: tuple[str, ...]) -> Iterator[Entry]:
    if not isinstance(path, str | os.PathLike):
        raise EkmorError(f"the name of a CSV file is needed, not {type(path).__name__}.")
    lines = read_text(path).decode().split("\n")
    # A title, or a spreadsheet's own lines, may come before the header.
    first = next((at for at, line in enumerate(lines) if _HEADER.search(line)), 0)
    separator = max(",;\t|", key=lines[first].count)
    rows = csv.reader(io.StringIO("\n" * first + "\n".join(lines[first:])), delimiter=separator, skipinitialspace=True)
    try:
        header = [re.sub(r"[- ]", "_", cell.strip().lower()) for cell in next(filter(None, rows), [])]
        if set(header) - {*_NAMING, *columns, ""} or not set(header) & set(_NAMING) or not set(header) & set(columns):
            raise EkmorError(
                f"{path} needs a header with net or pin, and some of {listed(list(columns))}. It has {listed(header)}."
            )
        for row in rows:
            cells, where = (
                {key: cell.strip() for key, cell in zip(header, row, strict=False)},
                f"{path}, line {rows.line_num}",
            )
            if any(map(str.strip, row[len(header) :])):
                raise EkmorError(f"{where} has more cells than the header.")
            name = cells.get("pin") or cells.get("net") or cells.get("name", "")
            for column in filter(cells.get, columns):
                if not name:
                    raise EkmorError(f"{where} has a value, and names no net or pin.")
                if separator == ";" and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cells[column]):
                    raise EkmorError(f"{where}: the point in {cells[column]} may mark thousands. Write it without.")
                # Where semicolons part the cells, a comma is the decimal mark.
                yield where, column, name, cells[column].replace(",", ".") if separator == ";" else cells[column]
    except csv.Error as error:
        raise EkmorError(f"{path}, line {rows.line_num}: {error}.") from None
