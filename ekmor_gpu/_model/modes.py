"""A dense pencil, diagonalized once about a shift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import (
    cholesky,
    is_finite,
    is_symmetric_dense,
    lower_inverse,
    namespace,
    solve,
    symmetric_part,
)
from ekmor_gpu._types import Array, Band

# Eigenvalues of (shift E - A)^-1 E give the poles to about ten digits within this ratio of the shift.
REACH = 1e6


@dataclass(frozen=True)
class Modes:
    """(s E - A)^-1 = vectors diag(1 / (1 + (s - shift) inverses)) duals. The arrays stay where E and A are."""

    shift: float
    inverses: Any  # 1 / (shift - pole)
    vectors: Any
    duals: Any

    def weights(self, s: Array) -> Any:
        """(len(s), modes)."""
        return 1 / (1 + namespace(self.inverses).asarray(s[:, None] - self.shift) * self.inverses)


def modes_of(E: Any, A: Any, shift: float) -> Modes | None:
    """None if the shift is a pole, or the eigenvectors are dependent."""
    if is_symmetric_dense(E) and is_symmetric_dense(A) and (modes := symmetric_modes(E, A, shift)):
        return modes
    xp, pencil = namespace(A), shift * E - A
    with np.errstate(all="ignore"):
        try:
            inverses, vectors = xp.linalg.eig(solve(pencil, E))
            duals = xp.linalg.inv(pencil @ vectors)
        except np.linalg.LinAlgError:
            return None
    return Modes(shift, inverses, vectors, duals) if is_finite(duals) else None


def symmetric_modes(E: Any, A: Any, shift: float) -> Modes | None:
    """None unless shift E - A is positive definite."""
    with np.errstate(all="ignore"):
        if not is_finite(lower := cholesky(shift * E - A)):
            return None
        whitened = lower_inverse(lower)
        if not is_finite(standard := symmetric_part(whitened @ E @ whitened.T)):
            return None
    inverses, turn = namespace(E).linalg.eigh(standard)
    vectors = whitened.T @ turn
    return Modes(shift, inverses, vectors, vectors.T)


def shifts_over(band: Band) -> list[float]:
    """As few as have the whole band within reach, from the top down."""
    low, high = 2 * np.pi * band[0], 2 * np.pi * band[1]
    count = max(int(np.ceil(np.log(high / low) / np.log(REACH**2) - 1e-9)), 1)
    # Not a round number, which could be a pole.
    return (1.0137 * high * (low / high) ** ((np.arange(count) + 0.5) / count)).tolist()


def poles_near(shift: float, inverses: Array) -> Array:
    """Those that are within reach, or a little beyond. The others would be too far off to say anything."""
    poles = shift - 1 / inverses[abs(inverses) * shift > 0.5 / REACH].astype(complex)
    return poles[abs(poles) > 0.5 * shift / REACH]
