"""A block as explicit state equations that are as near to diagonal as rounding allows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._types import Array, Band

_GOOD, _USABLE = 1e-9, 1e-4


@dataclass(frozen=True)
class ModalForm:
    """x' = F x + G u, y = C x + D u + slope u'.

    If `poles` is given, F is block diagonal: a real pole is one state, and a pair a +- jb, listed
    once with b > 0, is the two states [[a, -b], [b, a]]. Otherwise F is quasi-triangular.
    """

    F: Array
    G: Array
    C: Array
    D: Array
    slope: Array
    poles: Array | None = None
    error: float = 0.0  # relative, against the block

    def complex_modes(self) -> tuple[Array, Array]:
        """For each pole, its row of G and column of C: y = Re(C z), z' = pole z + G u."""
        assert self.poles is not None
        paired = self.poles.imag > 0
        first = np.cumsum(1 + paired) - 1 - paired
        G = self.G[first] + 1j * self.G[first + paired] * paired[:, None]
        return G, self.C[:, first] - 1j * self.C[:, first + paired] * paired

    def response(self, hz: Array) -> Array:
        s, identity = 2j * np.pi * hz, np.eye(len(self.F))
        if self.poles is None:
            proper = [self.C @ np.linalg.solve(at * identity - self.F, self.G) for at in s]
        else:
            (G, C), poles = self.complex_modes(), self.poles
            proper = [((C / (at - poles)) @ G + (C.conj() / (at - poles.conj())) @ G.conj()) / 2 for at in s]
        return np.array(proper) + self.D + s[:, None, None] * self.slope


def modal_form(block: Block, band: Band) -> ModalForm:
    """The first form that matches the block over the band, else the closest."""
    peaks = resonances(block.poles, band)
    hz = np.r_[lattice(band, 1), peaks[:: len(peaks) // 6 + 1]]
    exact, best = block.response(hz), None
    # A net's tiny admittance at low frequencies is the difference of conductances, here as in any simulator.
    fast = max(2 * np.pi * band[1], float(np.median(abs(block.poles))) if len(block.poles) else 0.0)
    noise = 1e-13 * abs(block.at(np.array([fast * (0.1 + 1j)]))).max(axis=1)
    with np.errstate(all="ignore"):
        for form in _candidates(block, band):
            form = replace(form, error=float(column_errors(form.response(hz), exact, noise).max()))
            best = form if best is None or _cost(form) < _cost(best) else best
            if _cost(best) <= _GOOD:
                break
    if best is None or best.error > _USABLE:
        raise EkmorError(
            "the model cannot be written as explicit state equations: it grows faster than s, or its poles are"
            " too far apart. Reduce it over a narrower band, or export its matrices."
        )
    return best


def _cost(form: ModalForm) -> float:
    # A triangular form simulates slowly, and a form with growing modes not at all.
    rates = form.F.diagonal()
    return max(form.error, _GOOD) * (1 if form.poles is not None else 100) * (1e3 if (rates > 0).any() else 1)


def _candidates(block: Block, band: Band) -> Iterator[ModalForm]:
    if not block.order:
        yield ModalForm(block.A, block.B, block.L, block.D, 0 * block.D, np.zeros(0, complex))
        return
    low, high = 2 * np.pi * band[0], 2 * np.pi * band[1]
    # Poles are accurate near the shift, and no one shift suits every spectrum.
    speeds = np.clip(abs(block.poles), low, high)
    middle = float(np.median(speeds)) if len(speeds) else high
    for shift in 1.03 * np.array([middle, middle * 1e-2, middle * 1e2, np.sqrt(low * high), high, middle * 1e-4]):
        try:
            shifted = np.linalg.solve(shift * block.E - block.A, np.hstack([shift * block.E, block.B]))
            seen = set()
            for instant in (1e-7, 1e-11, 1e-5, 1e-14):
                form = _split(block, shifted, shift, instant)
                if len(form.F) not in seen:
                    seen.add(len(form.F))
                    yield _diagonalized(form, low, shift)
                    yield form
        except (np.linalg.LinAlgError, ValueError):
            continue


def _split(block: Block, shifted: Array, shift: float, instant: float) -> ModalForm:
    """H = L (I + (s / shift - 1) T)^-1 R + D. Eigenvalues of T below `instant` act at once, as D and slope."""
    T, Z, slow = la.schur(shifted[:, : block.order], sort=lambda re, im: np.hypot(re, im) > instant)
    R, L = Z.T @ shifted[:, block.order :], block.L @ Z
    if 0 < slow < block.order:
        X, scale, _ = dtrsyl(T[:slow, :slow], T[slow:, slow:], -T[:slow, slow:], isgn=-1)
        R[:slow] -= X @ R[slow:] / scale
        L[:, slow:] += L[:, :slow] @ X / scale
    inverse = shift * np.linalg.inv(T[:slow, :slow])
    first_order = L[:, slow:] @ T[slow:, slow:] @ R[slow:]
    D = block.D + L[:, slow:] @ R[slow:] + first_order
    noise = 1e-14 * np.outer(abs(L[:, slow:]).sum(axis=1), abs(R[slow:]).sum(axis=0))
    slope = np.where(abs(first_order) > noise, -first_order / shift, 0.0)
    return ModalForm(shift * np.eye(slow) - inverse, inverse @ R[:slow], L[:, :slow], D, slope)


def _diagonalized(form: ModalForm, low: float, shift: float) -> ModalForm:
    poles, modes = np.linalg.eig(form.F)
    kept = poles.imag >= 0
    poles, modes = poles[kept].astype(complex), modes[:, kept]
    paired = poles.imag > 0
    basis = np.stack([modes.real, -modes.imag], axis=2)[:, np.column_stack([np.ones_like(paired), paired])]
    # Rounding must not push the pole of a floating net or a lossless tank into the right half plane.
    marginal = (poles.real > -1e-10 * low) & (poles.real < 1e-12 * shift + 1e-10 * abs(poles))
    poles.real[marginal] = -1e-10 * low
    squares = [[[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]] for p in poles]
    F = la.block_diag(*squares) if squares else form.F
    return replace(form, F=F, G=np.linalg.solve(basis, form.G), C=form.C @ basis, poles=poles)
