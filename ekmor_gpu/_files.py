"""Writing files so that an interruption or a full disk never damages what was there."""

import csv
import importlib
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ekmor_gpu._errors import EkmorError, printable

PathLike = str | os.PathLike[str]

_unfinished: set[str] = set()
# For each run that is under way, the device and the inode of every file that it has read.
_runs: list[set[tuple[int, int]]] = []


@contextmanager
def keeping_inputs() -> Iterator[None]:
    """Within, no file that has been read can be written, under any of its names."""
    _runs.append(own := set[tuple[int, int]]())
    try:
        yield
    finally:
        _runs[:] = [run for run in _runs if run is not own]


def note_as_read(path: PathLike) -> None:
    with suppress(OSError, ValueError):
        for run in _runs:
            run.add(_identity(path))


def _identity(path: PathLike) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def check_writable(path: PathLike) -> None:
    """Fail before long work, rather than after it."""
    target = Path(path).resolve()
    if os.path.isdir(target):
        raise EkmorError(f"cannot write {path}: it is a folder. Give a file name.")
    if not os.path.isdir(target.parent):
        raise EkmorError(f"cannot write {path}: the folder {Path(path).parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise EkmorError(f"cannot write {path}: it is not a regular file. Give another name.")
    if target.exists() and any(_identity(target) in run for run in _runs):
        raise EkmorError(f"{path} is also an input. Give another name.")
    if not os.access(target.parent, os.W_OK):
        raise EkmorError(f"cannot write {path}: no permission to write in its folder.")


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EkmorError(f"cannot use {path} as a folder: {error.strerror}. Give another name.") from error
    return Path(path)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only when the block ends well."""
    # Plain strings, since a chip's nets are written by the thousand.
    target, replaces = os.fspath(path), os.path.lexists(path)
    if replaces:
        target = os.path.realpath(path)
        replaces = os.path.lexists(target)
        check_writable(path)
    folder, name = os.path.split(target.rstrip(os.sep))
    target, draft = os.path.join(folder, name), os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}.part")
    _unfinished.add(draft)
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            # A power cut must not swap an old file for an empty one.
            if replaces:
                os.fsync(stream.fileno())
                shutil.copymode(target, draft)
        os.replace(draft, target)
        _unfinished.discard(draft)
    except OSError as error:
        check_writable(path)
        raise EkmorError(f"cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft in _unfinished:
            _discard(draft)


def compressed_as_named(path: PathLike, stream: BinaryIO) -> AbstractContextManager[Any]:
    """The stream, or one that compresses into it if the name ends in .gz, .bz2 or .xz."""
    module = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}.get(Path(path).suffix.lower())
    return importlib.import_module(module).open(stream, "wb") if module else nullcontext(stream)


def discard_unfinished() -> None:
    """For a process that is about to exit without unwinding its threads."""
    for draft in list(_unfinished):
        _discard(draft)


def _discard(draft: str) -> None:
    with suppress(OSError):
        os.unlink(draft)
    _unfinished.discard(draft)


def remove_drafts(folder: Path, *prefixes: str) -> None:
    """Those that a killed process left of files whose names start so."""
    for draft in folder.glob(".*.????????.part"):
        if draft.name[1:].startswith(prefixes):
            _discard(str(draft))


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with atomic_write(path) as stream:
        stream.writelines(f"{line}\n".encode(errors="backslashreplace") for line in lines)


def write_csv(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = (printable(cell) if isinstance(cell, str) else cell for cell in row)
        writer.writerow(f"'{c}" if isinstance(c, str) and c.lstrip().startswith(tuple("=+-@")) else c for c in cells)
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def write_chunks(path: PathLike, chunks: Iterable[bytes]) -> None:
    """The file is compressed if its name says so."""
    with atomic_write(path) as stream, compressed_as_named(path, stream) as packed:
        for chunk in chunks:
            packed.write(chunk)
