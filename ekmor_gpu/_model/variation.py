"""How a model follows the values of a box: its E and A are weighted sums of a few terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._linalg.autograd import Knob
from ekmor_gpu._model.block import Block
from ekmor_gpu._system.box import Box, term_weights
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class DcShift:
    """The outputs' DC values move by `seen` z, where the sum of w A z + (w - 1) residual over the terms is least."""

    A: Array  # (terms, equations, states)
    residuals: Array  # (terms, equations)
    seen: Array  # (outputs, states)

    def states(self, weights: Array) -> Array:
        return np.linalg.lstsq(np.tensordot(weights, self.A, 1), (1 - weights) @ self.residuals)[0]


@dataclass(frozen=True)
class Variation:
    """For each block of a model, `terms` has those of E and of A: (2, terms, states, states)."""

    box: Box
    exponents: Array  # (terms, groups)
    terms: Sequence[Array]
    dc_shift: DcShift | None

    def at(self, point: Array, blocks: Sequence[Block], dc_outputs: Array | None) -> tuple[list[Block], Array | None]:
        """The blocks and the DC outputs at a point, from the nominal ones."""
        weights = term_weights(self.exponents, point)
        if dc_outputs is not None and self.dc_shift:
            dc_outputs = dc_outputs + self.dc_shift.seen @ self.dc_shift.states(weights)
        return [weighted(block, terms, weights) for block, terms in zip(blocks, self.terms, strict=True)], dc_outputs

    def by_logarithms(
        self, point: Array, blocks: Sequence[Block], knobs: Sequence[Knob], hz: Array, weights: Array
    ) -> Array:
        """The derivatives of Re sum(weights * response) at a point. A knob's `moved` marks its group."""
        by_term = np.zeros(len(self.exponents))
        for block, (E, A) in zip(blocks, self.terms, strict=True):
            for s, weight in zip(2j * np.pi * hz, weights[:, block.outputs[:, None], block.inputs], strict=True):
                pencil = s * block.E - block.A
                products = np.linalg.solve(pencil.T, block.L.T @ weight) @ np.linalg.solve(pencil, block.B).T
                by_term += np.tensordot(A, products.real) - np.tensordot(E, (s * products).real)
        return np.array([knob.moved for knob in knobs]) @ (
            by_term * term_weights(self.exponents, point) @ self.exponents
        )

    def saved(self) -> dict[str, Array]:
        """The further arrays of a model file."""
        arrays = {"exponents": self.exponents, "terms": np.concatenate(self.terms, axis=None)}
        return arrays | {f"dc_{name}": array for name, array in (vars(self.dc_shift) if self.dc_shift else {}).items()}

    @classmethod
    def of(cls, ranges: Sequence[Any], arrays: dict[str, Array], blocks: Sequence[Block]) -> "Variation":
        box = Box(tuple((str(name), float(low), float(high)) for name, low, high in ranges))
        exponents = arrays["exponents"].reshape(-1, len(ranges))
        shapes = [(2, len(exponents), block.order, block.order) for block in blocks]
        pieces = np.split(arrays["terms"], np.cumsum(np.prod(shapes, axis=1))[:-1])
        shift = DcShift(arrays["dc_A"], arrays["dc_residuals"], arrays["dc_seen"]) if "dc_A" in arrays else None
        return cls(box, exponents, list(map(np.reshape, pieces, shapes)), shift)


def weighted(block: Block, terms: Array, weights: Array) -> Block:
    """The block with the sums of the terms as its E and A. Symmetric terms give sums that are exactly so."""
    E, A = (sum(weight * term for weight, term in zip(weights.tolist(), own, strict=True)) for own in terms)
    return replace(block, E=E, A=A)
