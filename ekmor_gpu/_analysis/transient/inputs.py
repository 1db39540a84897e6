"""The inputs of a transient run, and a model's exact response to them at the printed times.

Straight pieces are integrated from corner to corner. Sines and exponentials have closed forms, so their periods
cost nothing.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.linalg as la

from ekmor_gpu._analysis.transient.stimulus import Stimulus
from ekmor_gpu._circuit.circuit import Transient
from ekmor_gpu._circuit.waveforms import Exponential
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._model.simulation import simulate
from ekmor_gpu._types import Array, Band

_CHUNK_ENTRIES = 2**18
# An input, and the real part of size * exp(rate * (t - start)) from `start` on. A rate of None is an impulse.
Term = tuple[int, complex, complex | None, float]


class Inputs:
    def __init__(self, stimulus: Stimulus, window: Transient, outputs: int | None = None) -> None:
        """`outputs` is how many waveforms will be held, which by default is all of the stimulus's."""
        step, stop, count = window.step, window.stop, len(stimulus.shapes)
        ticks = np.arange(np.ceil(window.start / step - 1e-6), np.ceil(stop / step - 1e-6)) * step
        self.printed = np.r_[[float(f"{tick:.14g}") for tick in ticks.tolist()], stop]
        corners = [shape.corners(step, stop) for shape in stimulus.shapes]
        self._t = _with_corners(self.printed, np.concatenate([[0.0], *(times for times, _ in corners)]), step)
        outputs = len(stimulus.offset) if outputs is None else outputs
        require_memory(32 * len(self._t) * (count + 3 * outputs), "this simulation", "Give a longer --step")
        self._u = np.column_stack([*(np.interp(self._t, *each) for each in corners), np.zeros((len(self._t), 2))])
        self._u -= self._u[0]
        self._terms = [
            term
            for column, shape in enumerate(stimulus.shapes)
            for term in _terms(column, [each.from_zero() for each in shape.exponentials(step, stop)])
        ]
        self.constant, self.impulse, self._step = count, count + 1, step
        if stimulus.first_row is not None:
            self._terms += [(count, 1.0, 0.0, 0.0), (count + 1, 1.0, None, 0.0)]
        self.moves = self._u.any(axis=0) | np.isin(np.arange(count + 2), [term[0] for term in self._terms])
        self.band = self._band(step, stop, stimulus.first_row is not None)

    def _band(self, step: float, stop: float, starts_with_jump: bool) -> Band:
        """From the length of the run to the fastest edge that the printed times can show, and to every sine."""
        heights = np.ptp(self._u, axis=0)
        slopes = abs(np.diff(self._u, axis=0)) / np.diff(self._t)[:, None] / np.where(heights > 0, heights, 1)
        rates = np.array([0j, *(rate for _, _, rate, _ in self._terms if rate)])
        edge = np.inf if starts_with_jump else max(slopes.max(), abs(rates).max()) / 2
        return 1 / stop, float(max(np.clip(edge, 1 / stop, 1 / step), abs(rates.imag).max() / (2 * np.pi)))

    def steps(self, parts: int) -> tuple[Array, Array]:
        """Times from zero on that cut each printed step into so many parts, and which of them are printed."""
        first = self.printed[0]
        edges = np.r_[np.linspace(0, first, int(np.ceil(first / self._step - 1e-6)) + 1)[:-1], self.printed]
        t = np.r_[(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts).ravel(), edges[-1]]
        return t, (np.arange(len(t)) % parts == 0) & (t >= first)

    def values(self, t: Array) -> Array:
        """Each input at these times, but for the impulse."""
        u = np.column_stack([np.interp(t, self._t, column) for column in self._u.T])
        for column, size, rate, start in self._terms:
            if rate is not None:
                u[:, column] += (size * np.exp(rate * np.maximum(t - start, 0))).real * (t > start)
        return u

    def response(self, form: ModalForm, columns: Array) -> Array:
        """Of a form whose inputs are these columns."""
        y = np.zeros((len(self.printed), len(form.D)))
        if self._u[:, columns].any():
            y += simulate(form, self._t, self._u[None, :, columns])[0, self._t.searchsorted(self.printed)]
        place = {column: at for at, column in enumerate(columns.tolist())}
        terms = [(place[term[0]], *term[1:]) for term in self._terms if term[0] in place]
        for column, size, rate, start in terms:
            first = int(self.printed.searchsorted(start, "right"))
            if rate is not None:
                wave = size * np.exp(rate * (self.printed[first:, None] - start))
                y[first:] += (wave * (form.D[:, column] + rate * form.slope[:, column])).real
        if terms and len(form.F):
            y += (_through_triangle if form.poles is None else _through_modes)(form, terms, self.printed)
        return y


