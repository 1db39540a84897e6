"""The factors of one part on a back end. Each is made once, at its first use."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from ekmor_gpu._backends.protocol import Backend, Factor
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Sparse


class Factors:
    """A singular matrix has the factor None. `patterns` keeps the analyses for other values."""

    def __init__(self, matrices: Matrices, backend: Backend, patterns: ByPattern | None = None) -> None:
        self._matrices, self.backend, self._patterns = matrices, backend, patterns
        self._analysed, self._made = Once(), Once()

    def for_one_search(self) -> "Factors":
        """Gives factors with the same analysis, which are freed when they are dropped."""
        passing = copy(self)
        passing._made = Once()
        return passing

    @property
    def shifts(self) -> Shifts:
        matrices = self._matrices
        return self._analysed.get(None, lambda: self.backend.shifts(matrices.E, matrices.A, self._patterns))

    @cached_property
    def storage_is_diagonal(self) -> bool:
        return self._matrices.entries[0] == np.count_nonzero(self._matrices.E.diagonal())

    def at(self, point: float) -> Factor | None:
        """Of point E - A."""
        if point == 0 and not self.storage_is_diagonal:
            # A alone has less fill than the pencil.
            return self.of("static", lambda: -self._matrices.A)
        return self._get(point, lambda: self.shifts.factor(float(point)))

    def for_one_use(self, point: float) -> Factor:
        """The factor of point E - A that is held, or else one that is not kept. It may raise SingularMatrix."""
        return self._made.values.get(point) or self.shifts.factor(float(point))

    def of(self, name: str, build: Callable[[], Sparse]) -> Factor | None:
        def factor() -> Factor:
            matrix = build()
            return self.backend.shifts(0 * matrix, -matrix, self._patterns).factor(0.0)

        return self._get(name, factor)

    def _get(self, key: object, factor: Callable[[], Factor]) -> Factor | None:
        def attempt() -> Factor | None:
            try:
                return factor()
            except SingularMatrix:
                return None

        return self._made.get(key, attempt)

    def drop(self) -> None:
        """Frees the factors, and keeps their analysis."""
        self._made = Once()

    def held(self) -> list[Factor]:
        return [factor for factor in list(self._made.values.values()) if factor is not None]
