"""Tests of passivity, for models whose structure does not prove it."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import zpotrf

from ekmor_gpu._linalg.parallel import single_threaded_blas
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._types import Array, Band

# States and ports up to which the eigenvalues take about a second.
HAMILTONIAN_SIZE = 300
# Of the response's size: less than this is rounding.
_SLACK = 1e-9


def check_passivity(blocks: Sequence[Block], ports: int, band: Band) -> tuple[bool, str]:
    """For a stable model: whether H + H^* is semidefinite at all frequencies, and how that was found."""
    # On matrices of a few hundred rows, the threads of NumPy's and SciPy's BLAS only hinder each other.
    with single_threaded_blas() if ports > 30 else nullcontext():
        return _checked(_coupled_groups(blocks, ports), band)


def _checked(groups: list[tuple[list[Block], int]], band: Band) -> tuple[bool, str]:
    sampled, work = 0, sum((sum(block.order for block in group) + size) ** 3 for group, size in groups)
    for group, size in groups:
        whole = _Group(group, size)
        hz = whole.frequencies(band)
        # A stable model can still fail off the axis, as a negative capacitor does.
        found = whole.first_violation(np.r_[2j * np.pi * hz, 2 * np.pi * hz[[0, -1]]])
        if found is not None:
            return False, f"sampled: it gives out energy near {found:.4g} Hz"
        if work > HAMILTONIAN_SIZE**3:
            sampled = max(sampled, len(hz))
        elif (found := whole.first_violation(2j * np.pi * whole.between_crossings(hz))) is not None:
            return False, f"Hamiltonian eigenvalues: it gives out energy near {found:.6g} Hz"
    return True, f"sampled at {sampled} frequencies only" if sampled else "Hamiltonian eigenvalues"


def _coupled_groups(blocks: Sequence[Block], ports: int) -> list[tuple[list[Block], int]]:
    """Blocks of separate nets are tested apart, with their ports numbered from zero."""
    groups = [list(group) for _, group in groupby(sorted(blocks, key=_reach), _reach)]
    members = [np.sort(np.concatenate([block.inputs for block in group])) for group in groups]
    if not all(np.array_equal(own, np.sort(group[0].outputs)) for own, group in zip(members, groups, strict=True)):
        return [(list(blocks), ports)]
    return [
        ([replace(b, inputs=own.searchsorted(b.inputs), outputs=own.searchsorted(b.outputs)) for b in group], len(own))
        for own, group in zip(members, groups, strict=True)
    ]


def _reach(block: Block) -> bytes:
    return block.outputs.tobytes()


class _Group:
    def __init__(self, blocks: list[Block], ports: int) -> None:
        self._blocks, self._ports = blocks, ports

    def frequencies(self, band: Band) -> Array:
        """From the top down, since that is where models usually fail."""
        poles = np.concatenate([block.poles for block in self._blocks[:: len(self._blocks) // 8 + 1]])
        speeds = abs(poles[abs(poles) > 2e-3 * np.pi * band[0]]) / (2 * np.pi)
        low, high = (speeds.min() / 10, speeds.max() * 10) if len(speeds) else band
        peaks = resonances(poles, (low, high))
        return np.unique(np.r_[band, lattice((low, high), 3), peaks[:: len(peaks) // 30 + 1]])[::-1]

    def responses(self, s: Array) -> Array:
        response = np.zeros((len(s), self._ports, self._ports), complex)
        for block in self._blocks:
            response[:, block.outputs[:, None], block.inputs] = block.at(s)
        return response

    def first_violation(self, s: Array) -> float | None:
        """In Hz."""
        first, step = 0, 4
        while first < len(s):
            for at, H in zip(s[first:], self.responses(s[first : first + step]), strict=False):
                slack = _SLACK * abs(H).max() + 1e-300
                if zpotrf(H + H.conj().T + slack * np.eye(self._ports), overwrite_a=True)[1]:
                    return float(abs(at) / (2 * np.pi))
            first, step = first + step, max(min(64, 2**22 // self._ports**2), 1)
        return None

    def between_crossings(self, hz: Array) -> Array:
        """A frequency inside each interval that the imaginary zeros of H(s) + H(-s)^T leave.

        No eigenvalue of H + H^* changes sign within one, so these samples decide all frequencies.
        """
        E, A = (la.block_diag(*(getattr(block, name) for block in self._blocks)) for name in "EA")
        order, ports, at = len(A), self._ports, 0
        B, L, D = np.zeros((order, ports)), np.zeros((ports, order)), np.zeros((ports, ports))
        for block in self._blocks:
            states, at = slice(at, at + block.order), at + block.order
            B[states, block.inputs], L[block.outputs, states] = block.B, block.L
            D[block.outputs[:, None], block.inputs] = block.D
        zero, mass = np.zeros_like(A), la.block_diag(E, E.T, np.zeros((ports, ports)))
        crossings = [hz[[0, -1]]]
        # Eigenvalues are accurate near the shift.
        for shift in 2.1 * np.pi * np.quantile(hz, [0.25, 0.75], method="nearest"):
            # The slack keeps the pencil regular when the model is lossless or has duplicate ports.
            slack = _SLACK / 2 * abs(self.responses(np.array([1j * shift]))).max() + 1e-300
            pencil = np.block([[A, zero, B], [zero, -A.T, -L.T], [L, B.T, D + D.T + slack * np.eye(ports)]])
            inverses = np.linalg.eigvals(np.linalg.solve(shift * mass - pencil, mass))
            zeros = shift - 1 / inverses[abs(inverses) * shift > 1e-8]
            crossings.append(zeros.imag[zeros.imag > 10 * abs(zeros.real)] / (2 * np.pi))
        edges = np.unique(np.concatenate(crossings))
        return np.r_[edges[0] / 2, np.sqrt(edges[1:] * edges[:-1]), edges[-1] * 2]