def _with_corners(printed: Array, corners: Array, step: float) -> Array:
    corners = np.unique(corners)
    corners = corners[(corners >= 0) & (corners < printed[-1]) & np.r_[True, np.diff(corners) > 1e-8 * step]]
    # A corner that is a printed time but for rounding must not leave a step of zero length.
    apart = printed[printed.searchsorted(corners - 1e-8 * step)] - corners > 1e-8 * step
    return np.union1d(np.r_[0.0, printed], corners[apart])


def _terms(column: int, exponentials: Sequence[Exponential]) -> list[Term]:
    """The constants that begin together are one step."""
    steps: dict[float, complex] = {}
    for size, _, start in exponentials:
        steps[start] = steps.get(start, 0.0) - size
    terms: list[Term] = [(column, *each) for each in exponentials]
    return terms + [(column, size, 0.0, start) for start, size in steps.items()]


def _through_modes(form: ModalForm, terms: Sequence[Term], times: Array) -> Array:
    (G, C), poles, found = form.complex_modes(), form.poles, []
    assert poles is not None
    for some in np.array_split(times, min(len(times) * len(poles) // _CHUNK_ENTRIES + 1, len(times))):
        states = np.zeros((len(some), len(poles)), complex)
        for column, size, rate, start in terms:
            ages = np.maximum(some - start, 0)[:, None]
            if rate is None:
                states += G[:, column] * np.exp(poles * ages)
            elif rate.imag:
                both = size * _convolved(rate, poles, ages) + np.conj(size) * _convolved(np.conj(rate), poles, ages)
                states += G[:, column] * both / 2
            else:
                states += G[:, column] * size.real * _convolved(rate, poles, ages)
        found.append((states @ C.T).real)
    return np.concatenate(found)


def _convolved(rate: complex, poles: Array, ages: Array) -> Array:
    """(exp(rate age) - exp(pole age)) / (rate - pole), also where the two meet."""
    is_slower = poles.real > rate.real
    slower, gap = np.where(is_slower, poles, rate), np.where(is_slower, rate - poles, poles - rate)
    return np.exp(slower * ages) * np.where(gap == 0, ages, np.expm1(gap * ages) / np.where(gap == 0, 1, gap))


def _through_triangle(form: ModalForm, terms: Sequence[Term], times: Array) -> Array:
    return np.sum([_stepped(form, term, times) for term in terms], axis=0)


def _stepped(form: ModalForm, term: Term, times: Array) -> Array:
    """The input is one more state."""
    (column, size, rate, start), order = term, len(form.F)
    joint = np.block([[form.F, form.G[:, column, None]], [np.zeros(order), np.array([rate or 0j])]])
    propagator = lru_cache(16)(lambda step: la.expm(step * joint))
    state, y = np.r_[form.G[:, column], 0] if rate is None else np.r_[np.zeros(order), size], []
    for step in np.diff(np.maximum(times, start), prepend=start).tolist():
        state = propagator(float(f"{step:.12e}")) @ state
        y.append(form.C @ state[:order].real)
    return np.array(y)
