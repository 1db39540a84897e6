"""One independent part of a system, in the unknowns and the order in which it is factored."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.ordering import after_a_neighbour, fill_reducing_order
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


def lay_out(whole: Matrices, part: Part | None = None, fill_is_cheap: bool = False) -> Layout:
    size = whole.size
    matrices, embedding = whole, np.eye(size) if whole.is_dense else sp.eye_array(size, format="csr")
    if part is not None and len(part.unknowns) < size:
        matrices, embedding = whole.restricted(part.unknowns), embedding[:, part.unknowns]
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
    if not matrices.is_dense:
        order = after_a_neighbour(fill_reducing_order(abs(matrices.A) + abs(matrices.E), fill_is_cheap), matrices.A)
        matrices, embedding = matrices.restricted(order), embedding[:, order]
        currents, common_modes = currents[order], common_modes[order]
    currents, common_modes = np.flatnonzero(currents), np.flatnonzero(common_modes)
    return Layout(matrices, embedding, currents, common_modes, len(islands.kept), resonant, loop)
