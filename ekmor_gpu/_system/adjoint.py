"""The derivatives of a circuit's response by its elements' values, for one more solve at each frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._circuit.values import rows_with_values
from ekmor_gpu._linalg.autograd import Knob
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.stamp_map import StampMap
from ekmor_gpu._system.stamps import Stamps
from ekmor_gpu._types import Array


def knobs_after(
    circuit: Circuit,
    earlier: Sequence[Knob],
    numbers: Sequence[Mapping[str, float]],
    tensors: Sequence[Mapping[str, Any]],
) -> tuple[Knob, ...]:
    """The pairs are the new values and the factors. A new value frees its elements from all that came before."""
    knobs = list(earlier)
    for is_value, own, of_them in zip((True, False), numbers, tensors, strict=True):
        for key, rows in zip(own, rows_with_values(circuit, list(own)) if own else [], strict=True):
            if is_value:
                knobs = [knob._replace(moved=np.setdiff1d(knob.moved, rows)) for knob in knobs]
            if key in of_them:
                knobs.append(Knob(of_them[key], own[key], rows))
    return tuple(knobs)


def by_logarithms(stamp_map: StampMap, matrices: Matrices, knobs: Sequence[Knob], hz: Array, weights: Array) -> Array:
    layout = lay_out(matrices.to_sparse())
    own, stamps = layout.matrices, Stamps.of(stamp_map, [knob.moved for knob in knobs]).in_unknowns(layout.embedding)
    moved = np.flatnonzero(abs(stamps.exponents).sum(axis=1))
    into, sensed, total = stamps.into[:, moved].T, stamps.sensed[:, moved].T, np.zeros(len(moved))
    forward, backward = host_shifts(own.E, own.A), host_shifts(sp.csr_array(own.E.T), sp.csr_array(own.A.T))
    for s, weight in zip((2j * np.pi * hz).tolist(), weights, strict=True):
        adjoints = backward.states(s, sp.csc_array(own.L.T)) @ weight
        products = ((into @ adjoints) * (sensed @ forward.states(s, sp.csc_array(own.B)))).sum(axis=1)
        total += (np.where(stamps.is_storing[moved], -s, 1) * products).real
    return stamps.exponents[moved].T @ (total * stamps.values[moved])
