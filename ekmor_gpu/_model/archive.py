"""Blocks and a JSON header in an .npz file, without pickles."""

import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np

from ekmor_gpu._files import PathLike, atomic_write
from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array

FORMAT_VERSION = 1
NETS_KEY = "ekmor_nets_format"
# A copy of so many values costs nothing.
_SMALL_VALUES = 2**20
# Version 2.0 of the zip format, and 1 January 1980 as it counts dates.
_ZIP_VERSION, _FIRST_ZIP_DATE = 20, 33
# What NumPy, zipfile and our own checks raise on a file that is damaged or of another kind.
DAMAGE = (
    *(ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError, MemoryError),
    *(OverflowError, AttributeError, SyntaxError, zipfile.BadZipFile, zlib.error),
)


class HoldsNets(ValueError):
    """The file is one of many nets, and not of one model."""


class NewerFormat(Exception):
    """The argument is the file's version."""


def write_archive(path: PathLike, header: Any, blocks: Sequence[Block] = (), **extra: Array) -> None:
    with atomic_write(path) as stream:
        write_to_stream(stream, header, blocks, **extra)


def write_to_stream(stream: BinaryIO, header: Any, blocks: Sequence[Block], **extra: Array) -> None:
    shapes = np.array([(block.order, *block.D.shape) for block in blocks], np.int64).reshape(-1, 3)
    arrays = {
        "ekmor_format": np.array(FORMAT_VERSION),
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "shapes": shapes,
        "ports": _joined([side for block in blocks for side in (block.outputs, block.inputs)], np.int32),
    }
    matrices = [getattr(block, name) for block in blocks for name in "EABLD"]
    if extra or sum(matrix.size for matrix in matrices) > _SMALL_VALUES:
        _write_piece_by_piece(stream, arrays | extra, matrices)
    else:
        stream.write(_zipped(arrays | {"values": _joined(matrices, np.float64)}))


def _write_piece_by_piece(stream: BinaryIO, arrays: dict[str, Array], matrices: Sequence[Array]) -> None:
    """What np.savez writes, with the matrices as one array of values, of which no copy is ever held."""
    count = sum(matrix.size for matrix in matrices)
    # A sparse model is nearly all zeros.
    is_sparse = count > _SMALL_VALUES and sum(map(np.count_nonzero, matrices)) < count / 100
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED if is_sparse else zipfile.ZIP_STORED) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        with archive.open("values.npy", "w", force_zip64=True) as member:
            member.write(_npy_header(np.dtype(float).str, (count,)))
            for matrix in matrices:
                for rows in np.array_split(matrix, matrix.size // _SMALL_VALUES + 1):
                    member.write(np.ascontiguousarray(rows, float).reshape(-1).data)


def _zipped(arrays: dict[str, Array]) -> bytes:
    """What np.savez writes, for a few megabytes at most. `zipfile` takes longer over a net than all its other work."""
    members, directory = bytearray(), bytearray()
    for key, array in arrays.items():
        name, content = f"{key}.npy".encode(), _npy_header(array.dtype.str, array.shape) + array.tobytes()
        sizes = zlib.crc32(content), len(content), len(content), len(name)
        described = struct.pack("<5H3L2H", _ZIP_VERSION, 0, zipfile.ZIP_STORED, 0, _FIRST_ZIP_DATE, *sizes, 0)
        directory += b"PK\1\2" + struct.pack("<H26s3H2L", _ZIP_VERSION, described, 0, 0, 0, 0, len(members)) + name
        members += b"PK\3\4" + described + name + content
    end = b"PK\5\6" + struct.pack("<4H2LH", 0, 0, len(arrays), len(arrays), len(directory), len(members), 0)
    return bytes(members + directory + end)


@lru_cache(1024)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


def _joined(arrays: list[Array], dtype: type) -> Array:
    return np.concatenate(arrays, axis=None, dtype=dtype) if arrays else np.zeros(0, dtype)


def holds_array(path: PathLike, name: str) -> bool:
    """Whether this is an .npz file with that array. A pipe is not opened, since it can be read only once."""
    if not os.path.isfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{name}.npy" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def read_archive(path: PathLike) -> tuple[Any, list[Block], dict[str, Array]]:
    with open(path, "rb") as stream:
        return read_from_stream(stream)


def read_from_stream(stream: BinaryIO) -> tuple[Any, list[Block], dict[str, Array]]:
    """The header, the blocks and all arrays. Raises HoldsNets, NewerFormat, or one of DAMAGE."""
    with np.lib.npyio.NpzFile(stream) as archive:
        if NETS_KEY in archive:
            raise HoldsNets
        if (version := int(archive["ekmor_format"])) > FORMAT_VERSION:
            raise NewerFormat(version)
        arrays = dict(archive)
    shapes, ports, values = arrays["shapes"], arrays["ports"], arrays["values"]
    if values.dtype.kind != "f" or ports.dtype.kind != "i" or (shapes < 0).any() or not np.isfinite(values).all():
        raise ValueError("its arrays are not those of a model")
    blocks, port_at, value_at = [], 0, 0
    for n, p, m in shapes.tolist():
        matrices = []
        for rows, columns in ((n, n), (n, n), (n, m), (p, n), (p, m)):
            matrices.append(values[value_at : value_at + rows * columns].reshape(rows, columns))
            value_at += rows * columns
        outputs, inputs = np.split(ports[port_at : port_at + p + m], [p])
        port_at += p + m
        E, A, B, L, D = matrices
        blocks.append(Block(E, A, B, L, D, inputs, outputs))
    if (port_at, value_at) != (len(ports), len(values)):
        raise ValueError("its arrays differ in size")
    return json.loads(arrays["header"].tobytes()), blocks, arrays
