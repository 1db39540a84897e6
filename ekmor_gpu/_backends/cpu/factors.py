"""The native factors of s E - A, as solvers of panels."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from ekmor_gpu._backends.protocol import Panel
from ekmor_gpu._linalg.native import LANES, padded
from ekmor_gpu._linalg.packed import PackedFactor
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._types import Array

# Two cache lines a row: wider panels fall out of the cache, and narrower ones read the factor more often.
PANEL_WIDTH = 2 * LANES


class PanelShifts(PackedShifts):
    """Its factors solve panels, of which `whole` makes arrays."""

    def __init__(self, *pencil: Any, whole: Callable[[Panel], Array], **options: Any) -> None:
        super().__init__(*pencil, **options)
        self._whole = whole

    def factor(self, s: complex) -> Any:
        return _Factor(self.packed_factor(s), self._whole, self._threads)


class _Factor:
    notes = ()

    def __init__(self, packed: PackedFactor, whole: Callable[[Panel], Array], threads: int) -> None:
        self._packed, self._whole, self._threads, self.solver = packed, whole, threads, packed.solver

    def solve(self, panel: Panel) -> Array:
        panel = self._whole(panel)
        # Only the panels of block mode are wider than one thread's share.
        rows, width = panel.shape
        shares = min(self._threads, -(-width // PANEL_WIDTH)) if rows > 2000 else 1
        edges = [padded(width * share // shares) for share in range(shares + 1)]
        in_threads(lambda lanes: self._packed.solve_lanes(panel, *lanes), list(pairwise(edges)), shares)
        return panel
