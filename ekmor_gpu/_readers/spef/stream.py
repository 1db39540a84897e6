"""A SPEF file of any length, a few thousand nets at a time."""

import re
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ekmor_gpu._circuit.values import keys_matching
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import native
from ekmor_gpu._readers.spef.header import COMMENT, COMMENT_START, SpefHeader, without_comments
from ekmor_gpu._readers.text import text_pieces
from ekmor_gpu._types import Array

# A piece is large beside the Python around it, and its arrays still fit in the cache.
PIECE_BYTES = 2**21
# The start of a net, and its name. Any control character is a blank, as in the native scanner.
_NET = re.compile(rb"(?i)\*[DR]_P?NET(?![^\0- ])(?=[\0- ]*([^\0- ]*))")


@dataclass(frozen=True)
class Piece:
    """The text of some whole nets, without comments, and the line of the file at which it begins."""

    text: bytes
    line: int


class SpefScanner:
    """Reads the pieces of one file, on any thread and on any worker."""

    def __init__(self, header: SpefHeader) -> None:
        self.header = header

    def __getstate__(self) -> dict[str, Any]:
        return {"header": self.header}

    @cached_property
    def native(self) -> Any:
        header = self.header
        # An index that is no plain number is not found there, and its nets are handed back.
        plain = [index for index in header.names if index.isascii() and index[1] != "0" and len(index) < 19]
        names = "\n".join(map(header.names.__getitem__, plain))
        units = header.scales.get("C", 0.0), header.scales.get("R", 0.0)
        indices = [int(index[1:]) for index in plain]
        return native.SpefScanner(indices, names, list(header.grounds), header.delimiter, *units, header.corner)

    @cached_property
    def of_each_corner(self) -> list["SpefScanner"]:
        headers = [copy(self.header) for _ in range(3)]
        for corner, header in enumerate(headers):
            header.corner = corner
        return list(map(SpefScanner, headers))


def open_spef(
    path: str, corner: str | None, scale: Mapping[str, float] | None = None, content: bytes | None = None
) -> tuple[SpefScanner, Iterator[Piece]]:
    """The header is read at once, and the pieces as they are taken. `content` is the text, if that has been read."""
    texts, before = _uncommented(text_pieces(path, PIECE_BYTES) if content is None else [content]), []
    for text in texts:
        first = _NET.search(text)
        before.append(text[: first.start()] if first else text)
        if first:
            header = SpefHeader(path, b"".join(before).decode(), corner, scale or {})
            pieces = _whole_nets(path, text[first.start() :], texts, header.text.count("\n") + 1)
            return SpefScanner(header), _with_all_that_is_scaled(path, pieces, scale or {})
    raise EkmorError(f"{path} has no *D_NET section, so no net to reduce. The file may be truncated.")


def _with_all_that_is_scaled(path: str, pieces: Iterator[Piece], scale: Mapping[str, float]) -> Iterator[Piece]:
    """Most files have no inductors, and only the last piece can show that."""
    unmatched = scale.keys() - {*keys_matching("R", scale), *keys_matching("C", scale)}
    for piece in pieces:
        if unmatched and b"*INDUC" in piece.text.upper():
            unmatched.clear()
        yield piece
    if unmatched:
        raise EkmorError(f"{path}: no element matches {min(unmatched)}. The file has no inductors.")


def nets_in(piece: Piece) -> Iterator[tuple[str, int, int]]:
    """Each net's name as it is written, its place in the text, and its line."""
    line, last = piece.line, 0
    for start in _NET.finditer(piece.text):
        line, last = line + piece.text.count(b"\n", last, start.start()), start.start()
        yield start[1].decode(), last, line


def described_twice(path: str, line: int, name: str) -> EkmorError:
    return EkmorError(f"{path}, line {line}: the net {name} is described twice. Remove one.")


def refuse_twins(path: str, names: list[bytes], lines: Array, seen: set[bytes]) -> None:
    """Adds the nets of one piece to those that have been `seen`."""
    if len(set(names)) < len(names) or not seen.isdisjoint(names):
        for name, line in zip(names, lines.tolist(), strict=True):
            if name in seen:
                raise described_twice(path, line, name.decode())
            seen.add(name)
    seen.update(names)


def header_with_comments(header: SpefHeader) -> bytes:
    """The header as the file has it, but for the line on which the first net begins."""
    count, lines = header.text.count("\n"), list[bytes]()
    for text in text_pieces(header.path, PIECE_BYTES):
        lines += text.splitlines(keepends=True)
        if len(lines) >= count:
            break
    return b"".join([*lines[:count], header.text.rpartition("\n")[2].encode()])


def _uncommented(pieces: Iterable[bytes]) -> Iterator[bytes]:
    opening = b""
    for piece in pieces:
        text = opening + piece
        if not COMMENT_START.search(text):
            yield text
            continue
        comments = (match[1] for match in COMMENT.finditer(text)) if b"/*" in text else ()
        is_open = any(found and found.startswith(b"/*") and not found[2:].endswith(b"*/") for found in comments)
        opening = b"/*" if is_open else b""
        yield without_comments(text)


def _whole_nets(path: str, first: bytes, texts: Iterator[bytes], line: int) -> Iterator[Piece]:
    held = [first]
    for text in texts:
        start = _NET.search(text)
        held.append(text[: start.start()] if start else text)
        if start:
            piece = Piece(b"".join(held), line)
            yield piece
            held, line = [text[start.start() :]], line + piece.text.count(b"\n")
    text = b"".join(held)
    last = max(match.start() for match in _NET.finditer(text))
    if not re.search(rb"(?i)\*END\b", text[last:]):
        line += text.count(b"\n", 0, last)
        raise EkmorError(f"{path}, line {line}: the last net has no *END. The file is truncated; write it again.")
    yield Piece(text, line)
