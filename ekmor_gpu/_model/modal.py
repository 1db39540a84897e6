"""A block as explicit state equations that are as near to diagonal as rounding allows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dtrsyl

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import namespace
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._model.sum_of_modes import summed
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._types import Array, Band

# Relative errors. A large block is not worth a second decomposition for the last digits.
_GOOD, _GOOD_IF_LARGE, _USABLE = 1e-9, 1e-6, 1e-4
_LARGE_ORDER = 200
# A column under this share of the largest response is zero.
_NOTHING = 1e-14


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

    def moved(self, move: Callable[[Array], Any]) -> "ModalForm":
        """With its large matrices passed through `move`, such as to a device."""
        return replace(self, G=move(self.G), C=move(self.C), D=move(self.D), slope=move(self.slope))

    def complex_modes(self) -> tuple[Array, Array]:
        """For each pole, its row of G and column of C: y = Re(C z), z' = pole z + G u."""
        assert self.poles is not None
        paired = self.poles.imag > 0
        first = np.cumsum(1 + paired) - 1 - paired
        real, imaginary, unit = map(namespace(self.G).asarray, (first, first + paired, 1j * paired))
        return self.G[real] + unit[:, None] * self.G[imaginary], self.C[:, real] - unit * self.C[:, imaginary]

    def response(self, hz: Array) -> Array:
        s, identity = 2j * np.pi * hz, np.eye(len(self.F))
        if self.poles is None:
            proper = np.array([self.C @ np.linalg.solve(at * identity - self.F, self.G) for at in s])
        elif not self.poles.imag.any():
            proper = summed(self.C, 1 / (s[:, None] - self.poles), self.G)
        else:
            (G, C), poles = self.complex_modes(), self.poles
            proper = summed(C, 0.5 / (s[:, None] - poles), G) + summed(C, 0.5 / (s.conj()[:, None] - poles), G).conj()
        return proper + self.D + s[:, None, None] * self.slope


