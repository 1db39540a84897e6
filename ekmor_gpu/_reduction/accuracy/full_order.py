"""The full-order model of one part: its exact response, and the estimators of a model's error that it can afford."""

from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import column_nullity, dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import longest_time_constant
from ekmor_gpu._model.sweep import Response, stable_sweeper, sweeper
from ekmor_gpu._reduction.accuracy.estimators import Estimator, HierarchicalEstimator
from ekmor_gpu._reduction.accuracy.giving_up import beyond_precision
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._system.exact import exact_threads, responses
from ekmor_gpu._system.matrices import DENSE_MODEL_SIZE, Matrices
from ekmor_gpu._types import Array

# A solve costs about (40 + inputs) times the unknowns. So many of those take a fraction of a second.
_SPARE_WORK, _FACTOR_COLUMNS = 4e6, 40
# With so many cheap solves, measuring all over the band costs less than an estimate's margin.
_MEASURED_SOLVES = 25
# An estimate weighs the response of each new model anew. For each frequency, that is so many times the inputs cubed.
_ESTIMATE_WORK = 3
# A matrix with more than this share of its entries is solved faster as a dense one.
_NEARLY_FULL = 0.05
# Ports that are reduced one by one share their exact solves, as far as this much memory holds them.
_SHARED_BYTES = 2**30


def is_measured(size: int, inputs: int, joint: bool) -> bool:
    """Whether the error of a system of this size is measured all over the band, and not estimated."""
    is_dear_to_estimate = joint and size * (_FACTOR_COLUMNS + inputs) <= _ESTIMATE_WORK * inputs**3
    return is_dear_to_estimate or _spare_solves(size, inputs) >= _MEASURED_SOLVES


def _spare_solves(size: int, inputs: int) -> int:
    return int(_SPARE_WORK / (size * (_FACTOR_COLUMNS + inputs)))


class FullOrderModel:
    """The chosen ports of one part. `poles` are its sharp ones, or None if all are real."""

    def __init__(
        self,
        matrices: Matrices,
        factors: Factors,
        ports: tuple[Array, Array],
        poles: Array | None,
        tolerance: Tolerance,
    ) -> None:
        self._matrices, self._factors, self._poles, self.tolerance = matrices, factors, poles, tolerance
        self._inputs, self._outputs = ports
        self._shared = _SharedResponse(self._solved(self._inputs, on_host=True), self._inputs, len(self._outputs))

    def as_block(self, inputs: Array) -> Block:
        """The system itself. The states that the inputs drive come first, as in a projection."""
        is_undriven = abs(self._matrices.B[:, inputs]).sum(axis=1) == 0
        return _dense_block(self._matrices.restricted(np.argsort(is_undriven, kind="stable")), inputs, self._outputs)

    def estimators(self, inputs: Array) -> list[Estimator]:
        """One estimator for all inputs together in block mode, and else one for each."""
        matrices, tolerance, poles, joint = self._matrices, self.tolerance, self._poles, self.tolerance.options.joint
        response = self._solved(inputs, on_host=not joint)
        if len(inputs) < len(self._inputs):
            response = self._shared.of(inputs, response)
        if not is_measured(matrices.size, len(inputs), joint):
            groups = [response] if joint else [_column(response, at) for at in range(len(inputs))]
            spare_solves = _spare_solves(matrices.size, len(inputs))
            return [HierarchicalEstimator(group, tolerance, poles, spare_solves) for group in groups]
        longest = np.inf
        is_full = matrices.is_dense or max(matrices.entries) > _NEARLY_FULL * matrices.size**2
        if is_full and matrices.size <= DENSE_MODEL_SIZE:
            whole = _dense_block(matrices, inputs, self._outputs)
            response = _dense_response(whole, tolerance, None if matrices.is_dense else response)
            longest = longest_time_constant(whole)
        exact = SampledResponse.over_the_band(response, tolerance, longest, poles)
        return [Estimator(group, tolerance, poles) for group in ([exact] if joint else exact.columns())]

    def _solved(self, inputs: Array, on_host: bool) -> Response:
        """The exact response to these inputs. Nothing is analysed before its first call."""
        matrices, factors, outputs, made = self._matrices, self._factors, self._outputs, Once()

        def analysed() -> Response:
            return solved_response(matrices, factors.shifts, inputs, outputs, factors.backend.threads)

        def response(hz: Array) -> Any:
            values = made.get(None, analysed)(hz)
            return to_host(values) if on_host else values

        return response


def checked_for_precision(model: GroupModel, exact: SampledResponse, B: Any, tolerance: Tolerance) -> GroupModel:
    """The model, or the model with an obstacle if no solve could check all that it promises."""
    obstacle = beyond_precision(exact, lambda: column_nullity(B), tolerance)
    return replace(model, obstacle=obstacle) if obstacle else model


def _column(response: Response, at: int) -> Response:
    return lambda hz: response(hz)[:, :, at : at + 1]


def _dense_block(matrices: Matrices, inputs: Array, outputs: Array) -> Block:
    m = matrices.to_dense()
    return Block(m.E, m.A, m.B[:, inputs], m.L[outputs], m.D[outputs][:, inputs], inputs, outputs)


def _dense_response(whole: Block, tolerance: Tolerance, solved: Response | None) -> Response:
    """The response of a small, full system from one decomposition, wherever that proves as good as a solve."""
    if whole.suits_kernel:
        return whole.response
    if tolerance.options.measure == "loaded":
        # A sum of modes may lose small losses, and nothing else would tell.
        return stable_sweeper(whole, tolerance.band, tolerance.solve_accuracy, otherwise=solved)
    return sweeper(whole, tolerance.band, tolerance.sweep_accuracy / 10, otherwise=solved)


def solved_response(matrices: Matrices, shifts: Shifts, inputs: Array, outputs: Array, threads: int) -> Response:
    """The exact response, by a sparse factorization for each frequency on the back end."""
    transfer = shifts.transfer_function(matrices.B[:, inputs], matrices.L[outputs])
    direct, threads = matrices.D[outputs][:, inputs], min(threads, exact_threads(matrices))
    has_direct = bool(abs(direct).sum())

    def response(hz: Array) -> Array:
        values = responses(transfer, hz, threads)
        xp = namespace(values[0])
        return xp.stack(values) + xp.asarray(dense(direct)) if has_direct else xp.stack(values)

    return response


class _SharedResponse:
    """The response to many inputs, kept by frequency for the panels that ask for a few of them each."""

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
