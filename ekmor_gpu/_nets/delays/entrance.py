"""The public way to every sink's delay."""

import os
from collections.abc import Mapping, Sequence
from math import isnan
from numbers import Real
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, listed, require_choice, suggest
from ekmor_gpu._files import PathLike, write_csv, write_lines
from ekmor_gpu._linalg.arrays import is_on_device, to_host
from ekmor_gpu._load import Reading
from ekmor_gpu._nets.archive import holds_nets
from ekmor_gpu._nets.arrays import NetArrays
from ekmor_gpu._nets.checks import checked_arrays, device_namespace
from ekmor_gpu._nets.collection import NetModels, load_nets
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.delays.corner import Conditions, Corner, neighbours_of, timed_corner
from ekmor_gpu._nets.delays.reading import read_chip
from ekmor_gpu._nets.delays.sdf import sdf_lines
from ekmor_gpu._nets.timing.trees import checked_thresholds
from ekmor_gpu._readers.design import unescaped
from ekmor_gpu._readers.liberty import EDGES, Library
from ekmor_gpu._types import Array

ByName = float | Mapping[str, float] | None


class Delays:
    """A table with a row for each sink and corner. Each of its `columns` is an attribute too, such as `delay`."""

    def __init__(self, corners: Mapping[str, Corner]) -> None:
        self._corners = dict(corners)
        tables = [
            _table(own) | ({"corner": [name] * len(own.sinks)} if len(corners) > 1 else {})
            for name, own in corners.items()
        ]
        self.columns: dict[str, Any] = {name: _joined([table[name] for table in tables]) for name in tables[0]}
        each = list(corners.values())
        self.failures = {name: cause for own in each for name, cause in own.chip.failures.items()}
        self.glitch_failures = list({own.chip.names[net]: None for own in each for net in own.failing.tolist()})
        self.not_converged = list({own.chip.names[net]: None for own in each for net in own.unsettled.tolist()})
        self.aggressors = max(
            (own.aggressors for own in each), key=lambda found: sum(next(iter(found.values()), {}).values())
        )
        self.notes = list(dict.fromkeys(note for own in each for note in own.notes))
        if self.not_converged:
            self.notes.append(f"The crosstalk did not reach the tolerance in {listed(self.not_converged)}.")

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(name)
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.columns["net"])

    def __repr__(self) -> str:
        return f"Delays(rows={len(self)}, columns={list(self.columns)})"

    def cluster(self, net: str) -> list[str]:
        """A victim and then its aggressors, which `load` takes as its `nets`."""
        chip = next(iter(self._corners.values())).chip
        if net not in chip.names:
            raise EkmorError(f"there is no net {net}.{suggest(net, chip.names[:20_000])}")
        return [net, *(chip.names[each] for each in neighbours_of(chip, chip.names.index(net)).tolist())]

    def save(self, path: PathLike) -> None:
        """Write a CSV file, or SDF if the name says so. An open pin's cells are empty."""
        if not is_sdf(path):
            cells = (
                own if isinstance(own, list) else [None if isnan(x) else x for x in own.tolist()]
                for own in self.columns.values()
            )
            write_csv(path, [list(self.columns), *zip(*cells, strict=True)])
            return
        each = list(self._corners.values())
        typical = self._corners.get("typ", each[0])
        if any(own.chip.pins != typical.chip.pins for own in each):
            raise EkmorError("the corners differ in the nets that could be timed, so one SDF file cannot hold them.")
        wires = np.array([own.wires for own in each])
        edges = np.stack(
            [wires[..., 0].min(axis=0), np.array(typical.wires)[..., 1], wires[..., 2].max(axis=0)], axis=2
        )
        write_lines(path, sdf_lines(typical.chip, typical.sinks, list(edges)))


def is_sdf(path: PathLike) -> bool:
    return "sdf" in os.path.basename(path).lower().split(".")[1:][-2:]


