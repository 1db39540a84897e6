"""A check of a MATLAB 5 file's framing. SciPy's reader trusts it, and crashes the process on a bad type."""

import struct
import zlib
from collections.abc import Iterator

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _NUMERIC = 4, 5, range(6, 16)
_COMPLEX_FLAG = 0x800


def check_framing(content: bytes) -> None:
    """Raises ValueError, struct.error or zlib.error. Version 4 files have no framing."""
    if 0 in content[:4]:
        return
    order = "<" if content[126:_HEADER] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        for inner, matrix in (
            _elements(memoryview(zlib.decompress(body)), order) if kind == _COMPRESSED else [(kind, body)]
        ):
            if inner != _MATRIX:
                raise ValueError("a variable is not a matrix")
            _check_matrix(matrix, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        is_small = kind >> 16
        start, kind, size = (at + 4, kind & 0xFFFF, kind >> 16) if is_small else (at + 8, kind, size)
        if start + size > len(data) or (is_small and size > 4):
            raise ValueError("an element runs past its end")
        yield kind, data[start : start + size]
        at = start + size + (0 if kind == _COMPRESSED else -(start + size - at) % 8)


def _check_matrix(body: memoryview, order: str) -> None:
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    expected = (
        4 if kind == _CHAR else 6 + is_complex if kind == _SPARSE else 4 + is_complex if kind in _NUMERIC else None
    )
    if len(parts[0][1]) != 8 or (expected and len(parts) != expected):
        raise ValueError("a matrix lacks some of its parts")
    for part_kind, part in parts:
        if part_kind == _MATRIX and not expected:
            _check_matrix(part, order)
        elif part_kind not in _PLAIN:
            raise ValueError(f"{part_kind} is not a type of data")
