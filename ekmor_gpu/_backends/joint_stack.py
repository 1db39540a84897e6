"""The stack of block mode, in dense products and factorizations that NumPy and CuPy both have."""

from collections.abc import Sequence
from typing import Any

from ekmor_gpu._backends.protocol import DROP, Backend, Panel, Result

_PRODUCT_WIDTH = 48


class JointStack:
    def __init__(self, backend: Backend, rows: int, width: int, capacity: int) -> None:
        self._backend, self._xp, self._width = backend, backend.xp, width
        self._store = self._xp.empty((capacity * width, rows))  # one vector a row
        self._used = 0
        self._live: list[Result] = []

    def append(self, panel: Panel) -> None:
        if self._used == len(self._store):
            grown = self._xp.empty((self._used + (self._used // self._width // 2 + 1) * self._width, len(panel)))
            grown[: self._used] = self._store
            self._store = grown
        self._store[self._used : self._used + self._width] = panel[:, : self._width].T
        self._used += self._width

    def append_orthonormal(self, panel: Panel) -> Panel:
        xp, basis, x = self._xp, self._store[: self._used], panel[:, : self._width].T.copy()
        lengths = xp.sqrt((x * x).sum(axis=1))
        x /= (lengths + (lengths == 0))[:, None]
        if self._used:
            x -= (x @ basis.T) @ basis
        q, triangle = xp.linalg.qr(x.T)
        directions, sizes, _ = xp.linalg.svd(triangle)
        live, turn = xp.zeros(self._width, bool), xp.zeros((self._width, len(sizes)))
        live[: len(sizes)] = sizes > DROP
        turn[: len(sizes)] = directions.T
        x = (turn * live[:, None]) @ q.T
        if self._used:
            # Scaling up what was left also scaled up its rounding errors along the basis.
            x -= (x @ basis.T) @ basis
            gram = x @ x.T + xp.eye(self._width) * ~live
            x = xp.linalg.inv(xp.linalg.cholesky(gram)) @ x
        self._live.append(live)
        self.append(x.T)
        return self._backend.copy(x.T)

    def live(self) -> Result:
        return self._xp.concatenate(self._live)[None]

    def vectors(self) -> Result:
        return self._store[: self._used].T[None]

    def project(
        self, matrices: Sequence[Any], right: "JointStack", first: int = 0, symmetric: bool = False
    ) -> list[Result]:
        return [self._projected(matrix, right, first) for matrix in matrices]

    def _projected(self, matrix: Any, right: "JointStack", first: int) -> Result:
        backend, basis, width = self._backend, self._store[: self._used], self._width
        columns = right._store[first * width : right._used].T
        if matrix is None:
            return (basis @ columns)[None]
        # Several panels to a product, so that the basis is read less often.
        step, products = width * max(_PRODUCT_WIDTH // width, 1), []
        for at in range(0, columns.shape[1], step):
            some = columns[:, at : at + step]
            products.append(basis @ backend.multiply(matrix, backend.copy(some))[:, : some.shape[1]])
        return self._xp.concatenate(products, axis=1)[None]