def modal_form(block: Block, band: Band) -> ModalForm:
    """The first form that matches the block over the band, else the closest."""
    is_large = block.order > _LARGE_ORDER
    # A large block is diagonalized once, and then gives its poles and responses cheaply.
    respond = sweeper(block, band, _GOOD_IF_LARGE / 10) if is_large else block.response
    poles = block.poles_in(band)
    peaks = resonances(poles, band)
    hz = np.r_[lattice(band, 1), peaks[:: len(peaks) // 6 + 1]]
    # Without states, the response is the same at every frequency, and may be of thousands of ports.
    hz = hz if block.order else hz[:1]
    exact, best = respond(hz), None
    # A net's tiny admittance at low frequencies is the difference of conductances, here as in any simulator.
    fast = max(2 * np.pi * band[1], float(np.median(abs(poles if is_large else block.poles))) if len(poles) else 0.0)
    noise = 1e-13 * abs(block.at(np.array([fast * (0.1 + 1j)]))).max(axis=1)
    # An input that moves nothing, such as a current into an ideal buffer's output, has only the others' rounding.
    noise = np.where(
        abs(exact).max(axis=(0, 1)) < _NOTHING * abs(exact).max(), _NOTHING / _GOOD * abs(exact).max(), noise
    )
    routes = (_from_modes, _from_schur_forms) if is_large else (_from_schur_forms, _from_modes)
    with np.errstate(all="ignore"):
        for form in chain.from_iterable(route(block, band) for route in routes):
            form = replace(form, error=float(column_errors(form.response(hz), exact, noise).max()))
            best = form if best is None or _cost(form) < _cost(best) else best
            if _cost(best) <= (_GOOD_IF_LARGE if is_large else _GOOD):
                break
    if best is None or best.error > _USABLE:
        raise EkmorError(
            "the model cannot be written as explicit state equations: it grows faster than s, or has repeated"
            " poles many decades apart. Reduce it over a narrower band, or export its matrices."
        )
    return best


def _cost(form: ModalForm) -> float:
    # A triangular form simulates slowly, and a form with growing modes not at all.
    rates = form.F.diagonal()
    return max(form.error, _GOOD) * (1 if form.poles is not None else 100) * (1e3 if (rates > 0).any() else 1)


def _from_modes(block: Block, band: Band) -> Iterator[ModalForm]:
    """Each pole comes from the decomposition whose shift is nearest, so they may be any distance apart."""
    shifts = shifts_over(band)
    edges, found = np.r_[np.inf, np.sqrt(np.multiply(shifts[1:], shifts[:-1])), 0.0], []
    for shift, top, bottom in zip(shifts, edges, edges[1:], strict=False):
        if (terms := _terms(block, shift)) is None:
            return
        inverses, left, right = terms
        poles = shift - 1 / inverses
        own = (abs(poles) < top) & (abs(poles) >= bottom) & (poles.imag >= 0)
        found.append((poles[own].astype(complex), left[:, own].T, right[own] / inverses[own, None]))
    poles, left, right = map(np.concatenate, zip(*found, strict=True))
    top = 2 * np.pi * band[1]
    at_top = block.at(np.array([1j * top]))[0]
    for instant in (1e9, 1e6, 1e3):
        slow = abs(poles) < instant * top
        form = _of_poles(poles[slow], left[slow].T, right[slow], 2 * np.pi * band[0], shifts[-1])
        # The faster poles act at once.
        rest = at_top - form.response(np.array(band[1:]))[0]
        yield replace(form, D=rest.real)
        yield replace(form, D=rest.real, slope=rest.imag / top)


def _terms(block: Block, shift: float) -> tuple[Array, Array, Array] | None:
    """H = left diag(1 / (1 + (s - shift) inverses)) right, but for what acts at once. Gives the three arrays."""
    if block.is_diagonal:
        pencil = shift * block.E.diagonal() - block.A.diagonal()
        return block.E.diagonal() / pencil, block.L, block.B / pencil[:, None]
    if driven := block.driven_modes(shift):
        return driven.terms()
    if not block.order or (modes := block.modes(shift)) is None:
        return None
    left = block.L @ modes.vectors
    if own := modes.algebraic:
        left += block.L[:, own.rows] @ own.slopes / modes.inverses
    return modes.inverses, left, modes.duals @ block.B


def _of_poles(poles: Array, left: Array, right: Array, low: float, shift: float) -> ModalForm:
    """The sum of left_k right_k / (s - pole_k), with the conjugate of each term whose pole is complex."""
    paired = poles.imag > 0
    # An eigenvector has any phase, and that of a real pole must give real factors.
    largest = left[abs(left).argmax(axis=0), np.arange(len(poles))]
    phases = np.exp(1j * np.angle(largest))
    left, right = left / phases * (1 + paired), right * phases[:, None]
    is_state = np.column_stack([np.ones_like(paired), paired])
    C = np.stack([left.real, -left.imag], axis=2)[:, is_state]
    G = np.stack([right.real, right.imag], axis=1)[is_state]
    none, poles = np.zeros((len(C), G.shape[1])), _kept_stable(poles, low, shift)
    return ModalForm(_block_diagonal(poles), G, C, none, none, poles)


def _from_schur_forms(block: Block, band: Band) -> Iterator[ModalForm]:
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
    poles = _kept_stable(poles, low, shift)
    return replace(form, F=_block_diagonal(poles), G=np.linalg.solve(basis, form.G), C=form.C @ basis, poles=poles)


def _kept_stable(poles: Array, low: float, shift: float) -> Array:
    """Rounding must not push the pole of a floating net or a lossless tank into the right half plane."""
    marginal = (poles.real > -1e-10 * low) & (poles.real < 1e-12 * shift + 1e-10 * abs(poles))
    return np.where(marginal, -1e-10 * low, poles.real) + 1j * poles.imag


def _block_diagonal(poles: Array) -> Array:
    paired = poles.imag > 0
    F, second = np.diag(np.repeat(poles.real, 1 + paired)), (np.cumsum(1 + paired) - 1)[paired]
    F[second, second - 1], F[second - 1, second] = poles.imag[paired], -poles.imag[paired]
    return F
