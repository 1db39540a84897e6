"""Dense arrays that may be NumPy's or CuPy's. Code that takes either asks here which it has."""

import sys
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri

from ekmor_gpu._types import Array

# A transposition is quick in strips of so many rows.
_CACHED_ROWS = 64


def is_on_device(array: Any) -> bool:
    return type(array).__module__.partition(".")[0] in ("cupy", "cupyx")


def namespace(array: Any) -> Any:
    """The module whose functions work on this array."""
    return np if isinstance(array, np.ndarray) else sys.modules["cupy"]


def to_host(array: Any) -> Array:
    """Waits for the device."""
    return array.get() if is_on_device(array) else array


def like(model: Any, array: Any) -> Any:
    """The array, moved to where `model` is."""
    return namespace(model).asarray(array) if is_on_device(model) else to_host(array)


def symmetric_part(matrix: Any) -> Any:
    total = matrix + matrix.T
    total *= 0.5
    return total


def mirror_upper(matrix: Array) -> Array:
    """Makes a matrix on the host symmetric in place, from its upper triangle."""
    for first in range(0, len(matrix), _CACHED_ROWS):
        rows = slice(first, first + _CACHED_ROWS)
        matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T
        matrix[rows, rows] = np.triu(matrix[rows, rows]) + np.triu(matrix[rows, rows], 1).T
    return matrix


def real_times(real: Any, other: Any) -> Any:
    """real @ other. Two real products are half the work of a complex one."""
    if other.dtype.kind != "c":
        return real @ other
    columns = namespace(other).ascontiguousarray(other)
    return (real @ columns.view(float)).view(complex)


def times(left: Any, right: Any) -> Any:
    """left @ right, where `left` may be real."""
    return left @ right if left.dtype.kind == "c" else real_times(left, right)


def whitening(gram: Any, floor: float) -> Any:
    """T with T^T gram T = I, by falling eigenvalue. Directions under `floor` times the largest are left out."""
    sizes, directions = namespace(gram).linalg.eigh(gram)
    found = to_host(sizes)
    first = int(np.searchsorted(found, floor * found.max(initial=0), "right"))
    return (directions[:, first:] / sizes[first:] ** 0.5)[:, ::-1]


def is_symmetric_dense(matrix: Any) -> bool:
    return bool(to_host((matrix == matrix.T).all()))


def cholesky(matrix: Any) -> Any:
    """The lower factor, or NaN throughout if there is none. CuPy would say nothing, and this does not wait for it."""
    xp = namespace(matrix)
    try:
        lower = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan
    if xp is np:
        return lower
    # From a failed pivot on, the rows no longer give the diagonal.
    is_sound = abs(xp.einsum("rc,rc->r", lower, lower) - matrix.diagonal()) < 1e-10 * matrix.diagonal()
    return xp.where((is_sound & (lower.diagonal() > 0)).all(), lower, np.nan)


def is_finite(array: Any) -> bool:
    return bool(to_host(namespace(array).isfinite(array).all()))


def lower_inverse(lower: Any) -> Any:
    return namespace(lower).linalg.inv(lower) if is_on_device(lower) else dtrtri(lower.T)[0].T


def solve(matrix: Any, right: Any) -> Any:
    """Raises LinAlgError for a singular matrix, on a device too."""
    solution = namespace(matrix).linalg.solve(matrix, right)
    if is_on_device(solution) and not is_finite(solution):
        raise np.linalg.LinAlgError
    return solution
