"""One basis for all points of a box. It grows by the circuit's own states, wherever a point's model misses."""

import numpy as np

from ekmor_gpu._linalg.arrays import symmetric_part, to_host
from ekmor_gpu._linalg.sparse import dense, is_symmetric
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.accuracy.greedy import Miss
from ekmor_gpu._reduction.accuracy.krylov_surrogate import weakest_directions
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.kernel import beside_the_kernel, common_kernel
from ekmor_gpu._reduction.subspaces.mm import mm
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.varied.family import Family
from ekmor_gpu._reduction.varied.part import Check, VariedPart

_FIRST_STEPS = 8


class SharedBasis:
    """Its first `dc_states` make the nominal response exact at DC. `family` is the projection on all of it."""

    def __init__(self, part: VariedPart, options: Options, most_states: int) -> None:
        self._part, self._most_states, factors = part, most_states, part.driven.pencil.factors
        pencil = Pencil(part.layout, factors, eliminate=False)
        schedule = mm(EndPoints(pencil, options.band))
        self._arnoldi = Arnoldi(pencil, schedule, part.driven.inputs, True, _FIRST_STEPS)
        self._arnoldi.extend(len(schedule.opening))
        form = dense if part.layout.matrices.is_dense else lambda term: term
        self._terms = [
            [term.nnz and (factors.backend.matrix(form(term)), is_symmetric(term)) for term in own]
            for own in part.terms
        ]
        self.family = self._projected()
        self.dc_states = self.family.order

    def _projected(self) -> Family:
        basis, driven, whole = self._arnoldi.basis, self._part.driven, self._arnoldi.projector.projection()
        live = np.flatnonzero(to_host(whole.live)[0])
        terms = np.zeros((2, len(self._part.exponents), len(live), len(live)))
        for kind, term in np.ndindex(terms.shape[:2]):
            if own := self._terms[kind][term]:
                found = to_host(basis.project([own[0]], basis)[0])[0][np.ix_(live, live)]
                terms[kind, term] = symmetric_part(found) if own[1] else found
        B, L, D = (to_host(matrix)[0] for matrix in (whole.B, whole.L, whole.D))
        E, A = terms.sum(axis=1)
        ports = Block(E, A, B[live], L[driven.outputs][:, live], D[driven.outputs], driven.inputs, driven.outputs)
        family, kernel = Family(ports, terms, self._part.exponents), common_kernel(ports)
        # Positive factors neither add to a kernel nor take from it.
        return family.congruence(beside_the_kernel(kernel)) if kernel.shape[1] else family

    def fit(self, check: Check, target: float) -> float:
        """Grows until the model at this point is within the target, if it can. Gives its error there."""
        order = -1
        while True:
            block = self.family.at(check.point)
            can_grow = order < block.order < self._most_states
            curve = check.exact.measured(block, target if can_grow else np.inf)
            if curve.worst <= target or not can_grow:
                return curve.worst
            # A point on the frequency axis gives two real vectors.
            order, room = block.order, max((self._most_states - block.order) // 2, 1)
            misses = weakest_directions(Miss(block, curve, check.exact), room, target, check.tolerance)
            self._arnoldi.interpolate(misses, self._part.pencil(check.point))
            self.family = self._projected()
