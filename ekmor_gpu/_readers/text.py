"""Files as users save them: compressed or not, in any common encoding, with any line ends."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, note_as_read
from ekmor_gpu._linalg.memory import available_bytes, gigabytes

MAX_FILE_BYTES = 64 * 10**9
_LONGEST_LINE = 2 * 10**8

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {
    "\ufeff\u200b": "",
    "\u00a0\u2007\u2009\u202f\u3000": " ",
    "\u2212\u2013": "-",
    "\u2018\u2019": "'",
    "\u201c\u201d": '"',
}


def read_bytes(path: PathLike, count: int | None = None) -> bytes:
    """The content, or its first `count` bytes."""
    with _opened(path) as (stream, size):
        return stream.read(count) if count else _read_within_memory(path, stream, size)


def text_pieces(path: PathLike, size: int) -> Iterator[bytes]:
    """The text of a file of any length, in pieces of whole lines that have about so many bytes."""
    with _opened(path) as (stream, _):
        piece = stream.read(size)
        if _wide_encoding(piece):
            yield as_text(piece + _read_within_memory(path, stream, 0), path)
            return
        while more := stream.read(size):
            # A carriage return at the very end may yet be followed by its line feed.
            cut = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
            if len(piece) - cut > _LONGEST_LINE:
                raise EkmorError(f"cannot read {path}: a line is longer than {gigabytes(_LONGEST_LINE)}.")
            yield as_text(piece[:cut], path)
            piece = piece[cut:] + more
        yield as_text(piece, path)


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[Any, int]]:
    """A stream of the content, decompressed if it starts as a compressed file does, and the file's size."""
    try:
        status = os.stat(path)
        note_as_read(path)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
            raise EkmorError(f"cannot read {path}: it is not a file.")
        with open(path, "rb") as file:
            start = file.peek(6)
            module = next((module for magic, module in _COMPRESSIONS.items() if start.startswith(magic)), None)
            yield module.open(file) if module else file, status.st_size
    except FileNotFoundError:
        raise EkmorError(f"cannot read {path}: no such file. Check the path.") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"the archive is truncated or damaged ({error}). Fetch it again"
        raise EkmorError(f"cannot read {path}: {reason}.") from error


def _read_within_memory(path: PathLike, stream: Any, size: int) -> bytes:
    chunks, total, limit = list[bytes](), 0, min(MAX_FILE_BYTES, available_bytes() / 4)
    while max(size, total) <= limit:
        if not (chunk := stream.read(max(size, 1 << 24))):
            return b"".join(chunks)
        chunks.append(chunk)
        total += len(chunk)
    raise EkmorError(f"cannot read {path}: it holds more than the {gigabytes(limit)} that can be read here.")


def as_text(content: bytes, path: PathLike) -> bytes:
    """UTF-8 with plain blanks and line feeds."""
    wide = _wide_encoding(content)
    if wide:
        try:
            content = content.decode(wide).encode()
        except UnicodeError as error:
            raise EkmorError(f"cannot read {path}: its {wide.upper()} text is truncated or damaged.") from error
    if b"\0" in content:
        content = content.rstrip(b"\0")
        if b"\0" in content:
            raise EkmorError(f"cannot read {path}: it is neither text nor a known matrix format.")
    if not content.isascii():
        content = re.sub(rb"[\x80-\xff]+", _plain_utf8, content)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for control in (b"\f", b"\v", b"\x1a"):
        content = content.replace(control, b" ")
    return content


def _wide_encoding(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked_utf16(content)


def _unmarked_utf16(content: bytes) -> str | None:
    """LTspice writes UTF-16 without a byte-order mark."""
    even, odd = content[:400:2], content[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return name
    return None


def _plain_utf8(run: re.Match[bytes]) -> bytes:
    """Run by run, since a file that was edited on two systems holds both encodings."""
    try:
        text = run[0].decode()
    except UnicodeError:
        is_japanese_micro = run[0] == b"\x83\xca"
        text = "\u00b5" if is_japanese_micro else run[0].decode("cp1252", errors="replace")
    for marks, plain in _TYPOGRAPHY.items():
        text = re.sub(f"[{marks}]", plain, text)
    return text.encode()


def read_text(path: PathLike) -> bytes:
    return as_text(read_bytes(path), path)


def read_start(path: PathLike, count: int) -> bytes:
    """Enough to tell a file's kind: about `count` bytes, as text if they are text."""
    start = read_bytes(path, count)
    try:
        return as_text(start, path).ljust(len(start))
    except EkmorError:
        return start
