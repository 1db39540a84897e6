"""One independent part of a system, in the unknowns and the order in which it is factored."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.ordering import Ordering, after_a_neighbour, fill_reducing_order
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._system.matrices import Matrices, Part
from ekmor_gpu._system.structure import (
    Change,
    has_lossless_loop,
    has_skew_part,
    port_currents,
    split_capacitor_islands,
    split_floating_pieces,
    split_pins_behind_inductors,
    split_weakly_grounded_pieces,
    unchanged,
)
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Layout:
    """A part's matrices in new unknowns, and what its topology says of them."""

    matrices: Matrices
    embedding: Sparse  # the whole system's unknowns are embedding @ these
    currents: Array  # unknowns that only enforce a port's input, such as the current of a voltage-driven port
    common_modes: Array  # unknowns that are the voltages of pieces that float, or hang on a leak
    islands: int  # groups of capacitors without a capacitive path to ground
    resonant: bool  # False where the poles are known to be real
    is_singular_at_dc: bool  # a piece floats, or inductors close a loop
    units: Array  # each unknown counts in so many volts or amperes

    def has_bare_ports(self, inputs: Array) -> bool:
        """Whether one of these inputs drives an unknown that stores nothing, and so responds partly at once."""
        driven = self.matrices.B[:, inputs].nonzero()[0]
        return not self.matrices.E.diagonal()[driven].all()

    def driven_by(self, B: Sparse, L: Sparse, D: Sparse) -> "Layout":
        """The same circuit with other ports."""
        matrices = replace(self.matrices, B=B, L=L, D=D)
        return replace(self, matrices=matrices if matrices.is_dense else matrices.to_sparse())


def lay_out(
    whole: Matrices, part: Part | None = None, ordering: Ordering = "best", patterns: ByPattern | None = None
) -> Layout:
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
    changes, common_modes, floats = _topological_changes(matrices, currents, skew)
    matrices, islands = changes[-1].matrices, len(changes[-1].kept)
    for change in changes:
        embedding = embedding if change.T is None else embedding @ change.T
    currents = port_currents(matrices) & ~common_modes
    units = _energy_units(matrices) if resonant else np.ones(matrices.size)
    if (units != 1).any():
        T = np.diag(units) if matrices.is_dense else sp.diags_array(units, format="csr")
        matrices, embedding = matrices.congruence(T), embedding @ T
    if not matrices.is_dense and ordering != "none":
        pattern = abs(matrices.A) + abs(matrices.E)
        find = partial(fill_reducing_order, pattern, ordering)
        order = after_a_neighbour(patterns.get(ordering, pattern, find) if patterns else find(), matrices.A)
        matrices, embedding = matrices.restricted(order), embedding[:, order]
        currents, common_modes, units = currents[order], common_modes[order], units[order]
    currents, common_modes = np.flatnonzero(currents), np.flatnonzero(common_modes)
    return Layout(matrices, embedding, currents, common_modes, islands, resonant, floats or loop, units)


def _topological_changes(matrices: Matrices, currents: Array, has_skew: bool) -> tuple[list[Change], Array, bool]:
    """The changes of unknowns in their order, the marks of the common modes, and whether a piece floats."""
    changes = [unchanged(matrices)]
    # A pin behind an inductor looks like a port's current, yet floats with its net.
    if currents.any() and has_skew:
        changes.append(split_floating_pieces(matrices, np.zeros_like(currents), has_skew))
    changes.append(split_floating_pieces(changes[-1].matrices, currents, has_skew))
    floating = np.concatenate([change.kept for change in changes])
    floats = len(floating) > 0 and bool((abs(changes[-1].matrices.A[floating]).sum(axis=1) == 0).any())
    changes.append(split_weakly_grounded_pieces(changes[-1].matrices, currents, has_skew))
    matrices, kept = changes[-1].matrices, np.r_[floating, changes[-1].kept]
    common_modes = np.zeros(matrices.size, bool)
    if len(kept):
        common_modes[kept] = abs(matrices.A[kept]) @ (1.0 * currents) == 0
    if has_skew:
        changes.append(split_pins_behind_inductors(matrices))
    changes.append(split_capacitor_islands(changes[-1].matrices))
    return changes, common_modes, floats


def _energy_units(matrices: Matrices) -> Array:
    """Powers of two in which equal values store equal energies.

    A basis mixes the unknowns. In volts and amperes, the rounding of a millihenry would detune a femtofarad.
    """
    storage = abs(matrices.E.diagonal())
    if not storage.any():
        return np.ones(matrices.size)
    typical = np.quantile(storage[storage > 0], 0.25, method="lower")
    return np.exp2(np.round(np.log2(typical / np.where(storage > 0, storage, typical)) / 2))
