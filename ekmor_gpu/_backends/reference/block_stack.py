"""The stack of block mode, in dense products and factorizations that NumPy and CuPy both have."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ekmor_gpu._backends.protocol import DROP, Backend, Panel, Result
from ekmor_gpu._linalg.arrays import cholesky

# Columns of one sparse product in a projection: many, so that the basis is read seldom, but not a second basis.
_PRODUCT_ENTRIES = 2**25
# The Gram matrix of vectors that are this far from dependent still has the digits to orthogonalize them.
_WELL_CONDITIONED = 1e-11


class BlockStack:
    """Its vectors are the rows of a few chunks. It grows by a new chunk, so nothing is ever held twice."""

    def __init__(self, backend: Backend, rows: int, width: int, capacity: int) -> None:
        self._backend, self._xp, self._rows, self._width = backend, backend.xp, rows, width
        self._capacity, self._used = capacity, 0
        self._chunks: list[Result] = []
        self._filled: list[Result] = []
        self._live: list[Result] = []

    def append(self, panel: Panel) -> None:
        self._next_rows()[...] = panel[:, : self._width].T

    def _next_rows(self) -> Result:
        width = self._width
        if not self._chunks or len(self._filled[-1]) == len(self._chunks[-1]):
            panels = max(self._capacity, self._used // width // 2, 1)
            self._chunks.append(self._xp.empty((panels * width, self._rows)))
            self._filled.append(self._chunks[-1][:0])
        self._filled[-1] = self._chunks[-1][: len(self._filled[-1]) + width]
        self._used += width
        return self._filled[-1][-width:]

    def append_orthonormal(self, panel: Panel) -> Panel:
        xp, own = self._xp, panel[:, : self._width]
        lengths = xp.sqrt(xp.einsum("rc,rc->c", own, own))
        x, live = self._directions(self._remainder(panel), 1 / (lengths + (lengths == 0)))
        # Scaling up what was left also scaled up its rounding errors, along the basis and within itself.
        x = self._remainder(x)
        lower = cholesky(self._gram(x) + xp.eye(self._width) * ~live)
        x = self._as_panel(self._times(x, xp.linalg.inv(lower).T))
        self._live.append(live)
        self.append(x)
        return x

    def _remainder(self, x: Result) -> Result:
        """What is orthogonal to the basis. It may overwrite x."""
        rows = x[:, : self._width].T
        for basis in self._filled:
            rows = rows - (rows @ basis.T) @ basis
        return rows.T

    def _gram(self, x: Result) -> Result:
        return x.T @ x

    def _times(self, x: Result, turn: Result) -> Result:
        return (turn.T @ x.T).T

    def _as_panel(self, x: Result) -> Panel:
        return self._backend.copy(x)

    def _directions(self, x: Result, scale: Result) -> tuple[Result, Result]:
        """Nearly orthonormal columns that span the scaled ones, then zeros; and which are not zeros."""
        xp = self._xp
        # QR is several times slower on the CPU, but on a device the test for it would cost a wait.
        if xp is np and np.isfinite(gram := scale[:, None] * self._gram(x) * scale).all():
            squares, directions = np.linalg.eigh(gram)
            if squares[0] > max(_WELL_CONDITIONED * squares[-1], 4 * DROP**2):
                turn = scale[:, None] * (directions / np.sqrt(squares))[:, ::-1]
                return self._times(x, turn), np.ones(self._width, bool)
        q, triangle = xp.linalg.qr(x[:, : self._width])
        # What is not finite stays in q, and so reaches the caller's check.
        directions, sizes, _ = xp.linalg.svd(xp.nan_to_num(triangle * scale))
        live, turn = xp.zeros(self._width, bool), xp.zeros((len(sizes), self._width))
        live[: len(sizes)] = sizes > DROP
        turn[:, : len(sizes)] = directions
        return self._backend.copy(q @ (turn * live)), live

    def live(self) -> Result:
        return self._xp.concatenate(self._live)[None]

    def vectors(self) -> Result:
        return self._xp.concatenate([self._xp.empty((0, self._rows)), *self._filled]).T[None]

    def panel(self, index: int) -> Panel:
        return self._backend.copy(next(self._runs(index * self._width, self._width)).T)

    def _runs(self, first: int, most: int) -> Iterator[Result]:
        """The vectors from `first` on, at most so many at a time."""
        for chunk in self._filled:
            for at in range(max(first, 0), len(chunk), most):
                yield chunk[at : at + most]
            first -= len(chunk)

    def project(
        self, matrices: Sequence[Any], right: "BlockStack", first: int = 0, symmetric: bool = False
    ) -> list[Result]:
        xp, backend = self._xp, self._backend
        products = []
        for run in right._runs(first * self._width, max(_PRODUCT_ENTRIES // self._rows // 2, self._width)):
            images = run.T
            if matrices[0] is not None:
                panel = backend.copy(images)
                # Side by side, so that the basis is read once for all matrices.
                images = xp.concatenate([backend.multiply(M, panel)[:, : len(run)] for M in matrices], axis=1)
            found = xp.concatenate([basis @ images for basis in self._filled])
            products.append(found.reshape(self._used, len(matrices), len(run)))
        joined = xp.concatenate(products, axis=2)
        return [joined[None, :, at] for at in range(len(matrices))]
