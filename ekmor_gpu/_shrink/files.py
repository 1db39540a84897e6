"""The public way into shrinking a file."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from time import perf_counter

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, check_writable, keeping_inputs, note_as_read, write_chunks, write_csv
from ekmor_gpu._linalg.native import require_native
from ekmor_gpu._load import Reading
from ekmor_gpu._readers import matrix_files
from ekmor_gpu._readers.spef.header import START_BYTES, is_spef
from ekmor_gpu._readers.text import as_text, read_bytes, read_start
from ekmor_gpu._shrink.report import ShrinkReport, shrunk_with_report
from ekmor_gpu._shrink.spef_file import shrink_spef
from ekmor_gpu._shrink.spice import SpiceFile


@keeping_inputs()
def shrink(
    path: PathLike,
    output: PathLike,
    *,
    tol: float = 0.01,
    keep: Sequence[str] = (),
    keep_terminals: bool = False,
    digital: bool = False,
    merge_devices: bool = False,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> ShrinkReport:
    """Write a SPICE, Spectre, DSPF or SPEF file again, with the same devices and fewer parasitics.

    tol: the share by which a delay may change.
    keep: nodes that must survive, beside those that commands name. `*` and `?` match any letters.
    keep_terminals: every terminal of a device keeps a node of its own.
    digital: only delays count, so more goes, and offsets and matching may change.
    merge_devices: identical devices in parallel become one. `output` + ".devices.csv" maps their names.
    params, scale: the output has these values for the .param lines, and these factors on plain R, C and L elements.
    """
    start, path, output = perf_counter(), os.fspath(path), os.fspath(output)
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance is a share of a delay between 0 and 1, such as 0.01, not {tol!r}.")
    require_native("shrinking")
    note_as_read(path)
    check_writable(output)
    keep = [keep] if isinstance(keep, str) else list(map(str, keep or ()))
    values = Reading(params=params, scale=scale)
    with _rereadable(path) as source:
        if not is_spef(read_start(source, START_BYTES)):
            options = float(tol), keep, not keep_terminals, not digital, merge_devices, values
            report = _shrink_netlist(path, read_bytes(source), output, *options)
        elif merge_devices:
            raise EkmorError(f"{path} is SPEF, which holds no devices to merge. Leave --merge-devices out.")
        elif params:
            raise EkmorError(f"{path} is SPEF, which has no parameters. Leave --param out.")
        else:
            report = shrink_spef(source, output, float(tol), keep, values.factors)
    return replace(report, seconds=perf_counter() - start)


@contextmanager
def _rereadable(path: str) -> Iterator[str]:
    """A pipe can be read only once, so it is copied."""
    if not Path(path).is_fifo():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, Path(path).name)).write_bytes(read_bytes(path))
        yield str(copy)


def _shrink_netlist(
    path: str,
    content: bytes,
    output: str,
    tol: float,
    keep: list[str],
    moves_terminals: bool,
    keeps_matching: bool,
    merges: bool,
    values: Reading,
) -> ShrinkReport:
    name_map = f"{output}.devices.csv"
    if matrix_files.is_binary_matrix_file(content, path) or matrix_files.is_matrix_market(content):
        raise EkmorError(f"{path} holds matrices, and only netlists can be shrunk. Use `ekmor reduce`.")
    file = SpiceFile(path, as_text(content, path), output, keep, moves_terminals, merges, values)
    check_writable(output)
    if merges:
        check_writable(name_map)
    shrunk, report = shrunk_with_report(file.network, path, tol, moves_terminals, keeps_matching)
    notes, devices, groups = list(file.notes), file.device_count, file.parallel_devices(shrunk)
    left = devices - sum(len(group.members) - 1 for group in groups)
    write_chunks(output, file.chunks(shrunk, groups if merges else ()))
    if merges:
        report = replace(report, nodes=(report.nodes[0], report.nodes[1] - file.merged_node_count(shrunk, groups)))
        write_csv(name_map, [("subcircuit", "old", "new"), *file.merged_names(groups)])
        notes.append(f"{name_map} names the device that stands for each merged one.")
        if count := file.unmergeable_count:
            notes.append(f"{count:,} devices cannot be merged: their subcircuits declare m, and do not pass it on.")
    elif groups:
        notes.append(f"--merge-devices would join the {devices:,} devices into {left:,}, as many are in parallel.")
    return replace(report, devices=(devices, left if merges else devices), notes=(*notes, *report.notes))
