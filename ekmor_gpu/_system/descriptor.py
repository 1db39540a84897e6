"""The descriptor system: what readers produce and the reduction takes."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.values import checked_numbers
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.autograd import Knob, differentiable, without_tensors
from ekmor_gpu._linalg.foreign import host_matrix
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._system.frequencies import checked_band, checked_frequencies
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.origin import Origin
from ekmor_gpu._types import Array, Band, Sparse

if TYPE_CHECKING:
    from ekmor_gpu._system.stamp_map import StampMap

DEFAULT_BAND = (1.0, 1e12)
# The tolerance of the ladders in a response that is called exact. A tighter one would meet their rounding.
_LINES_WHEN_EXACT = 1e-6


@dataclass(frozen=True)
class Supplies:
    """The circuit's own DC sources: 0 = A x + forcing, and the outputs are L x + offset."""

    forcing: Array
    offset: Array


class DescriptorSystem:
    """E x' = A x + B u, y = L x + D u, with real matrices.

    E and A are (n, n), B is (n, inputs), L is (outputs, n) and defaults to B^T, and D is (outputs,
    inputs) and defaults to zero. They may be dense or sparse, from NumPy, SciPy, CuPy, PyTorch
    or any DLPack library, and are copied. `drives` says of each port whether its input is a
    "current" or a "voltage", and `band` is the default band in Hz.
    """

    _knobs: tuple[Knob, ...] = ()

    def __init__(
        self,
        E: Any,
        A: Any,
        B: Any,
        L: Any = None,
        D: Any = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        drives: Sequence[str] | None = None,
        band: Band | None = None,
    ) -> None:
        A = _checked("A", A)
        size = A.shape[0]
        _require_shape("A", A, (size, size), "square")
        E = sp.eye_array(size, format="csr") if E is None else _checked("E", E)
        _require_shape("E", E, (size, size), "the shape of A")
        B = _checked("B", B, column=True)
        _require_shape("B", B, (size, B.shape[1]), "a row for each row of A")
        collocated = L is None
        L = canonical(B.T) if collocated else _checked("L", L)
        _require_shape("L", L, (L.shape[0], size), "a column for each column of A")
        shape = (L.shape[0], B.shape[1])
        if not (size and all(shape)):
            raise EkmorError("the system is empty: it needs at least one unknown, one input and one output.")
        D = sp.csr_array(shape) if D is None else _checked("D", D)
        if D.shape == (1, 1) and not D.nnz:
            D = sp.csr_array(shape)
        _require_shape("D", D, shape, "outputs by inputs")
        inputs = _names("input_names", input_names, "port" if collocated else "u", shape[1])
        outputs = inputs if collocated and output_names is None else _names("output_names", output_names, "y", shape[0])
        if drives is not None and (len(drives) != shape[1] or set(drives) - {"current", "voltage"}):
            raise EkmorError("drives needs 'current' or 'voltage' for each input.")
        self._assign(Matrices(canonical(E), A, B, L, D), inputs, outputs, drives, band)

    def _assign(
        self,
        matrices: Matrices,
        inputs: Sequence[str],
        outputs: Sequence[str],
        drives: Sequence[str] | None,
        band: Band | None,
        notes: Sequence[str] = (),
        origin: Origin | None = None,
        supplies: Supplies | None = None,
        stamp_map: "StampMap | None" = None,
    ) -> None:
        self._matrices, self._origin, self._supplies, self._stamp_map = (
            matrices,
            origin or Origin(),
            supplies,
            stamp_map,
        )
        self.input_names, self.output_names = tuple(inputs), tuple(outputs)
        self.drives = None if drives is None else tuple(drives)
        self.band = DEFAULT_BAND if band is None else checked_band(band)
        self.notes = tuple(notes)

    @classmethod
    def _trusted(cls, *parts: Any) -> "DescriptorSystem":
        """Makes a system of matrices that the package built itself, which need no check or copy."""
        system = cls.__new__(cls)
        system._assign(*parts)
        return system

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        vars(self).update({"_origin": Origin.of_pickle(state), "_stamp_map": None} | state)

    E = property(lambda self: sp.csr_array(self._matrices.E))
    A = property(lambda self: sp.csr_array(self._matrices.A))
    B = property(lambda self: sp.csr_array(self._matrices.B))
    L = property(lambda self: sp.csr_array(self._matrices.L))
    D = property(lambda self: sp.csr_array(self._matrices.D))

    @property
    def order(self) -> int:
        """The number of unknowns."""
        return self._matrices.size

    def frequency_response(self, hz: Any) -> Array:
        """L (sE - A)^-1 B + D at s = 2 pi j hz, by exact solves: (frequencies, outputs, inputs)."""
        hz = checked_frequencies(hz)
        own = self._up_to(hz.max(initial=0.0))
        response = ExactResponse(own._matrices)(hz)
        if not self._knobs:
            return response
        from ekmor_gpu._system.adjoint import by_logarithms

        return differentiable(
            response, self._knobs, partial(by_logarithms, own._elements(), own._matrices, self._knobs, hz)
        )

    def with_values(
        self, values: Mapping[str, float] | None = None, scale: Mapping[str, float] | None = None
    ) -> "DescriptorSystem":
        """A new system with the same topology, in which some elements have other values. No file is read.

        The keys are names of elements, or patterns with * and ?, in any case. `values` take the place of those that
        the netlist has, in ohms, farads, henries, volts or amperes. `scale` then multiplies. If one of them is a
        PyTorch tensor, `frequency_response` is a tensor too, and carries its gradient.
        """
        from ekmor_gpu._system.adjoint import knobs_after

        (values, of_values), (scale, of_scale) = without_tensors(values), without_tensors(scale)
        numbers = checked_numbers("values", values), checked_numbers("scale", scale)
        system = self._stamped(self._elements().with_values(*numbers))
        if self._knobs or of_values or of_scale:
            system._knobs = knobs_after(self._elements().circuit, self._knobs, numbers, (of_values, of_scale))
        return system

    def _elements(self) -> "StampMap":
        if self._stamp_map is None:
            raise EkmorError("this system was given as matrices, so it has no elements to change. Load a netlist.")
        return self._stamp_map

    def _up_to(self, hz: float, tol: float = _LINES_WHEN_EXACT) -> "DescriptorSystem":
        """The system with ladders for its transmission lines that hold up to this frequency. It may be itself."""
        own = self._stamp_map
        return (
            self._stamped(own.with_ladders(hz, tol)) if own and own.circuit.lines and own.ladders != (hz, tol) else self
        )

    def _stamped(self, stamp_map: "StampMap") -> "DescriptorSystem":
        system = stamp_map.system()
        system.band = self.band
        return system

    def _fingerprint(self) -> str:
        digest = hashlib.sha256()
        for matrix in (self.E, self.A, self.B, self.L, self.D):
            for part in (np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data):
                digest.update(np.ascontiguousarray(part).data)
        if self._supplies:
            digest.update(self._supplies.forcing.data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        inputs, outputs = len(self.input_names), len(self.output_names)
        return f"DescriptorSystem(order={self.order}, inputs={inputs}, outputs={outputs})"


def _checked(name: str, matrix: Any, column: bool = False) -> Sparse:
    # Structure is worked out on the host.
    matrix = host_matrix(matrix)
    try:
        matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
    except ValueError as error:
        raise EkmorError(f"{name} is not a matrix: its rows differ in length.") from error
    if matrix.dtype.kind not in "biufc" or matrix.ndim > 2:
        raise EkmorError(f"{name} must be a matrix of numbers, not {matrix.ndim} dimensions of {matrix.dtype}.")
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if column else (1, -1))
    if matrix.dtype.kind == "c":
        if abs(matrix.imag).sum():
            raise EkmorError(f"{name} has complex entries. Only real systems can be reduced.")
        matrix = matrix.real
    matrix = canonical(matrix.astype(float))
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entry = int(np.argmin(np.isfinite(matrix.data)))
        row = np.searchsorted(matrix.indptr, entry, "right") - 1
        raise EkmorError(f"{name}[{row}, {matrix.indices[entry]}] is NaN or infinite. Entries must be finite.")
    return matrix


def _require_shape(name: str, matrix: Sparse, shape: tuple[int, int], reason: str) -> None:
    if matrix.shape != shape:
        raise EkmorError(f"{name} has shape {matrix.shape}, but must be {shape}: {reason}.")


def _names(argument: str, names: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{index + 1}" for index in range(count))
    if len(names) != count:
        raise EkmorError(f"{argument} has {len(names)} names, but the system needs {count}.")
    return tuple(map(str, names))
