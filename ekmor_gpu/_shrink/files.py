"""The public way into shrinking a file."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, atomic_write, check_writable, compressed_as_named, write_csv
from ekmor_gpu._linalg.native import native
from ekmor_gpu._readers import matrix_files
from ekmor_gpu._readers.spef.header import is_spef
from ekmor_gpu._readers.text import as_text, read_bytes
from ekmor_gpu._shrink.method import shrink_network
from ekmor_gpu._shrink.spef import SpefFile
from ekmor_gpu._shrink.spice import SpiceFile


@dataclass(frozen=True, kw_only=True)
class ShrinkReport:
    """The counts are (before, after), and of the parasitics alone."""

    nodes: tuple[int, int]
    resistors: tuple[int, int]
    capacitors: tuple[int, int]
    devices: tuple[int, int] = (0, 0)  # MOSFETs and a PDK's resistors and capacitors
    offset_change: float = 0.0  # volts: an estimate of the largest change in an offset that comes from the wiring
    tol: float
    error: float  # the largest change in a terminal's drop or delay, as a share of the swing or of a stage's delay
    resistance_change: float  # the worst between two terminals, in ohms
    resistance_before: float  # between those two
    resistance_net: str
    elmore_change: float  # the worst from one terminal to another, in seconds
    elmore_before: float
    elmore_net: str
    seconds: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}


def shrink(
    path: PathLike,
    output: PathLike,
    *,
    tol: float = 0.01,
    keep: Sequence[str] = (),
    keep_terminals: bool = False,
    digital: bool = False,
    merge_devices: bool = False,
) -> ShrinkReport:
    """Write a SPICE, Spectre, DSPF or SPEF file again, with the same devices and fewer parasitics.

    tol: the share by which a delay may change.
    keep: nodes that must survive, beside those that commands name. `*` and `?` match any letters.
    keep_terminals: every terminal of a device keeps a node of its own.
    digital: only delays count, so more goes, and offsets and matching may change.
    merge_devices: identical devices in parallel become one. `output` + ".devices.csv" maps their names.
    """
    start, path, output = perf_counter(), os.fspath(path), os.fspath(output)
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance is a share of a delay between 0 and 1, such as 0.01, not {tol!r}.")
    if not native:
        raise EkmorError("shrinking needs the C++ kernels, which were not built. Reinstall with a C++ compiler.")
    check_writable(output)
    _refuse_overwriting([path], output)
    keep = [keep] if isinstance(keep, str) else list(map(str, keep or ()))
    file, name_map = _read(path, output, keep, not keep_terminals, merge_devices), f"{output}.devices.csv"
    _refuse_overwriting(file.files, output)
    if merge_devices:
        check_writable(name_map)
    network = file.network
    sizes = abs(np.r_[network.resistors["value"], network.capacitors["value"]])
    if ((sizes > 1e100) | ((sizes < 1e-100) & (sizes > 0))).any():
        raise EkmorError(f"{path}: some values are too large or too small. Check their units.")
    shrunk, measured = shrink_network(network, float(tol), not keep_terminals, not digital)
    notes, ohms, delay = list(file.notes), measured.resistance, measured.delay
    devices, groups = (file.device_count, file.parallel_devices(shrunk)) if isinstance(file, SpiceFile) else (0, [])
    left = devices - sum(len(group.members) - 1 for group in groups)
    chunks = file.chunks(shrunk, groups) if isinstance(file, SpiceFile) and merge_devices else file.chunks(shrunk)
    with atomic_write(output) as stream, compressed_as_named(output, stream) as packed:
        for chunk in chunks:
            packed.write(chunk)
        if isinstance(file, SpiceFile) and merge_devices:
            write_csv(name_map, [("subcircuit", "old", "new"), *file.merged_names(groups)])
            notes.append(f"{name_map} names the device that stands for each merged one.")
    if groups and not merge_devices:
        notes.append(f"--merge-devices would join the {devices:,} devices into {left:,}, as many are in parallel.")
    if measured.probes:
        notes.append(f"In larger nets, the changes were measured from the {measured.probes:,} most suspect terminals.")
    return ShrinkReport(
        nodes=(network.size - 1, int(shrunk.stays.sum()) - 1),
        resistors=(len(network.resistors), len(shrunk.resistors)),
        capacitors=(len(network.capacitors), len(shrunk.capacitors)),
        devices=(devices, left if merge_devices else devices),
        offset_change=measured.offset,
        tol=float(tol),
        error=measured.error,
        resistance_change=ohms.size,
        resistance_before=ohms.before,
        resistance_net=network.name(measured.roots[ohms.net]) if ohms.net >= 0 else "",
        elmore_change=delay.size,
        elmore_before=delay.before,
        elmore_net=network.name(measured.roots[delay.net]) if delay.net >= 0 else "",
        seconds=perf_counter() - start,
        notes=tuple(notes),
    )


def _read(path: str, output: str, keep: list[str], moves_terminals: bool, merges: bool) -> SpiceFile | SpefFile:
    content = read_bytes(path)
    if matrix_files.is_binary_matrix_file(content, path) or matrix_files.is_matrix_market(content):
        raise EkmorError(f"{path} holds matrices, and only netlists can be shrunk. Use `ekmor reduce`.")
    text = as_text(content, path)
    if is_spef(text) and merges:
        raise EkmorError(f"{path} is SPEF, which holds no devices to merge. Leave --merge-devices out.")
    return SpefFile(path, text, keep) if is_spef(text) else SpiceFile(path, text, output, keep, moves_terminals, merges)


def _refuse_overwriting(inputs: Sequence[str], output: str) -> None:
    if os.path.exists(output) and any(os.path.exists(path) and os.path.samefile(path, output) for path in set(inputs)):
        raise EkmorError(f"{output} is also an input. Give another name.")
