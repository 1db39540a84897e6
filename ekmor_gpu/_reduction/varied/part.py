"""One part of a circuit at any point of a box, and its exact response there."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.sparse import canonical, dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import active_lattice, longest_time_constant, resonances
from ekmor_gpu._model.sweep import Response, sweeper
from ekmor_gpu._reduction.accuracy.full_order import is_measured, solved_response
from ekmor_gpu._reduction.accuracy.resonances import find_resonances
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.varied.family import Family
from ekmor_gpu._system.box import term_weights
from ekmor_gpu._system.definiteness import form_of
from ekmor_gpu._system.matrices import DENSE_MODEL_SIZE
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._system.stamps import Terms
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Check:
    """A point of the box, and the circuit's exact response there."""

    point: Array
    tolerance: Tolerance
    exact: SampledResponse

    def dense_samples(self, block: Block) -> SampledResponse:
        """The response all over the band: the exact one where that is cheap, and else this accurate block's."""
        if self.exact.is_cheap:
            return self.exact
        band = self.tolerance.band
        response, poles = sweeper(block, band, self.tolerance.sweep_accuracy), block.poles_in(band)
        longest = longest_time_constant(block)
        return SampledResponse.over_the_band(response, self.tolerance, longest, poles if self.exact.resonant else None)


class VariedPart:
    """All points share the nominal one's unknowns, order and analysis. Only the latest point's matrices are held."""

    def __init__(self, system: FactoredSystem, selection: Selection, options: Options, terms: Terms) -> None:
        self._system, self._options, self.exponents = system, options, terms.exponents
        self.driven = system.driven(selection, options)
        self.layout = self.driven.pencil.layout
        self.terms = terms.matrices(self.layout.embedding)
        self._solved = lru_cache(1)(self._analysed)

    def pencil(self, point: Array) -> Pencil:
        return self._solved(tuple(point))[0]

    def _analysed(self, point: tuple[float, ...]) -> tuple[Pencil, Response]:
        system, weights = self._system, term_weights(self.exponents, np.array(point)).tolist()
        E, A = (sum(weight * term for weight, term in zip(weights, own, strict=True)) for own in self.terms)
        form = dense if self.layout.matrices.is_dense else canonical
        matrices = replace(self.layout.matrices, E=form(E), A=form(A))
        factors = Factors(matrices, system.backend, system.patterns)
        response = solved_response(
            matrices, factors.shifts, self.driven.inputs, self.driven.outputs, system.backend.threads
        )
        return Pencil(replace(self.layout, matrices=matrices), factors, eliminate=False), response

    def check(self, point: Array, model: Block) -> Check:
        """Solves at the circuit's resonances, and wherever the band is not settled by the model's time constants."""
        pencil, band, form = self.pencil(point), self._options.band, self._system.partition.form
        if not form_of(pencil.layout.matrices).passive:
            where = "" if (point == 1).all() else f" at the factors {', '.join(f'{factor:g}' for factor in point)}"
            raise EkmorError(
                f"a box of values needs a passive circuit, and this one's matrices are not in passive form{where}."
                " Look for controlled sources, negative values, or couplings that pass 1."
            )
        found, longest = find_resonances(pencil.layout, pencil.factors, band, form), longest_time_constant(model)
        tolerance = Tolerance(self._options, form, found.peak_rounding, self.driven.basis)

        def response(hz: Array) -> Any:
            return to_host(self._solved(tuple(point))[1](hz))

        if (
            is_measured(self.layout.matrices.size, len(self.driven.inputs), joint=True)
            and self.layout.matrices.size <= DENSE_MODEL_SIZE
        ):
            return Check(point, tolerance, SampledResponse.over_the_band(response, tolerance, longest, found.poles))
        exact = SampledResponse(response, tolerance, found.poles is not None)
        exact.add(active_lattice(longest, band, 1))
        if found.poles is not None:
            exact.add(resonances(found.poles, band, flanks=False))
        return Check(point, tolerance, exact)

    def itself(self) -> Family:
        """The circuit as its own model. The states that the ports drive come first, as in a projection."""
        matrices, inputs, outputs = self.layout.matrices.to_dense(), self.driven.inputs, self.driven.outputs
        B, L, D = matrices.B[:, inputs], matrices.L[outputs], matrices.D[outputs][:, inputs]
        terms = np.array([list(map(dense, own)) for own in self.terms])
        whole = Family(Block(matrices.E, matrices.A, B, L, D, inputs, outputs), terms, self.exponents)
        return whole.congruence(np.eye(len(B))[:, np.argsort(~B.any(axis=1), kind="stable")])
