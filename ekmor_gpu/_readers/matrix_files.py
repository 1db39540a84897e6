"""The named arrays in MATLAB, NumPy and Matrix Market files."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._errors import EkmorError, import_extra, listed
from ekmor_gpu._readers.mat_check import check_framing
from ekmor_gpu._readers.text import as_text, read_bytes

MAX_DIMENSION = 200_000_000

_MEMBER = re.compile(r"(|.*[._-])([A-Z])((?:\.(?:mtx|mm|npz|npy|mat))?(?:\.(?:gz|bz2|xz))?)", re.I)
_BARE = re.compile(r"(.+)\.(?:mtx|mm)(?:\.(?:gz|bz2|xz))?", re.I)
_ROLES = set("ABCDEGKLM")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def is_binary_matrix_file(content: bytes, path: str) -> bool:
    is_version_4 = ".mat" in Path(path.lower()).suffixes and b"\0" in content[:20]
    is_mat = content.startswith(b"MATLAB") and b"MAT-file" in content[:40]
    return is_mat or is_version_4 or content.startswith((b"PK\x03\x04", b"\x93NUMPY", _HDF5))


def is_matrix_market(text: bytes) -> bool:
    return text[:200].lstrip().lower().startswith(b"%%matrixmarket")


def is_octave_text(text: bytes) -> bool:
    return bool(re.search(rb"(?m)^[#%] name: \w+\n[#%] type: ", text[:1000]))


def set_members(path: str) -> dict[str, str]:
    """The files of a set such as rail.A, rail.B or rail_A.mtx, given one of them, their stem or their folder."""
    is_folder, own = os.path.isdir(path), Path(path).name
    folder = Path(path) if is_folder else Path(path).parent
    try:
        sets = _sets_in(folder, own)
    except (OSError, ValueError):
        return {}
    if not is_folder:
        holding = (members for members in sets.values() if str(folder / own) in members.values())
        return sets.get(own) or sets.get(own.removesuffix(".mtx")) or next(holding, {})
    whole = [members for members in sets.values() if "B" in members]
    if len(whole) != 1:
        raise EkmorError(f"{path} is a folder with {len(whole)} sets of matrices. Give the path of one file.")
    return whole[0]


def _sets_in(folder: Path, preferred: str) -> dict[str, dict[str, str]]:
    """By stem, and then by letter. A second file for one letter is listed by its own name."""
    sets: dict[str, dict[str, str]] = {}
    names = sorted(os.listdir(folder), key=lambda name: (name != preferred, name))
    for match in filter(None, map(_MEMBER.fullmatch, names)):
        members = sets.setdefault(match[1].rstrip("._-"), {})
        members[match[0] if match[2].upper() in members else match[2].upper()] = str(folder / match[0])
    # The SuiteSparse collection gives A no suffix.
    for match in filter(None, map(_BARE.fullmatch, names)):
        if match[1] in sets:
            members = sets[match[1]]
            members[match[0] if members.keys() & {"A", "G", "K"} else "A"] = str(folder / match[0])
    return {stem: members for stem, members in sets.items() if members.keys() & _ROLES - {"M"}}


def read_set(members: dict[str, str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for letter, path in members.items():
        content = read_bytes(path) if letter in _ROLES else b""
        # model.m is as likely a script as a mass matrix.
        if letter not in _ROLES or (path.endswith(".m") and not is_matrix_market(content)):
            found[Path(path).name] = np.zeros(1)
            continue
        arrays = read_arrays(path, content)
        if len(arrays) != 1:
            raise EkmorError(f"{path} is one file of a set, so it must hold one matrix, not {len(arrays)}.")
        found[letter] = next(iter(arrays.values()))
    return found


def read_arrays(path: str, content: bytes) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return {name: _sound(array) for name, array in _arrays(path, content)}
    except EkmorError:
        raise
    except Exception as error:  # the libraries raise a dozen types on damaged files
        raise EkmorError(f"cannot read {path}: it is truncated or damaged ({error}). Write it again.") from error


def _sound(array: Any) -> Any:
    if max(array.shape, default=0) > MAX_DIMENSION:
        raise ValueError(f"a matrix has more than the limit of {MAX_DIMENSION:,} rows or columns")
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
        if (np.diff(array.indptr) < 0).any():
            raise ValueError("a sparse matrix has invalid indices")
    return array


def _arrays(path: str, content: bytes) -> Iterator[tuple[str, Any]]:
    from scipy.io import loadmat

    stream = io.BytesIO(content)
    if content.startswith(b"PK"):
        yield from _npz_arrays(path, stream)
    elif content.startswith(b"\x93NUMPY"):
        yield "", np.load(stream)
    elif _HDF5 in (content[:8], content[512:520]):
        with import_extra("h5py", "h5py", f"reading {path} (MATLAB 7.3)").File(stream) as file:
            yield from _one_system(path, _hdf5_arrays(file, ""))
    elif is_binary_matrix_file(content, path):
        check_framing(content)
        yield from _one_system(path, _mat_arrays(loadmat(stream, struct_as_record=False, spmatrix=False), ""))
    else:
        yield "", _matrix_market(path, as_text(content, path))


def _matrix_market(path: str, text: bytes) -> Any:
    """Read by NumPy, which is strict: SciPy's reader takes 1,5 for 1 and 1D+3 for 1."""
    banner, _, body = text.lstrip().lower().partition(b"\n")
    _, _, layout, field, symmetry = banner.decode().split()[:5]
    sizes, _, body = re.sub(rb"%.*", b"", body).lstrip().partition(b"\n")
    rows, columns, *count = map(int, sizes.split())
    if max(rows, columns) > MAX_DIMENSION:
        raise ValueError(f"only matrices of at most {MAX_DIMENSION:,} rows are read")
    values = np.loadtxt(io.BytesIO(body.replace(b"d", b"e")), ndmin=2)
    if field == "complex" and values.size:
        if values[:, -1].any():
            raise EkmorError(f"{path} has complex entries. Only real systems can be reduced.")
        values = values[:, :-1]
    if layout == "coordinate":
        entries = values.reshape(count[0], 2 if field == "pattern" else 3)
        data = np.ones(len(entries)) if field == "pattern" else entries[:, 2]
        matrix = sp.coo_array((data, tuple(entries[:, :2].T.astype(np.int64) - 1)), shape=(rows, columns))
    elif symmetry == "general":
        return values.reshape(columns, rows).T
    else:
        offset = int(symmetry == "skew-symmetric")
        packed = values.reshape(rows * (rows + 1) // 2 - offset * rows)
        matrix = sp.coo_array((packed, np.triu_indices(rows, offset)[::-1]), shape=(rows, columns))
    if symmetry == "general":
        return matrix
    sign = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[symmetry]
    return matrix + sign * (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T


def _npz_arrays(path: str, stream: io.BytesIO) -> Iterator[tuple[str, Any]]:
    with np.load(stream) as archive:
        if "ekmor_format" in archive:
            raise EkmorError(f"{path} is a reduced model, not a circuit. Use `ekmor export`, or load_model in Python.")
        if "format" in archive and "data" in archive:
            stream.seek(0)
            yield "", sp.load_npz(stream)
            return
        for name in archive:
            if name.endswith("_indptr"):
                data, indices, shape = (archive[name[:-6] + part] for part in ("data", "indices", "shape"))
                by_columns = str(archive.get(name[:-6] + "format")).strip("b'") == "csc"
                yield (
                    name[:-7],
                    (sp.csc_array if by_columns else sp.csr_array)((data, indices, archive[name]), tuple(shape)),
                )
            elif len(name) == 1 or name.upper() in ("TS", "DT"):
                try:
                    yield name, archive[name]
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    raise EkmorError(
                        f"{path}: {name} is a pickled object, which is never loaded. Save it dense, or as the"
                        f" CSR arrays {name}_data, {name}_indices, {name}_indptr and {name}_shape."
                    ) from None


def _one_system(path: str, found: Iterator[tuple[str, str, Any]]) -> Iterator[tuple[str, Any]]:
    """From (struct, name, array), where the top level is the struct ""."""
    arrays = list(found)
    owners = list(dict.fromkeys(owner for owner, name, _ in arrays if name.upper() in _ROLES))
    if len(owners) > 1:
        places = listed([f"the struct {owner}" if owner else "the top level" for owner in owners])
        raise EkmorError(f"{path} holds a system's matrices in more than one place: {places}. Save one system alone.")
    return ((name, array) for _, name, array in arrays)


def _mat_arrays(variables: dict[str, Any], owner: str) -> Iterator[tuple[str, str, Any]]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.size and hasattr(value.flat[0], "_fieldnames"):
            for at, struct in enumerate(value.flat, 1):
                yield from _mat_arrays(vars(struct), f"{owner}.{name}".lstrip(".") + f"({at})" * (value.size > 1))
        elif hasattr(value, "shape") and not name.startswith("_"):
            yield owner, name, value


def _hdf5_arrays(group: Any, owner: str) -> Iterator[tuple[str, str, Any]]:
    for name in group:
        if name.startswith("#") or type(group.get(name, getlink=True)).__name__ != "HardLink":
            continue
        item = group[name]
        if "MATLAB_sparse" in item.attrs:
            starts = item["jc"][()].astype(np.int64)
            data, rows = (item[part][()] if part in item else np.zeros(0) for part in ("data", "ir"))
            shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
            yield owner, name, sp.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        elif hasattr(item, "keys"):
            yield from _hdf5_arrays(item, f"{owner}.{name}".lstrip(".")) if owner.count(".") < 3 else ()
        elif len(name) == 1 and not item.attrs.get("MATLAB_empty"):
            # MATLAB stores by columns; other writers of HDF5 do not.
            values = np.asarray(item[()])
            yield owner, name, values.T if group.file.userblock_size or "MATLAB_class" in item.attrs else values