def _table(corner: Corner) -> dict[str, Any]:
    """With two edges, the plain columns are those of the slower one, and each edge has its own too."""
    chip, sinks, edges = corner.chip, corner.sinks, corner.edges
    names = {
        "net": [chip.names[net] for net in chip.net_of_pin[sinks].tolist()],
        "pin": [unescaped(chip.pins[pin]) for pin in sinks.tolist()],
    }
    if len(edges) == 1:
        return names | edges[0]
    rising, falling = edges
    falls = falling["cell_delay"] + falling["delay"] > rising["cell_delay"] + rising["delay"]
    slower = {name: np.where(falls, falling[name], rising[name]) for name in rising}
    return (
        names
        | slower
        | {f"{edge}_{name}": column for edge, own in zip(EDGES, edges, strict=True) for name, column in own.items()}
    )


def _joined(columns: list[Any]) -> list[str] | Array:
    return [cell for own in columns for cell in own] if isinstance(columns[0], list) else np.concatenate(columns)


def delays(
    source: PathLike | NetArrays | NetModels,
    *,
    driver_ohms: ByName = None,
    input_slew: ByName = None,
    pin_load: ByName = None,
    values: PathLike | None = None,
    corner: str | Sequence[str] | None = None,
    crosstalk: bool = False,
    windows: PathLike | Mapping[str, tuple[float, float]] | None = None,
    liberty: PathLike | Sequence[PathLike] | None = None,
    thresholds: tuple[float, float] | None = None,
    tol: float = 0.01,
    backend: str = "auto",
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> Delays:
    """Find the delay and the slew at every sink of a SPEF or DSPF file, of arrays, or of nets that kept their
    couplings.

    driver_ohms, input_slew, pin_load: one number, or a dict by net or by pin. `values` is a CSV file of them.
    corner: SPEF's "min", "typ" or "max", or several.
    crosstalk: add each sink's `early` and `late` delay and its `glitch`, within `tol`.
    windows: a CSV file or a dict of the times between which each net can switch.
    liberty: the libraries that give the loads, the drivers and the thresholds. The slew is then that at a cell's input.
    backend: "cpu", "cuda", or "auto": the CPU, unless the arrays are on a GPU. The table is always on the host.
    params, scale: new values for a SPEF or DSPF file, as `load` takes them.
    """
    require_choice("backend", backend, ("auto", "cpu", "cuda"))
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 1e-6 <= tol < 1:
        raise EkmorError(f"the tolerance must be from 1e-6 up to 1, not {tol!r}.")
    if windows is not None and not crosstalk:
        raise EkmorError("windows only matter to crosstalk. Give --crosstalk too.")
    paths = [liberty] if isinstance(liberty, str | os.PathLike) else list(liberty or ())
    if paths and thresholds is not None:
        raise EkmorError("a library has its own thresholds. Leave --thresholds out.")
    given = {"driver_ohms": driver_ohms, "input_slew": input_slew, "pin_load": pin_load}
    libraries, levels = [Library(os.fspath(path)) for path in paths], checked_thresholds(thresholds or (0.1, 0.9))
    if isinstance(source, NetArrays):
        source = checked_arrays(source)
    is_given_on_gpu = isinstance(source, NetArrays) and is_on_device(source.resistances)
    xp = device_namespace() if backend == "cuda" or (backend == "auto" and is_given_on_gpu) else np
    conditions = Conditions(given, values, windows, libraries, levels, float(tol) if crosstalk else None, xp)
    corners: list[Any] = [corner] if isinstance(corner, str) else list(dict.fromkeys(corner or [None]))
    readings = {name or "typ": Reading(corner=name, params=params, scale=scale) for name in corners}
    return Delays(
        {name: timed_corner(_chip_of(source, own, bool(paths)), conditions) for name, own in readings.items()}
    )


def _chip_of(source: Any, reading: Reading, with_cells: bool) -> Chip:
    if isinstance(source, str | os.PathLike):
        if not holds_nets(source):
            return read_chip(os.fspath(source), reading, with_cells)
        source = load_nets(source)
    if reading.corner:
        raise EkmorError("only a SPEF file has corners. Leave the corner out.")
    if reading.params or reading.scale:
        raise EkmorError("only a SPEF or DSPF file takes new values. Give them where that is read.")
    if isinstance(source, NetArrays):
        return Chip.of_arrays(source._moved(to_host))
    if not isinstance(source, NetModels):
        raise EkmorError(f"a file's name, NetArrays or NetModels is needed, not {type(source).__name__}.")
    if not source._chip:
        raise EkmorError(
            "these nets were reduced without their couplings. Reduce them with --crosstalk, or give their SPEF file."
        )
    return source._chip
