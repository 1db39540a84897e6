"""Sines with too many periods to step through. Their steady response has a closed form, and the rest is stepped."""

from dataclasses import dataclass, replace

import numpy as np

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.pieces import STAGES, Pieces
from ekmor_gpu._analysis.transient.stepping.radau import radau
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

# So many radians take as many steps, which is about a second's worth.
_MOST_RADIANS = 1e5
# Of a piece that is longer, so many radians at either end are searched for extremes. It is nearly 41 whole periods.
_SEARCHED_RADIANS = 257.6106


def is_fast(inputs: Inputs) -> Array:
    """Marks such terms."""
    rates = inputs.terms["rate"]
    return abs(rates.imag) / (1 / inputs.stop + abs(rates.real)) > _MOST_RADIANS


@dataclass(frozen=True)
class FastSines:
    """The steady responses to some terms."""

    terms: Array
    outputs: Array  # (terms, outputs): their phasors
    charges: Array  # (terms, unknowns): what the rest gains when a term starts, so that the sum does not jump

    @classmethod
    def of(cls, matrices: Matrices, terms: Array) -> "FastSines":
        shifts, states = host_shifts(matrices.E, matrices.A), np.zeros((len(terms), matrices.size), complex)
        for x, (size, rate, _, column) in zip(states, terms.tolist() if matrices.size else [], strict=False):
            x += size * shifts.vector_solver(rate)(dense(matrices.B[:, [column]])[:, 0].astype(complex))
        outputs = matrices.L @ states.T + dense(matrices.D[:, terms["column"]]) * terms["size"]
        return cls(terms, outputs.T, -(matrices.E @ states.real.T).T)

    def at(self, t: Array) -> Array:
        ages = t[:, None] - self.terms["start"]
        return ((np.exp(self.terms["rate"] * np.maximum(ages, 0)) * (ages > 0)) @ self.outputs).real


@dataclass(frozen=True)
class PiecesWithSines(Pieces):
    """The pieces are the rest."""

    sines: FastSines

    def at(self, t: Array) -> Array:
        return super().at(t) + self.sines.at(t)

    def resolved(self) -> tuple[Pieces, Array]:
        """Pieces of about a radian each, which leave out the middle of a long one."""
        radian, each_end = 1 / abs(self.sines.terms["rate"]).max(), int(_SEARCHED_RADIANS)
        counts = np.minimum(np.ceil(self.lengths / radian), 2 * each_end).astype(int)
        own = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
        lengths = np.minimum(self.lengths / counts, radian * _SEARCHED_RADIANS / each_end)[own]
        starts = np.where(
            place < each_end, self.starts[own] + place * lengths, self.ends[own] - (counts[own] - place) * lengths
        )
        values = self.at((starts[:, None] + lengths[:, None] * radau().nodes).ravel()).reshape(len(own), STAGES, -1)
        return Pieces(starts, lengths, radau().to_bernstein @ values), (self.lengths / counts)[own]


def split(matrices: Matrices, inputs: Inputs) -> tuple[Inputs, FastSines]:
    fast = is_fast(inputs)
    return replace(inputs, terms=inputs.terms[~fast]), FastSines.of(matrices, inputs.terms[fast])
