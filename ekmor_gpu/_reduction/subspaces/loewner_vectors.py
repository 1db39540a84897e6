"""The vectors behind Loewner matrices, in the combinations that count alike, and the circuit's matrices on them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import cholesky, is_finite, lower_inverse, namespace, symmetric_part, to_host, whitening
from ekmor_gpu._reduction.subspaces.loewner import Loewner, side_by_side
from ekmor_gpu._types import Array

# Of a Gram matrix with a unit diagonal: a direction below this is rounding.
NOISE = 1e-12
# A combination that is scaled up by more than the root of this would raise the rounding above NOISE.
_LEAST_ENERGY = 1e-3
_SYMMETRIC_PART = 0.5


class ScaledVectors:
    """Lengths are measured by top E - (A + A^T) / 2. The vectors of the first point, the lowest, are orthonormal.

    Those of the others are snapshots of the states. Each of their combinations counts by its share of the energy at
    its point, since a load may bring out any of them. If the ports are graded, as in port_basis.py, the first ones'
    vectors at the lowest point stay as they are.

    If the second point stands for infinity, `instant` lists the ports whose response there stores no energy. Their
    vectors become the feedthrough D, and the others at that point are left out.
    """

    def __init__(self, loewner: Loewner, top: float, instant: Array | None, is_graded: bool) -> None:
        self._matrices, self._top, self._width = loewner.matrices(), top, loewner.ports
        self._later = range(1 if instant is None else 2, len(loewner.points))
        self.xp = xp = namespace(self._matrices.responses)
        into, out_of, driven = self._eliminated(instant)
        at_dc = self._matrices.row(0, slice(1), top, -1, _SYMMETRIC_PART)[0] - symmetric_part(into[0] @ out_of[0].T)
        self._scales = {0: _whitening_at_dc(at_dc, is_graded)} | {at: self._scale_at(at) for at in self._later}
        self.dc_states = self._scales[0].shape[1]
        self.points = np.concatenate([[loewner.points[at]] * scale.shape[1] for at, scale in self._scales.items()])
        # Eliminating the instant ports adds into @ out_of^T to A.
        self._into, self._out_of = self._combined(into), self._combined(out_of)
        self._responses = self._combined(self._matrices.B(slice(None)))
        self.B, self.outputs, self.D = self._responses, self._responses, xp.zeros((self._width, self._width))
        if len(driven):
            self.B, self.outputs = self.B + self._into @ driven, self.B + self._out_of @ driven
            self.D = driven.T @ driven

    def _eliminated(self, instant: Array | None) -> tuple[Any, Any, Any]:
        """The factors of a Schur complement, which keeps a model passive: for A's rows, for its columns and for B."""
        xp, matrices = self.xp, self._matrices
        if instant is None or not len(instant):
            none = xp.zeros((len(matrices.points), self._width, 0))
            return none, none, none[0].T
        chosen = xp.asarray(instant)
        out_of, into = (matrices.row(1, slice(None), 0, 1, transposed)[:, chosen] for transposed in (0, 1))
        conductance = -symmetric_part(out_of[1][:, chosen])
        scale = abs(conductance.diagonal()) ** -0.5
        whitened = scale[:, None] * whitening(scale[:, None] * conductance * scale, NOISE)
        return into.swapaxes(1, 2) @ whitened, out_of.swapaxes(1, 2) @ whitened, whitened.T @ matrices.B(1)[chosen]

    def _scale_at(self, at: int) -> Any:
        return _unit_energy(symmetric_part(self._matrices.B(at))) / max(self._top / self._matrices.points[at], 1) ** 0.5

    def _combined(self, by_point: Any) -> Any:
        return self.xp.concatenate([scale.T @ by_point[at] for at, scale in self._scales.items()])

    def _rows(self) -> Iterator[tuple[int, slice]]:
        """Each point, and where its vectors stand."""
        first = 0
        for at, scale in self._scales.items():
            yield at, slice(first, first := first + scale.shape[1])

    @cached_property
    def _later_scales(self) -> Any:
        return self.xp.stack([self._scales[at] for at in self._later])

    def _scaled_blocks(self, at: int, left: Any, first: int, *mix: float) -> Iterator[tuple[slice, Any]]:
        """One point's row of blocks, from the point `first` on, and the vectors that each piece is of.

        The host takes one block at a time, which stays in its cache. A device takes all later points in one launch.
        """
        columns = dict(self._rows())
        for point, scale in self._scales.items():
            if point >= first and (self.xp is np or not point):
                yield columns[point], left.T @ self._matrices.row(at, slice(point, point + 1), *mix)[0] @ scale
        if self.xp is not np and (first := max(first, self._later.start)) in self._later:
            blocks = left.T @ self._matrices.row(at, slice(first, None), *mix)
            scales = self._later_scales[first - self._later.start :]
            yield slice(columns[first].start, len(self.points)), side_by_side(blocks @ scales)

    def gram(self) -> tuple[Any, Any]:
        """The later vectors' products with those of DC, and the upper triangle of the Gram matrix of what they add."""
        xp, dc = self.xp, self.dc_states
        remainder = xp.zeros((len(self.points) - dc,) * 2)
        # The first columns of these two are the instant ports' share, and the others the overlap.
        instant = 2 * self._into.shape[1]
        right = xp.concatenate([self._out_of, self._into, xp.zeros((len(self.points), dc))], axis=1)
        left = xp.concatenate([self._into / 2, self._out_of / 2, right[:, instant:]], axis=1)
        for at, rows in self._rows():
            known = slice(None if at else instant)
            for columns, block in self._scaled_blocks(at, self._scales[at], max(at, 1), self._top, -1, _SYMMETRIC_PART):
                block -= left[rows, known] @ right[columns, known].T
                if at:
                    remainder[rows.start - dc : rows.stop - dc, columns.start - dc : columns.stop - dc] = block
                else:
                    left[columns, instant:] = right[columns, instant:] = block.T
        return right[dc:, instant:], remainder

    def static(self, states: Array) -> Any:
        """A on these vectors, in their order."""
        xp, chosen = self.xp, self.xp.asarray(states)
        A = self._into[chosen] @ self._out_of[chosen].T
        for at, rows in self._rows():
            own = np.flatnonzero((states >= rows.start) & (states < rows.stop))
            left = self._scales[at][:, xp.asarray(states[own] - rows.start)]
            blocks = [block for _, block in self._scaled_blocks(at, left, 0, 0, 1)]
            A[xp.asarray(own)] += xp.concatenate(blocks, axis=1)[:, chosen]
        return A

    def displacement(self, states: Array) -> tuple[Any, Any]:
        """U and V with E diag(points) - A = U V^T on these vectors. They are about as wide as the ports."""
        scales = self.xp.concatenate([scale.T for scale in self._scales.values()])
        U, V = [self._responses[states], -self._into[states]], [scales[states], self._out_of[states]]
        return self.xp.concatenate(U, axis=1), self.xp.concatenate(V, axis=1)


def _whitening_at_dc(gram: Any, is_graded: bool) -> Any:
    unit = _unit_diagonal(gram)[:, None]
    scaled = unit * gram * unit.T
    return unit * (_in_turn(scaled) if is_graded else whitening(scaled, NOISE))


def _unit_diagonal(gram: Any) -> Any:
    squares = abs(gram.diagonal())
    return (squares + (squares == 0)) ** -0.5


def _unit_energy(energies: Any) -> Any:
    """Combinations of some vectors that have an energy of one, or less if rounding would then show in them."""
    xp, scale = namespace(energies), _unit_diagonal(energies)
    lower = cholesky(scale[:, None] * energies * scale + _LEAST_ENERGY * xp.eye(len(scale)))
    return scale[:, None] * lower_inverse(lower).T if is_finite(lower) else xp.diag(scale)


def _in_turn(gram: Any) -> Any:
    """A whitening that changes each vector only by those before it, unless some are dependent."""
    lower = cholesky(gram)
    if is_finite(lower) and to_host(lower.diagonal()).min() ** 2 > NOISE:
        return lower_inverse(lower).T
    return whitening(gram, NOISE)
