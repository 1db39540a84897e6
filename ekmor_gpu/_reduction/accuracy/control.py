"""Error control for the chosen ports of one part: which exact response it has, and which model it starts from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import longest_time_constant
from ekmor_gpu._model.sweep import Response
from ekmor_gpu._reduction.accuracy.goal import Goal, Reduced
from ekmor_gpu._reduction.accuracy.growth import grow
from ekmor_gpu._reduction.accuracy.original import (
    Original,
    SharedResponse,
    dense_response,
    is_nearly_full,
    solved_response,
    spare_solves,
    whole_block,
)
from ekmor_gpu._reduction.accuracy.reference import Reference, Samples
from ekmor_gpu._reduction.accuracy.review import Review
from ekmor_gpu._reduction.accuracy.truncation import truncated
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._types import Array

# Up to this many unknowns, the system itself can be treated as a dense model.
_WHOLE_SIZE = 1000
# From this order on, growing and truncating a dense model takes minutes.
_DEAR_ORDER = 1500


class Control:
    def __init__(self, matrices: Matrices, factors: Factors, selection: Selection, poles: Array | None) -> None:
        self._matrices, self._factors, self._selection, self._poles = matrices, factors, selection, poles
        self._made = Once()

    def grow(self, start: Callable[[], Arnoldi], inputs: Array, goal: Goal) -> list[Reduced]:
        original, exact, whole = self._original(inputs, goal)
        if exact and goal.adapts and goal.truncates and not goal.form.passive and self._matrices.size <= _WHOLE_SIZE:
            # A projection of such a system need not be stable, and a small one needs none to be balanced.
            whole = whole or whole_block(self._matrices, inputs, self._selection.outputs)
            is_stable = goal.form.stable or not whole.growth(goal.band)
            found = truncated(Reduced(whole, True, 0), 0, exact, Samples(original.response), goal, is_stable)
            if found.block.order <= goal.max_steps * len(inputs):
                return [replace(found, block=found.block.on_host())]
        return grow(start(), self._selection.outputs, original, exact, goal)

    def is_not_worth_reducing(self, opening_steps: int, goal: Goal) -> bool:
        """Whether the first blocks of a basis are most of the system, and so large that the rest takes minutes."""
        ports, size = len(self._selection.inputs), self._matrices.size
        return opening_steps * ports > max(2 * size / 3, _DEAR_ORDER) and size <= goal.max_steps * ports

    def whole(self) -> Reduced:
        """The states that the inputs drive come first, as in a projection."""
        inputs, outputs = self._selection.inputs, self._selection.outputs
        is_undriven = abs(self._matrices.B[:, inputs]).sum(axis=1) == 0
        ordered = self._matrices.restricted(np.argsort(is_undriven, kind="stable"))
        return Reduced(whole_block(ordered, inputs, outputs), True, 0, is_whole=True)

    def confirmed(self, blocks: Sequence[Block], facts: Sequence[dict[str, Any]], goal: Goal) -> list[Reduced]:
        """The models if all of them hold the tolerance, and else none. `facts` names the bands where each is weak."""
        found = []
        for block, known in zip(blocks, facts, strict=True):
            original, exact, _ = self._original(block.inputs, goal)
            review = Review(original, goal, exact)
            if not exact:
                review.samples.add(review.cheap_frequencies(known["suspects"] or [goal.band], review.samples.hz))
            curve = exact.curve(block, goal.tol) if exact else review.samples.curve(block, goal)
            if (error := max(curve.worst, known["error"])) > goal.tol:
                return []
            found.append(Reduced(block, known["congruent"], known["steps"], error, len(review.samples.hz)))
        return found

    def _original(self, inputs: Array, goal: Goal) -> tuple[Original, Reference | None, Block | None]:
        """Also its response all over the band, where that is cheap, and the dense system, where that serves it."""
        matrices, selection, whole = self._matrices, self._selection, None
        original = Original(self._solved(inputs, goal.joint), self._poles, spare_solves(matrices.size, len(inputs)))
        if len(inputs) < len(selection.inputs):
            original = replace(original, response=self._shared.of(inputs, original.response))
        if not original.is_measured:
            return original, None, None
        longest = np.inf
        if matrices.size <= _WHOLE_SIZE and is_nearly_full(matrices):
            whole = whole_block(matrices, inputs, selection.outputs)
            response = dense_response(whole, goal, None if matrices.is_dense else original.response)
            original, longest = replace(original, response=response), longest_time_constant(whole)
        return original, Reference.sampled(original.response, goal, longest, self._poles), whole

    def _solved(self, inputs: Array, stays: bool) -> Response:
        """Nothing is analysed before its first call. Unless it `stays` with the back end, it comes to the host."""
        matrices, factors, outputs = self._matrices, self._factors, self._selection.outputs
        made, threads = Once(), factors.backend.threads

        def response(hz: Array) -> Any:
            values = made.get(None, lambda: solved_response(matrices, factors.shifts, inputs, outputs, threads))(hz)
            return values if stays else to_host(values)

        return response

    @property
    def _shared(self) -> SharedResponse:
        inputs, outputs = self._selection.inputs, self._selection.outputs
        return self._made.get("shared", lambda: SharedResponse(self._solved(inputs, False), inputs, len(outputs)))
