"""The public way into shrinking a file."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, atomic_write, check_writable, compressed_as_named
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
    path: PathLike, output: PathLike, *, tol: float = 0.01, keep: Sequence[str] = (), keep_terminals: bool = False
) -> ShrinkReport:
    """Write a SPICE, DSPF or SPEF file again, with the same devices and fewer parasitics.

    tol: the share by which a delay may change.
    keep: nodes that must survive, beside those that commands name. `*` and `?` match any letters.
    keep_terminals: every terminal of a device keeps a node of its own.
    """
    start, path, output = perf_counter(), os.fspath(path), os.fspath(output)
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance is a share of a delay between 0 and 1, such as 0.01, not {tol!r}.")
    if not native:
        raise EkmorError("shrinking needs the C++ kernels, which were not built. Reinstall with a C++ compiler.")
    check_writable(output)
    _refuse_overwriting([path], output)
    file = _read(path, output, [keep] if isinstance(keep, str) else list(map(str, keep or ())), not keep_terminals)
    _refuse_overwriting(file.files, output)
    network = file.network
    sizes = abs(np.r_[network.resistors["value"], network.capacitors["value"]])
    if ((sizes > 1e100) | ((sizes < 1e-100) & (sizes > 0))).any():
        raise EkmorError(f"{path}: some values are too large or too small. Check their units.")
    shrunk, measured = shrink_network(network, float(tol), not keep_terminals)
    with atomic_write(output) as stream, compressed_as_named(output, stream) as packed:
        for chunk in file.chunks(shrunk):
            packed.write(chunk)
    notes, ohms, delay = list(file.notes), measured.resistance, measured.delay
    if measured.probes:
        notes.append(f"In larger nets, the changes were measured from the {measured.probes:,} most suspect terminals.")
    return ShrinkReport(
        nodes=(network.size - 1, int(shrunk.stays.sum()) - 1),
        resistors=(len(network.resistors), len(shrunk.resistors)),
        capacitors=(len(network.capacitors), len(shrunk.capacitors)),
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


def _read(path: str, output: str, keep: list[str], moves_terminals: bool) -> SpiceFile | SpefFile:
    content = read_bytes(path)
    if matrix_files.is_binary_matrix_file(content, path) or matrix_files.is_matrix_market(content):
        raise EkmorError(f"{path} holds matrices, and only netlists can be shrunk. Use `ekmor reduce`.")
    text = as_text(content, path)
    return SpefFile(path, text, keep) if is_spef(text) else SpiceFile(path, text, output, keep, moves_terminals)


def _refuse_overwriting(inputs: Sequence[str], output: str) -> None:
    if os.path.exists(output) and any(os.path.exists(path) and os.path.samefile(path, output) for path in inputs):
        raise EkmorError(f"{output} is also an input. Give another name.")
