"""How far rounding moves a narrow resonance. On its top, even an exact solve is uncertain by that over its width."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._errors import counted
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._model.modes import REACH
from ekmor_gpu._model.sampling import FINEST, LOSSLESS_DISTANCE, peak_widths
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._system.exact import defined_at
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.structure import row_magnitudes
from ekmor_gpu._types import Array

# The circuit's solve and the model's each round by half of this.
_ROUNDING = np.finfo(float).eps
# Each peak costs a factorization, so only the narrowest are looked at.
_MOST_PEAKS = 200
# With a peak for every so many unknowns, one dense decomposition is quicker than those factorizations.
_UNKNOWNS_PER_PEAK = 10


@dataclass(frozen=True)
class PeakRounding:
    """Each narrow peak's top, its width, and how far rounding may shift it. They are plain numbers in rad/s."""

    tops: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()

    def uncertainty(self, hz: Array) -> Array:
        """The relative error that an exact response may have at each frequency."""
        distances = np.hypot(2 * np.pi * hz[:, None] - self.tops, self.widths)
        return (np.array(self.shifts) / distances).max(axis=1, initial=0.0)

    def notes(self, tol: float) -> list[str]:
        on_tops = np.divide(self.shifts, self.widths)
        count = int((on_tops > tol / 2).sum())
        if not count:
            return []
        return [
            f"On the tops of {counted(count, 'narrow resonance')}, rounding alone may change the circuit's own"
            f" response by up to {on_tops.max():.0e}. The model may be off by that much more there."
        ]


def peak_rounding_of(poles: Array, matrices: Matrices, factors: Factors) -> PeakRounding:
    """A mode's pole moves by the rounding of the terms that it sums, over the energy that it stores."""
    narrow = poles[abs(poles.real) < LOSSLESS_DISTANCE * poles.imag]
    narrow = narrow[np.argsort(abs(narrow.real) / narrow.imag)[:_MOST_PEAKS]]
    if not len(narrow):
        return PeakRounding()
    E, A, widths = abs(matrices.E), abs(matrices.A), peak_widths(narrow, FINEST)
    is_crowded = matrices.size <= _UNKNOWNS_PER_PEAK * len(narrow) and narrow.imag.max() < REACH * narrow.imag.min()
    shapes = _eigenvectors(narrow, matrices, factors) if is_crowded else _on_the_tops(narrow, widths, matrices, factors)
    rates = np.array([x @ (A @ x) / max(x @ (E @ x), 1e-300) for x in map(abs, shapes)])
    return PeakRounding(*(tuple(each.tolist()) for each in (narrow.imag, widths, _ROUNDING * (narrow.imag + rates))))


def _on_the_tops(poles: Array, widths: Array, matrices: Matrices, factors: Factors) -> Iterator[Array]:
    """Each mode's shape, from a solve on its peak."""
    drive = matrices.B @ np.cos(np.arange(matrices.B.shape[1]) ** 2)[:, None]
    drive = drive if matrices.is_dense else sp.csc_array(drive)
    for omega in (poles.imag + 0.1 * widths).tolist():
        yield to_host(defined_at(lambda s: factors.shifts.states(s, drive), 1j * omega))[:, 0]


def _eigenvectors(poles: Array, matrices: Matrices, factors: Factors) -> Array:
    """The same from one decomposition, as rows."""
    storing, shift = np.flatnonzero(row_magnitudes(matrices.E) > 0), float(np.median(poles.imag))
    moved = to_host(defined_at(lambda s: factors.shifts.states(s, matrices.E[:, storing]), shift)).real
    inverses, vectors = np.linalg.eig(moved[storing])
    return (moved @ vectors[:, abs(inverses[:, None] - 1 / (shift - poles)).argmin(axis=0)]).T
