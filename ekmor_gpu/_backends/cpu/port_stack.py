"""The stack of per-port mode on the `cpu` back end: each vector lane holds the basis of one port."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ekmor_gpu._backends.cpu.panels import LaneMatrix, LocalPanel, gathered, rows_of
from ekmor_gpu._backends.protocol import DROP, Panel
from ekmor_gpu._linalg.native import padded
from ekmor_gpu._types import Array


class PortStack:
    """Local panels stay local as long as no whole one came before them. `whole` makes an array of any panel."""

    def __init__(self, kernels: Any, width: int, whole: Callable[[Panel], Array]) -> None:
        self._kernels, self._width, self._whole = kernels, width, whole
        self._panels: list[Panel] = []
        self._live: list[Array] = []

    def append(self, panel: Panel) -> None:
        self._panels.append(panel)

    def append_orthonormal(self, panel: Panel) -> Panel:
        wholes = [self._panels[at] for at in _whole_ones(self._panels)]
        if isinstance(panel, LocalPanel) and not wholes:
            rows = rows_of([*self._panels, panel])
            panel = LocalPanel(panel.size, rows, gathered(panel, rows))
            self._orthonormalize([gathered(each, rows) for each in self._panels], panel.values)
        elif len(wholes) == len(self._panels):
            self._orthonormalize(wholes, panel := self._whole(panel))
        else:
            panel = self._whole(panel)
            self._orthonormalize(wholes, panel, self._remove_local(panel))
            # Scaling up what was left also scaled up its rounding errors.
            self._remove_local(panel)
        self.append(panel)
        return panel

    def _orthonormalize(self, basis: list[Array], x: Array, removed: Array | None = None) -> None:
        live = np.zeros(x.shape[1]) if removed is None else removed
        self._kernels.orthonormalize(basis, x, DROP, live)
        self._live.append(live[: self._width] > 0)

    def _remove_local(self, x: Array) -> Array:
        """Takes the local panels' shares out of x, and gives the squared length that each lane has lost."""
        rows = rows_of(self._panels)
        basis = np.array([gathered(each, rows) for each in self._panels if isinstance(each, LocalPanel)])
        near, lost = x[rows], np.zeros(x.shape[1])
        for _ in range(2):
            shares = np.einsum("krl,rl->kl", basis, near)
            near -= np.einsum("krl,kl->rl", basis, shares)
            lost += (shares**2).sum(axis=0)
        x[rows] = near
        return lost

    def live(self) -> Array:
        return np.transpose(self._live)

    def vectors(self) -> Array:
        return np.transpose([np.asarray(panel) for panel in self._panels])[: self._width]

    def panel(self, index: int) -> Panel:
        return self._panels[index]

    def project(
        self, matrices: Sequence[Any], right: "PortStack", first: int = 0, symmetric: bool = False
    ) -> list[Array]:
        sparse, panels = [matrix for matrix in matrices if matrix], right._panels[first:]
        rows, columns = _whole_ones(self._panels), _whole_ones(panels)
        found = np.zeros((len(matrices), self._width, len(self._panels), len(panels)))
        if len(rows) + len(columns) < len(self._panels) + len(panels):
            found = self._near_local_rows(sparse, panels)
        if rows and columns:
            is_mirrored = symmetric and not first and rows == columns
            natives = [matrix.native for matrix in sparse]
            left, right_wholes = [self._panels[at] for at in rows], [panels[at] for at in columns]
            found[:, :, np.array(rows)[:, None], columns] = self._products(left, natives, right_wholes, is_mirrored)
        return list(found)

    def _near_local_rows(self, matrices: list[LaneMatrix], right: list[Panel]) -> Array:
        """All products, of which those with a local panel on either side are complete."""
        rows = rows_of(self._panels + right)
        rows = np.unique(np.concatenate([rows, *(matrix.neighbours(rows) for matrix in matrices)]))
        left, right = ([gathered(panel, rows) for panel in side] for side in (self._panels, right))
        return self._products(left, [matrix.among(rows) for matrix in matrices], right, is_mirrored=False)

    def _products(self, left: list[Array], matrices: list[Any], right: list[Array], is_mirrored: bool) -> Array:
        """(matrices, ports, left, right)."""
        out = np.zeros((max(len(matrices), 1), len(left), len(right), padded(self._width)))
        self._kernels.project(left, matrices, right, is_mirrored, out)
        found = out.transpose(0, 3, 1, 2)[:, : self._width]
        return found + np.tril(found, -1).swapaxes(2, 3) if is_mirrored else found


def _whole_ones(panels: list[Panel]) -> list[int]:
    return [at for at, panel in enumerate(panels) if not isinstance(panel, LocalPanel)]
