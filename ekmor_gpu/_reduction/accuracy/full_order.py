"""The full-order model of one part: its exact response, the estimators that it can afford, and itself as a model."""

from collections.abc import Callable, Sequence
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
from ekmor_gpu._reduction.accuracy.greedy import greedy
from ekmor_gpu._reduction.accuracy.krylov_surrogate import KrylovSurrogate, rankings_of
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.accuracy.truncation import truncated
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._system.exact import exact_threads, responses
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Band

# A solve costs about (40 + inputs) times the unknowns. So many of those take a fraction of a second.
_SPARE_WORK, _FACTOR_COLUMNS = 4e6, 40
# With so many cheap solves, measuring all over the band costs less than an estimate's margin.
_MEASURED_SOLVES = 25
# Up to this many unknowns, the system itself can be treated as a dense model.
_WHOLE_SIZE = 1000
# A matrix with more than this share of its entries is solved faster as a dense one.
_NEARLY_FULL = 0.05
# From this order on, growing and truncating a dense model takes minutes.
_DEAR_ORDER = 1500
# Ports that are reduced one by one share their exact solves, as far as this much memory holds them.
_SHARED_BYTES = 2**30


def is_measured(size: int, inputs: int) -> bool:
    """Whether the error of a system of this size is measured all over the band, and not estimated."""
    return _spare_solves(size, inputs) >= _MEASURED_SOLVES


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
        self._matrices, self._factors, self._poles, self._tolerance = matrices, factors, poles, tolerance
        self._inputs, self._outputs = ports
        self._shared = _SharedResponse(self._solved(self._inputs, on_host=True), self._inputs, len(self._outputs))

    def reduced(self, start: Callable[[], Arnoldi], inputs: Array, opening_steps: int) -> list[GroupModel]:
        """The models of these inputs, from the basis that `start` begins."""
        options = self._tolerance.options
        if options.adapts and options.joint and self._is_not_worth_reducing(opening_steps):
            return [self._as_its_own_model(inputs)]
        estimators = self._estimators(inputs)
        exact = estimators[0].exact
        if balanced := self._balanced(inputs, exact):
            return [balanced]
        surrogate = KrylovSurrogate(start(), self._outputs, self._tolerance, exact.is_cheap)
        models = greedy(surrogate, estimators, self._tolerance)
        if options.joint and models[0].error <= self._tolerance.tol:
            models = [checked_for_precision(models[0], exact, self._matrices.B[:, inputs], self._tolerance)]
        return [self._or_itself(model) for model in models]

    def confirmed(self, model: GroupModel, suspects: Sequence[Band]) -> GroupModel | None:
        """The model with its measured error, if it holds the tolerance. `suspects` are the bands where it is weak."""
        (estimator,) = self._estimators(model.block.inputs)
        if isinstance(estimator, HierarchicalEstimator):
            estimator.confirm_in(list(suspects) or [self._tolerance.band])
            curve, solves = estimator.exact.errors(model.block), len(estimator.exact.hz)
        else:
            curve, solves = estimator.exact.measured(model.block, self._tolerance.tol), 0
        error = max(curve.worst, model.error)
        return replace(model, error=error, solves=solves) if error <= self._tolerance.tol else None

    def _fits_as_a_model(self, inputs: Array) -> bool:
        return self._matrices.size <= self._tolerance.options.steps * len(inputs)

    def _is_not_worth_reducing(self, opening_steps: int) -> bool:
        """Whether the first blocks of a basis are most of the system, and so large that the rest takes minutes."""
        opening_order = opening_steps * len(self._inputs)
        return opening_order > max(2 * self._matrices.size / 3, _DEAR_ORDER) and self._fits_as_a_model(self._inputs)

    def _or_itself(self, model: GroupModel) -> GroupModel:
        """A small system is its own model if nothing smaller holds."""
        size, inputs = self._matrices.size, model.block.inputs
        is_no_gain = model.error > self._tolerance.tol or model.block.order >= size
        if is_no_gain and size <= _WHOLE_SIZE and self._fits_as_a_model(inputs):
            return self._as_its_own_model(inputs)
        return model

    def _as_its_own_model(self, inputs: Array) -> GroupModel:
        # The states that the inputs drive come first, as in a projection.
        is_undriven = abs(self._matrices.B[:, inputs]).sum(axis=1) == 0
        ordered = self._matrices.restricted(np.argsort(is_undriven, kind="stable"))
        return GroupModel(_dense_block(ordered, inputs, self._outputs), True, 0, is_whole=True)

    def _balanced(self, inputs: Array, exact: SampledResponse) -> GroupModel | None:
        """A projection of a system that is not passive need not be stable, and a small one needs none."""
        tolerance, options = self._tolerance, self._tolerance.options
        is_small = exact.is_cheap and self._matrices.size <= _WHOLE_SIZE
        if tolerance.form.passive or not (is_small and options.adapts and options.compress):
            return None
        whole = _dense_block(self._matrices, inputs, self._outputs)
        rankings = rankings_of(whole, 0, exact, tolerance, tolerance.form.stable or not whole.growth(tolerance.band))
        model = truncated(GroupModel(whole, True, 0), rankings, exact, exact, tolerance)
        return replace(model, block=model.block.on_host()) if model.block.order <= options.steps * len(inputs) else None

    def _estimators(self, inputs: Array) -> list[Estimator]:
        """One estimator for all inputs together in block mode, and else one for each."""
        matrices, tolerance, poles, joint = self._matrices, self._tolerance, self._poles, self._tolerance.options.joint
        response = self._solved(inputs, on_host=not joint)
        if len(inputs) < len(self._inputs):
            response = self._shared.of(inputs, response)
        if not is_measured(matrices.size, len(inputs)):
            groups = [response] if joint else [_column(response, at) for at in range(len(inputs))]
            spare_solves = _spare_solves(matrices.size, len(inputs))
            return [HierarchicalEstimator(group, tolerance, poles, spare_solves) for group in groups]
        longest = np.inf
        is_full = matrices.is_dense or max(matrices.entries) > _NEARLY_FULL * matrices.size**2
        if is_full and matrices.size <= _WHOLE_SIZE:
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
    return replace(model, error=max(model.error, 1.0), obstacle=obstacle) if obstacle else model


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
