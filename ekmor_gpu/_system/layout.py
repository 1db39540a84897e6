"""One independent part of a system, in the unknowns and the order in which it is factored."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.ordering import Ordering, after_a_neighbour, fill_reducing_order
from ekmor_gpu._system.matrices import Matrices, Part
from ekmor_gpu._system.structure import (
    has_lossless_loop,
    has_skew_part,
    port_currents,
    split_capacitor_islands,
    split_floating_pieces,
)
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Layout:
    matrices: Matrices
    embedding: Sparse  # the whole system's unknowns are embedding @ these
    currents: Array  # unknowns that are the currents of voltage-driven ports
    common_modes: Array  # unknowns that are the voltages of pieces without a DC path to ground or a port
    islands: int  # groups of capacitors without a capacitive path to ground
    resonant: bool  # False where the poles are known to be real
    lossless_loop: bool
    units: Array  # each unknown counts in so many volts or amperes


def lay_out(whole: Matrices, part: Part | None = None, ordering: Ordering = "best") -> Layout:
    size = whole.size
    unknowns = np.arange(size) if part is None else part.unknowns
    matrices = whole if len(unknowns) == size else whole.restricted(unknowns)
    # By columns, so that each of many small parts holds nothing of the whole system's size.
    starts = np.arange(len(unknowns) + 1, dtype=np.int32)
    embedding = sp.csc_array((np.ones(len(unknowns)), unknowns.astype(np.int32), starts), (size, len(unknowns)))
    embedding = embedding.toarray() if whole.is_dense else embedding
    currents = port_currents(matrices)
    skew = has_skew_part(matrices, currents)
    resonant, loop = skew or not matrices.symmetric[0], skew and has_lossless_loop(matrices)
    pieces = split_floating_pieces(matrices, currents, skew)
    islands = split_capacitor_islands(pieces.matrices)
    matrices = islands.matrices
    for T in (pieces.T, islands.T):
        embedding = embedding if T is None else embedding @ T
    common_modes = np.zeros(matrices.size, bool)
    if len(pieces.kept):
        common_modes[pieces.kept] = abs(pieces.matrices.A[pieces.kept]).sum(axis=1) == 0
    units = _energy_units(matrices) if resonant else np.ones(matrices.size)
    if (units != 1).any():
        T = np.diag(units) if matrices.is_dense else sp.diags_array(units, format="csr")
        matrices, embedding = matrices.congruence(T), embedding @ T
    if not matrices.is_dense and ordering != "none":
        order = after_a_neighbour(fill_reducing_order(abs(matrices.A) + abs(matrices.E), ordering), matrices.A)
        matrices, embedding = matrices.restricted(order), embedding[:, order]
        currents, common_modes, units = currents[order], common_modes[order], units[order]
    currents, common_modes = np.flatnonzero(currents), np.flatnonzero(common_modes)
    return Layout(matrices, embedding, currents, common_modes, len(islands.kept), resonant, loop, units)


def _energy_units(matrices: Matrices) -> Array:
    """Powers of two in which equal values store equal energies.

    A basis mixes the unknowns. In volts and amperes, the rounding of a millihenry would detune a femtofarad.
    """
    storage = abs(matrices.E.diagonal())
    if not storage.any():
        return np.ones(matrices.size)
    typical = np.quantile(storage[storage > 0], 0.25, method="lower")
    return np.exp2(np.round(np.log2(typical / np.where(storage > 0, storage, typical)) / 2))
