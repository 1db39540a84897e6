"""Runs of a grid with decaps at its sites, forward and backward in time.

The decaps' stamps are a fixed pattern, so all runs share one order and one symbolic analysis.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.decap.responses import Models, Response, by_stepping, slopes, with_few_inputs
from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.ordering import after_a_neighbour, fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.schedule import rounded
from ekmor_gpu._system.definiteness import form_of
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse

# The waveforms of the loads may lose this share of their size to fit into a model's inputs.
_FORWARD_INPUTS, _FORWARD_TOL = 48, 1e-3
# A gradient only has to lead downhill, so the violations count as their few strongest patterns.
_BACKWARD_INPUTS, _BACKWARD_TOL = 16, 2e-3
# Two models are compared at so many of their outputs.
_COMPARED_OUTPUTS = 200
# No site's entry may vanish, or the pattern would have to be analysed again.
_LEAST_FARADS = 1e-30


class Runs:
    """The outputs of `matrices` are the watched voltages, and then those across so many sites."""

    def __init__(
        self, matrices: Matrices, inputs: Inputs, sites: int, ohms: float, is_reciprocal: bool, backend: Backend
    ) -> None:
        self.watched, self.sites, self._inputs = matrices.L.shape[0] - sites, sites, inputs
        self._is_reciprocal, self._backend, self._patterns = is_reciprocal, backend, ByPattern()
        # Only a passive circuit's projection is sure to be stable.
        self._takes_models = form_of(matrices).stable
        self._layout = lay_out(_with_resistors(matrices, sites, ohms) if ohms else matrices, ordering="none")
        own = self._layout.matrices
        across = abs(own.L[self.watched :])
        pattern = canonical(abs(own.A) + abs(own.E) + across.T @ across)
        ordering = "greedy" if backend.ordering == "none" else backend.ordering
        self._own = own.restricted(after_a_neighbour(fill_reducing_order(pattern, ordering), own.A))
        self._seen, self._across = self._own.L[: self.watched], self._own.L[self.watched :]
        # Most of a waveform's energy lies low in its band, so the point is a third of the way up.
        low, high = inputs.band
        point = rounded(2 * np.pi * low * (high / low) ** (1 / 3))
        self._forward_models, self._backward_models = Models(point, _FORWARD_TOL), Models(point, _BACKWARD_TOL)

    def set_grid(self, stop: float, steps: int) -> None:
        self.steps, self._rate = steps, 1.5 * steps / stop
        self._u = self._inputs.at(stop * np.arange(1, steps + 1) / steps).T
        # Volts and amperes cannot be compared, so each waveform counts alike.
        peaks = abs(self._u).max(axis=1)
        B, u = self._own.B @ sp.diags_array(peaks), self._u / (peaks + (peaks == 0))[:, None]
        self._few_inputs = with_few_inputs(B, u, _FORWARD_INPUTS)

    def forward(self, farads: Array, watched: slice = slice(None)) -> Response:
        """These of the watched voltages. It prepares `gradient`."""
        E = canonical(self._own.E + self._across.T @ sp.diags_array(farads + _LEAST_FARADS) @ self._across)
        self._loaded = replace(self._own, E=E)
        self._factors = Factors(self._loaded, self._backend, self._patterns)
        outputs, (B, u, left_out) = sp.vstack([self._across, self._seen[watched]], "csr"), self._few_inputs
        found = None
        if left_out <= _FORWARD_TOL:
            sampled = _driven(self._loaded, B, outputs[:: outputs.shape[0] // _COMPARED_OUTPUTS + 1])
            found = self._by_model(self._forward_models, sampled, u, Response.values, outputs)
        found = found or self._by_stepping(_driven(self._loaded, self._own.B, outputs), self._u)
        self._slopes = found.of(slice(self.sites)).changed_in_time(partial(slopes, rate=self._rate))
        return found.of(slice(self.sites, None))

    def gradient(self, watched: Array, weights: Array) -> Array:
        """By each site's farads, of the sum of these voltages of the last run with these weights, a column a step."""
        if not len(watched):
            return np.zeros(self.sites)
        last = int(np.flatnonzero(weights.any(axis=0))[-1])
        B, u, loaded = sp.csr_array(self._seen[watched].T), weights[:, last::-1], self._loaded
        reversed_slopes = self._slopes.changed_in_time(lambda rows: rows[:, last::-1])
        if not self._is_reciprocal:
            loaded = loaded.transposed().to_sparse()
            self._factors = Factors(loaded, self._backend, self._patterns)
        found = None
        if self._slopes.shapes is not None:
            few_columns, few_u, _ = with_few_inputs(B, weights[:, : last + 1], _BACKWARD_INPUTS)
            adjoint = _driven(loaded, few_columns, self._across)
            found = self._by_model(self._backward_models, adjoint, few_u[:, ::-1], reversed_slopes.dot, self._across)
        return -reversed_slopes.dot(found or self._by_stepping(_driven(loaded, B, self._across), u))

    def _by_model(
        self, models: Models, matrices: Matrices, u: Array, measure: Callable[[Response], Array], L: Sparse
    ) -> Response | None:
        if not self._takes_models:
            return None
        pencil = Pencil(replace(self._layout, matrices=matrices), self._factors, eliminate=False)
        return models.response(pencil, u, self._rate, measure, L)

    def _by_stepping(self, matrices: Matrices, u: Array) -> Response:
        pencil = matrices.E, matrices.A
        shifts = PackedShifts(*pencil, threads=1, patterns=self._patterns) if native else Shifts(*pencil)
        return by_stepping(matrices, shifts.vector_solver(self._rate), u, self._rate)


def _driven(matrices: Matrices, B: Sparse, L: Sparse) -> Matrices:
    return replace(matrices, B=B, L=L, D=sp.csr_array((L.shape[0], B.shape[1])))


def _with_resistors(matrices: Matrices, sites: int, ohms: float) -> Matrices:
    """The drop across each site's resistor is a further unknown, and a site's output is what is left for its decap."""
    outputs, inputs = matrices.D.shape
    E = sp.block_diag([matrices.E, sp.csr_array((sites, sites))])
    A = sp.block_diag([matrices.A, -sp.eye_array(sites) / ohms])
    B = sp.vstack([matrices.B, sp.csr_array((sites, inputs))])
    L = sp.hstack([matrices.L, -sp.eye_array(outputs, sites, k=sites - outputs)])
    return Matrices(E, A, B, L, matrices.D).to_sparse()
