"""What the Arnoldi driver asks of a back end.

A panel holds one column an input, in whatever layout and memory the back end likes. Results are
arrays of the back end's `xp`, and reach the host only through `to_host`.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

from ekmor_gpu._linalg.ordering import Ordering
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._types import Sparse

Panel: TypeAlias = Any
Matrix: TypeAlias = Any
Result: TypeAlias = Any

# A vector that Gram-Schmidt shrinks below this share of its length was in the basis already.
DROP = 1e-13
# On a GPU, a launch takes as long as reading 5 MB, which is a panel of a dozen columns and so many rows.
BUSY_DEVICE_ROWS = 50_000
# Below that size, so many points are factored together, which is all the decades that a grid is checked at.
BATCH_POINTS = 8


class Factor(Protocol):
    @property
    def solver(self) -> str: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    def solve(self, panel: Panel) -> Panel:
        """May overwrite the panel."""


class Stack(Protocol):
    """Panels of one shape, seen as groups of vectors.

    A joint stack is one group that holds all columns of all its panels. Otherwise each column is a
    group, with one vector from each panel. A deflated vector stays in its place, as zeros.
    """

    def append(self, panel: Panel) -> None:
        """The caller may still read the panel, but not change it."""

    def append_orthonormal(self, panel: Panel) -> Panel:
        """Append and return what is new in the panel, orthonormal within each group. May overwrite it."""

    def live(self) -> Result:
        """(groups, vectors): which of the orthonormal vectors were not deflated."""

    def vectors(self) -> Result:
        """(groups, rows, vectors)."""

    def panel(self, index: int) -> Panel:
        """One of the panels, to be read only."""

    def project(self, matrices: Sequence[Matrix], right: Any, first: int = 0, symmetric: bool = False) -> list[Result]:
        """self^T M right for each M and each group, from panel `first` of the stack `right` on.

        [None] is the identity. Several matrices may share a pass over memory. `symmetric` promises
        symmetric results, which may save work.
        """


class Backend(Protocol):
    name: str
    xp: Any
    threads: int  # how many panels to work on at a time
    factor_cost: float  # of a factorization, in columns that are solved and orthogonalized in the same time
    fewest_busy_rows: int  # on panels of fewer rows, starting an operation takes longer than the operation
    ordering: Ordering
    notes: Sequence[str]  # on what it has had to give up so far

    def panel_width(self, rows: int, panels: int) -> int:
        """How many ports to take together, if that many panels of that many rows are held."""

    def spare_bytes(self) -> float:
        """Of the memory that holds panels."""

    def matrix(self, host: Sparse) -> Matrix: ...

    def shifts(self, E: Sparse, A: Sparse, patterns: ByPattern | None = None) -> Shifts:
        """s E - A at any real or complex s. At a real one, its factors solve this back end's panels."""

    def panel(self, host: Sparse) -> Panel: ...

    def copy(self, columns: Result) -> Panel:
        """A new panel from a panel, or from a two-dimensional array of `xp`."""

    def multiply(self, matrix: Matrix, panel: Panel, add: Panel | None = None) -> Panel:
        """matrix panel + add. May overwrite `add`."""

    def stack(self, rows: int, width: int, joint: bool, capacity: int) -> Stack:
        """`capacity` is the number of panels expected, not a limit."""

    def trim(self) -> None:
        """Give back the memory that was kept for further panels."""
