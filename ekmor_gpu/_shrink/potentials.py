"""Exact DC solves of all nets at once, each held at its root."""

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.native import aligned_empty, core_count, padded
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.sparse import assemble, canonical, submatrix
from ekmor_gpu._types import Array


class Potentials:
    """Of `size` nodes. One without resistors is at zero."""

    def __init__(self, size: int, resistors: Array, roots: Array) -> None:
        a, b, siemens = resistors["a"], resistors["b"], 1 / resistors["value"]
        totals = np.bincount(a, siemens, size) + np.bincount(b, siemens, size)
        is_free = totals > 0
        is_free[roots] = False
        self._size, self._free, place = size, np.flatnonzero(is_free), np.cumsum(is_free) - 1
        if not (count := len(self._free)):
            return
        inside = is_free[a] & is_free[b]
        a, b, siemens, each = place[a[inside]], place[b[inside]], siemens[inside], np.arange(count)
        G = assemble(np.r_[a, b, each], np.r_[b, a, each], np.r_[-siemens, -siemens, totals[is_free]], (count, count))
        order = fill_reducing_order(G, "greedy")
        G, self._free = canonical(submatrix(G, order)), self._free[order]
        try:
            self._factor = PackedShifts(0 * G, -G, threads=core_count()).packed_factor(0.0)
        except SingularMatrix:
            raise EkmorError(
                "the resistors of one net are too many decades apart to solve. Check their units."
            ) from None

    def of(self, currents: Array) -> Array:
        """For (nodes, patterns) of currents that flow to the roots."""
        volts, count = np.zeros(currents.shape), currents.shape[1]
        if len(self._free):
            panel = aligned_empty(len(self._free) * padded(count)).reshape(-1, padded(count))
            panel[:, :count], panel[:, count:] = currents[self._free], 0.0
            self._factor.solve_lanes(panel, 0, padded(count))
            volts[self._free] = panel[:, :count]
        return volts
