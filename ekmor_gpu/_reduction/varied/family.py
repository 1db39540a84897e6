"""The dense models of one part at all points of a box."""

from dataclasses import dataclass, replace

import numpy as np

from ekmor_gpu._linalg.arrays import is_symmetric_dense, symmetric_part
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.variation import weighted
from ekmor_gpu._system.box import term_weights
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Family:
    """`ports` has the B, L and D of all of them. The terms of E and A are (2, terms, states, states), on the host."""

    ports: Block
    terms: Array
    exponents: Array

    @property
    def order(self) -> int:
        return self.terms.shape[-1]

    def at(self, point: Array | None = None) -> Block:
        """The default is the nominal point."""
        point = np.ones(self.exponents.shape[1]) if point is None else point
        return weighted(self.ports, self.terms, term_weights(self.exponents, point))

    def congruence(self, T: Array) -> "Family":
        def turned(term: Array) -> Array:
            return symmetric_part(T.T @ term @ T) if is_symmetric_dense(term) else T.T @ term @ T

        terms = np.array([list(map(turned, own)) for own in self.terms])
        return Family(replace(self.ports, B=T.T @ self.ports.B, L=self.ports.L @ T), terms, self.exponents)

    def leading(self, order: int) -> "Family":
        return Family(self.ports.leading(order), self.terms[..., :order, :order], self.exponents)
