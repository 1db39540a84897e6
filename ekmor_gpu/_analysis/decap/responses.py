"""The response of a grid to some waveforms, at equal steps: from a model of it, or from the circuit as it is.

Both step by the second-order backward difference, which needs one factor, and whose adjoint is the same run in reverse.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.native import LANES
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.projection import Projection
from ekmor_gpu._reduction.subspaces.schedule import Schedule
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse

# The work on a model grows as the square of its states. With more, stepping the circuit costs less.
_MOST_STATES = 600
# Shapes of the states' waveforms under this share of the largest are lost in single precision anyway.
_WEAKEST_SHAPE = 1e-6
# A random sample has so many more columns than are kept.
_SPARE_SAMPLES = 8
# A pattern under this share of the largest is rounding.
_WEAKEST_INPUT = 1e-5


@dataclass(frozen=True)
class Response:
    """A row for each output and a column for each step: `patterns` times `shapes`, or without shapes the patterns."""

    patterns: Array
    shapes: Array | None

    def of(self, outputs: slice) -> "Response":
        return replace(self, patterns=self.patterns[outputs])

    def values(self) -> Array:
        return self.patterns if self.shapes is None else self.patterns @ self.shapes

    def changed_in_time(self, change: Callable[[Array], Array]) -> "Response":
        """For a linear change of rows of steps."""
        return (
            Response(change(self.patterns), None) if self.shapes is None else replace(self, shapes=change(self.shapes))
        )

    def dot(self, other: "Response") -> Array:
        """For each output, the sum over the steps of both responses' product."""
        if self.shapes is None or other.shapes is None:
            return np.einsum("os,os->o", self.values(), other.values(), dtype=float)
        mixed = self.patterns @ (self.shapes.astype(float) @ other.shapes.T)
        return np.einsum("ok,ok->o", mixed, other.patterns)


def by_stepping(matrices: Matrices, solve: Callable[[Array], Array], u: Array, rate: float) -> Response:
    """`u` has a row for each input, and `solve` is with rate E - A."""
    found, E, B, L = np.empty((u.shape[1], matrices.L.shape[0]), np.float32), rate * matrices.E, matrices.B, matrices.L
    x = earlier = np.zeros(matrices.size)
    for step, inputs in enumerate(u.T):
        earlier, x = x, solve(B @ inputs + E @ _past(x, earlier))
        found[step] = L @ x
    return Response(found.T, None)


def _past(x: Array, earlier: Array) -> Array:
    """A step's derivative is the rate times how far it is from this mix of the last two."""
    return (4 * x - earlier) / 3


def slopes(rows: Array, rate: float) -> Array:
    """The derivatives that the steps took, from rest."""
    padded = np.pad(rows, ((0, 0), (2, 0)))
    return rate * (rows - _past(padded[:, 1:-1], padded[:, :-2]))


@dataclass
class Models:
    """Krylov models at one real point. Each begins with as many moments as the one before it needed."""

    point: float
    tol: float
    moments: int = 3

    def response(
        self, pencil: Pencil, u: Array, rate: float, measure: Callable[[Response], Array], L: Sparse
    ) -> Response | None:
        """The outputs L of the first model whose last moment no longer changes the measure of the pencil's outputs.

        None if that takes too many states.
        """
        width, earlier = len(u), None
        most = min(_MOST_STATES, pencil.states / 2) / width
        if self.moments > most or not pencil.expands_at(self.point):
            return None
        arnoldi = Arnoldi(pencil, Schedule((), (self.point,), self.point, 0, 1), np.arange(width), True, self.moments)
        with suppress(np.linalg.LinAlgError):
            while self.moments <= most:
                arnoldi.extend(self.moments)
                model = arnoldi.projector.projection()
                if earlier is None:
                    earlier = measure(_of_model(model, (self.moments - 1) * width, u, rate))
                latest = measure(response := _of_model(model, self.moments * width, u, rate))
                if abs(latest - earlier).max() <= self.tol * abs(latest).max():
                    return _in_few_shapes(L, arnoldi.basis.vectors()[0], response)
                earlier, self.moments = latest, self.moments + 1
        return None


def _of_model(model: Projection, order: int, u: Array, rate: float) -> Response:
    """From its first states. One that was deflated gets an equation of its own, and stays at zero."""
    E, A, B, L, live = (to_host(each[0]) for each in (model.E, model.A, model.B, model.L, model.live))
    E, A = rate * E[:order, :order], A[:order, :order] - np.diag(~live[:order])
    following, forced = np.hsplit(np.linalg.solve(E - A, np.c_[E, B[:order]]), [order])
    states = np.zeros((u.shape[1] + 2, order))
    states[2:] = u.T @ forced.T
    for step in range(2, len(states)):
        states[step] += following @ _past(states[step - 1], states[step - 2])
    return Response(L[:, :order], states[2:].T)


def _in_few_shapes(L: Sparse, basis: Any, of_model: Response) -> Response:
    """In single precision. A model's waveforms have far fewer shapes than it has states."""
    assert of_model.shapes is not None
    sizes, directions = np.linalg.eigh(of_model.shapes @ of_model.shapes.T)
    kept = directions[:, sizes > _WEAKEST_SHAPE**2 * sizes.max(initial=0)]
    patterns = L @ to_host(basis @ namespace(basis).asarray(kept))
    return Response(patterns.astype(np.float32), (kept.T @ of_model.shapes).astype(np.float32))


def with_few_inputs(B: Sparse, u: Array, most: int) -> tuple[Sparse, Array, float]:
    """B u by the strongest shapes of the rows of u, and the share of u that those leave out."""
    if len(u) <= LANES:
        return B, u, 0.0
    sample = np.random.default_rng(0).standard_normal((len(u), most + _SPARE_SAMPLES), np.float32)
    # One turn of the power method sharpens the sample.
    shapes = np.linalg.qr(u.T @ (u @ np.linalg.qr(u.T @ sample)[0]))[0]
    parts = (u @ shapes).astype(float)
    squares, directions = np.linalg.eigh(parts.T @ parts)
    kept = slice(-min(most, int((squares > _WEAKEST_INPUT**2 * squares[-1]).sum())), None)
    left_out = np.sqrt(max(1 - squares[kept].sum() / np.einsum("is,is->", u, u), 0.0))
    return sp.csr_array(B @ (parts @ directions[:, kept])), (shapes @ directions[:, kept]).T, float(left_out)
