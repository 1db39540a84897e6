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


class _Stack:
    """Blocks of one shape with the same outputs, solved in one call: per-port models have thousands."""

    def __init__(self, blocks: list[Block], ports: int) -> None:
        self._blocks = blocks
        self._E, self._A, self._B, self._L, self._D = (np.array([getattr(b, name) for b in blocks]) for name in "EABLD")
        inputs, outputs = np.concatenate([block.inputs for block in blocks]), blocks[0].outputs
        self.places = inputs if np.array_equal(outputs, np.arange(ports)) else np.ix_(inputs, outputs)

    def transposed_response(self, s: complex) -> Array:
        try:
            states = np.linalg.solve(s * self._E - self._A, self._B)
        except np.linalg.LinAlgError:
            states = np.array([block.states(np.array([s]))[0] for block in self._blocks], complex)
        response = (self._L @ states.view(float)).view(complex) + self._D
        return response.transpose(0, 2, 1).reshape(-1, response.shape[1])


def _kind(block: Block) -> tuple[object, ...]:
    return block.B.shape, _reach(block)


def _is_definite(hermitian: Array) -> bool:
    """Overwrites its argument. Ports hardly couple at high frequencies, so a dominant diagonal often decides."""
    if (abs(hermitian.view(float)).sum(axis=1) < 2 * hermitian.diagonal().real).all():
        return True
    factor, failed = zpotrf(hermitian.T, clean=False, overwrite_a=True)
    return not failed and bool(np.isfinite(factor[-1, -1]))


class _Group:
    def __init__(self, blocks: list[Block], ports: int) -> None:
        self._blocks, self._ports = blocks, ports
        kinds = [list(alike) for _, alike in groupby(sorted(blocks, key=_kind), _kind)]
        self._stacks = [_Stack(alike[at : at + 64], ports) for alike in kinds for at in range(0, len(alike), 64)]

    def frequencies(self, band: Band) -> Array:
        """From the top down, since that is where models usually fail."""
        some = self._blocks[:: len(self._blocks) // 8 + 1]
        poles = np.concatenate([found for block in some for found in (block.poles, block.poles_in(band))])
        speeds = abs(poles[abs(poles) > 2e-3 * np.pi * band[0]]) / (2 * np.pi)
        low, high = (speeds.min() / 10, speeds.max() * 10) if len(speeds) else band
        peaks = resonances(poles, (low, high))
        return np.unique(np.r_[band, lattice((low, high), 3), peaks[:: len(peaks) // 30 + 1]])[::-1]

    def transposed_response(self, s: complex) -> Array:
        response = np.zeros((self._ports, self._ports), complex)
        for stack in self._stacks:
            response[stack.places] = stack.transposed_response(s)
        return response

    def first_violation(self, s: Array) -> float | None:
        """In Hz."""
        hermitian = np.empty((self._ports, self._ports), complex)
        for at in s:
            H = self.transposed_response(at)
            np.conjugate(H.T, out=hermitian)
            hermitian += H
            parts = H.view(float)
            hermitian.flat[:: self._ports + 1] += _SLACK * max(parts.max(), -parts.min()) + 1e-300
            if not _is_definite(hermitian):
                return float(abs(at) / (2 * np.pi))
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
            slack = _SLACK / 2 * abs(self.transposed_response(1j * shift)).max() + 1e-300
            pencil = np.block([[A, zero, B], [zero, -A.T, -L.T], [L, B.T, D + D.T + slack * np.eye(ports)]])
            inverses = np.linalg.eigvals(np.linalg.solve(shift * mass - pencil, mass))
            zeros = shift - 1 / inverses[abs(inverses) * shift > 1e-8]
            crossings.append(zeros.imag[zeros.imag > 10 * abs(zeros.real)] / (2 * np.pi))
        edges = np.unique(np.concatenate(crossings))
        return np.r_[edges[0] / 2, np.sqrt(edges[1:] * edges[:-1]), edges[-1] * 2]
