"""The stamps of E and A as sparse factors, and their sums by how they follow the groups of a box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._circuit.values import refuse_rows, rows_with_values
from ekmor_gpu._linalg.sparse import assemble, canonical
from ekmor_gpu._system.box import Box
from ekmor_gpu._system.stamp_map import StampMap
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Stamps:
    """E or A is the sum of value times into times sensed^T, over the columns that store energy or over the others."""

    into: Sparse
    sensed: Sparse
    values: Array
    is_storing: Array
    offsets: Array  # the volts that supplies add to what each senses
    exponents: Sparse  # (stamps, groups): each value goes as these powers of the groups' factors

    @classmethod
    def of(cls, stamp_map: StampMap, groups: Sequence[Array]) -> "Stamps":
        """Each group is some rows of the circuit's elements."""
        equations = stamp_map.equations()
        every = [*equations.storing, *equations.static]
        a, b, c, d, values = (np.concatenate([stamp[field] for stamp in every]) for field in range(5))
        firsts, rows = np.cumsum([0, *(len(stamp.a) for stamp in every)]), np.arange(equations.element_count)
        powers = sp.csr_array((len(a), len(rows)))
        for first, stamp in zip(firsts, every, strict=False):
            for chosen, power in stamp.powers:
                own = rows[chosen]
                powers += assemble(first + np.arange(len(own)), own, np.full(len(own), float(power)), powers.shape)
        members, numbers = np.concatenate(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))
        exponents = powers @ assemble(members, numbers, np.ones(len(members)), (len(rows), len(groups)))
        into, sensed = (sp.csc_array(equations.incidence(*ends)) for ends in ((a, b), (c, d)))
        is_storing = np.arange(len(a)) < firsts[len(equations.storing)]
        return cls(into, sensed, values, is_storing, equations.offset[c] - equations.offset[d], exponents)

    def matrix(self, weights: Array) -> Sparse:
        """The sum of all stamps with these weights."""
        chosen = np.flatnonzero(weights)
        weighted = self.into[:, chosen] @ sp.diags_array((weights * self.values)[chosen], shape=(len(chosen),) * 2)
        return canonical(weighted @ self.sensed[:, chosen].T)

    def in_unknowns(self, T: Sparse) -> "Stamps":
        """The stamps for x = T z. Their signs cancel exactly, so a floating net gets no leak from rounding."""
        into, sensed = (sp.csc_array(sp.csr_array(T).T @ side) for side in (self.into, self.sensed))
        return replace(self, into=into, sensed=sensed)


@dataclass(frozen=True)
class Terms:
    """The stamps of a box, sorted into terms whose values all follow its groups alike. See `term_weights`."""

    stamps: Stamps
    term_of: Array  # for each stamp
    exponents: Array  # (terms, groups)

    @classmethod
    def of(cls, stamp_map: StampMap, box: Box) -> "Terms":
        circuit = stamp_map.circuit
        groups = rows_with_values(circuit, box.names)
        rows = np.concatenate(groups)
        refuse_rows(circuit, rows[~of_kind(circuit.elements[rows], "rlck")], "is a source. Only R, L, C and K can vary")
        stamps = Stamps.of(stamp_map, groups)
        term_of = np.zeros(len(stamps.values), int)
        for column in stamps.exponents.T:
            powers, own = np.unique(column.toarray(), return_inverse=True)
            _, firsts, term_of = np.unique(term_of * len(powers) + own, return_index=True, return_inverse=True)
        return cls(stamps, term_of, stamps.exponents[firsts].toarray())

    def matrices(self, T: Sparse) -> list[list[Sparse]]:
        """The terms of E and those of A, for x = T z."""
        stamps = self.stamps.in_unknowns(T)
        kinds, terms = (stamps.is_storing, ~stamps.is_storing), range(len(self.exponents))
        return [[stamps.matrix(kind & (self.term_of == term)) for term in terms] for kind in kinds]
