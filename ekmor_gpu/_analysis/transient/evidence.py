"""How far stand-ins are from the circuit, by exact solves of the circuit where its sources have their content."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.lines.ends import LineEnds
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

# The outputs for some columns of inputs, at a complex s.
Response = Callable[[complex, Array], Array]

# Of a decade's content, the largest so many samples are tried, and as many that are spread over the run.
_TRIED = 4
# A line resonates, and small circuits are solved at no cost, so each decade is tried at these shares of its rate.
_WITHIN_A_DECADE = np.geomspace(1 / 3, 3, 7)
# A ladder rounds off the corners of a ramp, whose harmonics reach far above its edge.
_DECADES_OF_HARMONICS = 3


class Evidence:
    """The exact responses to each decade's content. They are damped, as no resonance builds beyond the run."""

    def __init__(self, exact: Response, inputs: Inputs, shares: Array | None = None, reach: int = 0) -> None:
        self._decades = []
        for rate, content in inputs.contents(reach):
            largest = np.argsort(-np.linalg.norm(content, axis=0))[:_TRIED]
            content = content[:, np.union1d(largest, np.linspace(0, content.shape[1] - 1, _TRIED + 1).astype(int)[1:])]
            points = 1 / inputs.stop + 1j * rate * (np.ones(1) if shares is None else shares)
            self._decades.append([(s, content, exact(s, content)) for s in points.tolist()])

    def errors(self, stand_in: Response) -> Array:
        """For each output, the sum of the decades' errors."""
        return np.sum(
            [
                np.max([abs(stand_in(s, content) - exact).max(axis=1) for s, content, exact in decade], axis=0)
                for decade in self._decades
            ],
            axis=0,
        )


def errors_of_lines(stepped: Dynamics, bare: Matrices, ends: LineEnds, inputs: Inputs) -> Array:
    """Of the waves and ladders in `stepped`, against the exact lines at the ends of `bare`."""

    def exact(s: complex, u: Array) -> Array:
        right = np.r_[bare.B @ u, np.zeros((len(ends.offsets), u.shape[1]))]
        return bare.L @ splu(ends.pencil_at(bare, s)).solve(right + 0j)[: bare.size] + bare.D @ u

    def stand_in(s: complex, u: Array) -> Array:
        own, outputs = stepped.matrices, len(stepped.output_is_current)
        returning = own.B[:, len(u) :] @ sp.diags_array(np.exp(-s * stepped.delays)) @ own.L[outputs:]
        x = splu(sp.csc_array(s * own.E - own.A - returning)).solve(own.B[:, : len(u)] @ u + 0j)
        return (own.L @ x + own.D[:, : len(u)] @ u)[:outputs]

    return Evidence(exact, inputs, _WITHIN_A_DECADE, _DECADES_OF_HARMONICS).errors(stand_in)
