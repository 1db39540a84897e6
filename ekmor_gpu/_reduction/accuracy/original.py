"""The system that a model must match, as error control sees it."""

from dataclasses import dataclass

import numpy as np

from ekmor_gpu._linalg.arrays import namespace
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sweep import Response, sweeper
from ekmor_gpu._reduction.accuracy.goal import Goal
from ekmor_gpu._system.exact import exact_threads, responses
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

# A solve costs about (40 + inputs) times the unknowns. So many of those take a fraction of a second.
_SPARE_WORK, _FACTOR_COLUMNS = 4e6, 40
_MEASURED_SOLVES = 25
# Ports that are reduced one by one share their exact solves, as far as this much memory holds them.
_SHARED_BYTES = 2**30


@dataclass(frozen=True)
class Original:
    response: Response  # exact
    poles: Array | None  # those that are known; None if all are real
    spare_solves: int  # how many exact solves are cheap

    @property
    def is_measured(self) -> bool:
        """Whether exact solves all over the band cost less than an estimate's margin."""
        return self.spare_solves >= _MEASURED_SOLVES


def spare_solves(size: int, inputs: int) -> int:
    return int(_SPARE_WORK / (size * (_FACTOR_COLUMNS + inputs)))


def is_measured(size: int, inputs: int) -> bool:
    return spare_solves(size, inputs) >= _MEASURED_SOLVES


def whole_block(matrices: Matrices, inputs: Array, outputs: Array) -> Block:
    m = matrices.to_dense()
    return Block(m.E, m.A, m.B[:, inputs], m.L[outputs], m.D[outputs][:, inputs], inputs, outputs)


def is_nearly_full(matrices: Matrices) -> bool:
    return matrices.is_dense or max(matrices.entries) > matrices.size**2 / 20


def solved_response(matrices: Matrices, shifts: Shifts, inputs: Array, outputs: Array, threads: int) -> Response:
    """By a sparse factorization for each frequency, on the back end."""
    transfer = shifts.transfer_function(matrices.B[:, inputs], matrices.L[outputs])
    direct, threads = matrices.D[outputs][:, inputs], min(threads, exact_threads(matrices))
    has_direct = bool(abs(direct).sum())

    def response(hz: Array) -> Array:
        values = responses(transfer, hz, threads)
        xp = namespace(values[0])
        return xp.stack(values) + xp.asarray(dense(direct)) if has_direct else xp.stack(values)

    return response


def dense_response(whole: Block, goal: Goal, solved: Response | None) -> Response:
    """From one decomposition of a small, full system, wherever that proves as good as a solve."""
    if whole.suits_kernel:
        return whole.response
    return sweeper(whole, goal.band, goal.tol / 1000, otherwise=solved)


class SharedResponse:
    """Of many inputs, kept by frequency for the panels that ask for a few of them each."""

    def __init__(self, response: Response, inputs: Array, outputs: int) -> None:
        self._response, self._inputs, self._known = response, inputs, Once()
        self._room = _SHARED_BYTES // (16 * len(inputs) * outputs)

    def of(self, inputs: Array, alone: Response) -> Response:
        """`alone` solves for these inputs only, once there is no room for more frequencies."""
        columns = self._inputs.searchsorted(inputs)

        def at(hz: float) -> Array:
            if hz not in self._known.values and len(self._known.values) >= self._room:
                return alone(np.array([hz]))[0]
            values = self._known.get(hz, lambda: self._response(np.array([hz]))[0])
            return values[:, namespace(values).asarray(columns)]

        def response(hz: Array) -> Array:
            values = list(map(at, hz.tolist()))
            return namespace(values[0]).stack(values)

        return response
