"""The stack of block mode, in dense products and factorizations that NumPy and CuPy both have."""

from ekmor_gpu._backends.protocol import DROP, Backend, Matrix, Panel, Result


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
        xp, basis, x = self._xp, self._store[: self._used], panel[:, : self._width]
        lengths = xp.sqrt((x * x).sum(axis=0))
        x = x / (lengths + (lengths == 0))
        if self._used:
            x -= basis.T @ (basis @ x)
        q, triangle = xp.linalg.qr(x)
        directions, sizes, _ = xp.linalg.svd(triangle)
        live, turn = xp.zeros(self._width, bool), xp.zeros((len(sizes), self._width))
        live[: len(sizes)] = sizes > DROP
        turn[:, : len(sizes)] = directions
        x = q @ (turn * live)
        if self._used:
            # Scaling up what was left also scaled up its rounding errors along the basis.
            x -= basis.T @ (basis @ x)
            gram = x.T @ x + xp.eye(self._width) * ~live
            x = x @ xp.linalg.inv(xp.linalg.cholesky(gram)).T
        self._live.append(live)
        self.append(x)
        return self._backend.copy(x)

    def live(self) -> Result:
        return self._xp.concatenate(self._live)[None]

    def vectors(self) -> Result:
        return self._store[: self._used].T[None]

    def project(self, matrix: Matrix | None, right: "JointStack", first: int = 0, symmetric: bool = False) -> Result:
        backend, basis, width = self._backend, self._store[: self._used], self._width
        columns = right._store[first * width : right._used].T
        if matrix is None:
            return (basis @ columns)[None]
        panels = (backend.copy(columns[:, at : at + width]) for at in range(0, columns.shape[1], width))
        products = [basis @ backend.multiply(matrix, panel)[:, :width] for panel in panels]
        return self._xp.concatenate(products, axis=1)[None]
