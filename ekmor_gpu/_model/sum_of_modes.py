"""A block's response as a sum over its modes, and how many digits that keeps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace, real_times, times, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modes import Modes
from ekmor_gpu._types import Array

_BATCH_ENTRIES = 2**21
_FEW_PORTS = 20


class SumOfModes:
    """H = (left - (s - shift) slopes) diag(weights) right + D."""

    def __init__(self, block: Block, modes: Modes) -> None:
        self._block, self._modes = block, modes
        self._left, self._right = real_times(block.L, modes.vectors), real_times(block.B.T, modes.duals.T).T
        self._slopes, self._D = None, block.D
        if (own := modes.algebraic) and to_host((seen := block.L[:, own.rows]).any()):
            self._slopes, self._D = real_times(seen, own.slopes), block.D + seen @ own.static @ block.B
        # Where all ports are driven by voltages, all outputs are algebraic.
        self._has_left = self._slopes is None or bool(to_host(self._left.any()))

    def response(self, hz: Array) -> Any:
        return self._sum(2j * np.pi * hz, lambda left, weights: summed(left, weights, self._right)) + self._D

    def diagonal(self, hz: Array) -> Any:
        """(len(hz), ports): each port's response to itself."""
        return self._sum(2j * np.pi * hz, lambda left, weights: weights @ (left.T * self._right)) + self._D.diagonal()

    def _sum(self, s: Array, product: Callable[[Any, Any], Any]) -> Any:
        """`product` weighs the columns of a left factor by each row of weights."""
        weights = self._modes.weights(s)
        if self._slopes is None:
            return product(self._left, weights)
        values = product(self._slopes, -self._modes.offsets(s)[:, None] * weights)
        return values + product(self._left, weights) if self._has_left else values

    def errors(self, hz: Array) -> Array:
        """The relative error at each frequency, as one step of iterative refinement finds it.

        All inputs are driven at once, each divided by the size of its column.
        """
        block, modes, s = self._block, self._modes, 2j * np.pi * hz
        xp, (outputs, inputs) = namespace(block.A), block.D.shape
        # The diagonal is a lower bound that takes no whole response.
        is_wide = inputs == outputs > _FEW_PORTS
        sizes = abs(self.diagonal(hz)).T if is_wide else abs(self.response(hz)).max(axis=1).T
        drives = xp.asarray(np.exp(2.4j * np.arange(inputs) ** 2))[:, None] / (sizes + (sizes == 0))
        states = modes.solve(s, forcing := real_times(block.B, drives))
        residuals = forcing - real_times(block.E, states) * xp.asarray(s) + real_times(block.A, states)
        return to_host(abs(real_times(block.L, modes.solve(s, residuals))).max(axis=0))


def summed(left: Any, weights: Any, right: Any) -> Any:
    """left diag(w) right, for each row w of the weights."""
    xp, (order, inputs) = namespace(left), right.shape
    values, step = xp.empty((len(weights), len(left), inputs), complex), max(_BATCH_ENTRIES // max(right.size, 1), 1)
    for first in range(0, len(weights), step):
        count = min(step, len(weights) - first)
        scaled = (weights[first : first + step].T[:, :, None] * right[:, None]).reshape(order, count * inputs)
        values[first : first + step] = times(left, scaled).reshape(len(left), count, inputs).transpose(1, 0, 2)
    return values
