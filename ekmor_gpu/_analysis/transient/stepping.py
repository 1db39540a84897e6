"""The circuit itself, stepped in time, for where no small model settles.

The rule is Radau IIA with three stages, which is of fifth order and damps what is far faster than a step. Its stages
decouple into one real and one complex solve. The step is halved until the waveforms settle.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
# A step's two solves take this many seconds, and this many more for each unknown.
_SECONDS_PER_STEP, _SECONDS_PER_UNKNOWN = 4e-5, 6e-8
# The inputs are evaluated for so many steps at a time.
_STEPS_AT_ONCE = 256


def stepping_seconds(size: int, steps: int) -> float:
    return steps * (_SECONDS_PER_STEP + _SECONDS_PER_UNKNOWN * size)


@cache
def _stages() -> tuple[Array, Array, Array]:
    """For the real stage and one of the complex pair: its rate, its mix of the three times, and its part in the end."""
    powers = np.arange(1, 4)
    tableau = (_NODES[:, None] ** powers / powers) @ np.linalg.inv(_NODES[:, None] ** (powers - 1))
    rates, vectors = np.linalg.eig(np.linalg.inv(tableau))
    kept = [int(abs(rates.imag).argmin()), int(rates.imag.argmax())]
    return rates[kept], np.linalg.inv(vectors)[kept] * vectors[-1, kept, None], np.array([1.0, 2.0])


def stepped(matrices: Matrices, columns: Array, inputs: Inputs, parts: int) -> Iterator[Array]:
    """The outputs at each printed time, with each printed step cut into so many parts. `columns` name the inputs."""
    E, A, B, L, D = (sp.csr_array(matrix) for matrix in (matrices.E, matrices.A, matrices.B, matrices.L, matrices.D))
    (real_rate, complex_rate), mixes, counts = _stages()
    rates, shifts = (float(real_rate.real), complex(complex_rate)), host_shifts(E, A)

    @cache
    def solvers(step: float) -> list[Callable[[Array], Array]]:
        try:
            return [shifts.vector_solver(rate / step) for rate in rates]
        except SingularMatrix:
            raise EkmorError("the circuit's equations are singular. Look for a node that nothing determines.") from None

    t, is_printed = inputs.steps(parts)
    charges = B @ (1.0 * (columns == inputs.impulse))
    if is_printed[0]:
        yield np.zeros(L.shape[0])
    for first in range(0, len(t) - 1, _STEPS_AT_ONCE):
        lengths = np.diff(some := t[first : first + _STEPS_AT_ONCE + 1])
        u = inputs.values((some[:-1, None] + lengths[:, None] * _NODES).ravel())[:, columns].reshape(
            len(lengths), 3, -1
        )
        mixed = np.einsum("kj,tji->tki", mixes, u)
        for at, length in enumerate(lengths.tolist()):
            step = float(f"{length:.8e}")
            real, pair = solvers(step)
            x = real((rates[0] / step * mixes[0].sum().real) * charges + B @ mixed[at, 0].real)
            x += counts[1] * pair((rates[1] / step * mixes[1].sum()) * charges + B @ mixed[at, 1]).real
            charges = E @ x
            if is_printed[first + at + 1]:
                yield L @ x + D @ u[at, -1] if D.nnz else L @ x
