"""A line by the method of characteristics.

The current into an end is Yc V - J. The wave 2 Yc V - J leaves there, and P times it is the other end's J. Without
losses Yc is constant, and P is a delay for each mode. With losses both also get lags, whose real poles are fixed and
whose sizes are fitted.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Band

# Four poles a decade follow a square root to about 1e-7.
_POLES_A_DECADE, _SAMPLES_A_DECADE = 4, 60
# The poles reach so many times beyond the rates of the losses, and the samples so many times beyond the poles.
_REACH, _SAMPLED_REACH = 10, 100
# Lags and delays that are nearly alike would cancel in large terms, which magnify the errors of the steps.
_RIDGE = 1e-8
# Modes whose delays differ by less than this share travel together.
_SAME_DELAY = 1e-9


def modal_delays(line: Line) -> Array:
    """In rising order. One is zero where the line lacks inductance or capacitance."""
    return np.sqrt(np.maximum(np.sort(np.linalg.eigvals(line.farads @ line.henries).real), 0))


def characteristics(line: Line, s: Array) -> tuple[Array, Array, Array]:
    """Yc, P and the least size of a mode's exponent, at each s of the right half plane."""
    at = s[:, None, None]
    series, shunt = line.henries + line.ohms / at, line.farads + line.siemens / at
    squares, modes = np.linalg.eig(shunt @ series)
    delays, duals = np.sqrt(squares)[:, None], np.linalg.inv(modes)
    return modes / delays @ duals @ shunt, modes * np.exp(-at * delays) @ duals, abs(at * delays).min(axis=(1, 2))


@dataclass(frozen=True)
class WaveModel:
    """Yc = admittances[0] + the sum of admittances[1:] times their lags. Each delay has such a sum of `gains`."""

    poles: Array
    delays: Array
    admittances: Array  # (1 + poles, conductors, conductors)
    gains: Array  # (delays, 1 + poles, conductors, conductors)

    def end(self) -> Matrices:
        """One end, from its voltages and the arriving waves to its currents and the leaving waves, a set a delay.

        Its unknowns are the lagged voltages, the wave, and the lagged wave, all in volts.
        """
        count, lags = self.admittances.shape[1], len(self.poles)
        ohms, each = 1 / abs(self.admittances[0]).max(), sp.eye_array(count)
        to_lags, own = sp.kron(np.ones((lags, 1)), each), sp.eye_array(lags * count)
        direct, lagged = self.admittances[0], self.admittances[1:].swapaxes(0, 1).reshape(count, -1)
        arriving, times = sp.kron(np.ones((1, len(self.delays))), each), np.repeat(1 / self.poles, count)
        leaving = self.gains.swapaxes(1, 2).reshape(len(self.delays) * count, -1)
        return Matrices(
            sp.diags_array(np.r_[times, np.zeros(count), times]),
            sp.block_array([[-own, None, None], [sp.csr_array(2 * ohms * lagged), -each, None], [None, to_lags, -own]]),
            sp.block_array([[to_lags, None], [sp.csr_array(2 * ohms * direct), -arriving], [0 * to_lags, None]]),
            sp.block_diag([sp.csr_array(lagged), sp.csr_array(leaving)]),
            sp.block_array([[sp.csr_array(direct), -arriving / ohms], [sp.csr_array((len(leaving), count)), None]]),
        ).to_sparse()


def wave_model(line: Line, band: Band) -> WaveModel:
    """It holds for a run of 1 / band[0] seconds, so the fit is made that far to the right of the imaginary axis."""
    delays = modal_delays(line)
    delays = delays[np.r_[True, np.diff(delays) > _SAME_DELAY * delays[1:]]]
    pairs = (line.ohms, line.henries), (line.siemens, line.farads)
    rates = np.concatenate([abs(la.eigvals(losses, storage)) for losses, storage in pairs])
    fastest = max(rates.max(), band[0])
    poles = _spread(band[0] / _REACH, _REACH * fastest, _POLES_A_DECADE) if rates.any() else np.zeros(0)
    top = _SAMPLED_REACH * max(_REACH * fastest, band[1], 1 / delays[0])
    s = band[0] + 1j * _spread(band[0] / _REACH, top, _SAMPLES_A_DECADE * len(delays))
    admittance, propagation, exponents = characteristics(line, s)
    lags = np.c_[np.ones(len(s)), poles / (s[:, None] + poles)]
    delayed = (np.exp(-s[:, None] * delays)[:, :, None] * lags[:, None]).reshape(len(s), -1)
    # Where the line is short, its whole effect is in what P lacks of one.
    gains = _fitted(delayed, propagation, 1 / np.minimum(exponents, 1))
    sizes = abs(admittance).max(axis=(1, 2))
    admittances = _fitted(lags, admittance, sizes.max() / sizes)
    return WaveModel(poles, delays, admittances, gains.reshape(len(delays), *admittances.shape))


def _spread(low: float, high: float, a_decade: int) -> Array:
    return np.geomspace(low, high, int(a_decade * np.log10(high / low)) + 2)


def _fitted(basis: Array, matrices: Array, weights: Array) -> Array:
    left, right = basis * weights[:, None], matrices.reshape(len(basis), -1) * weights[:, None]
    ridge = _RIDGE * np.sqrt(len(basis)) * np.eye(basis.shape[1])
    left, right = (
        np.r_[left.real, left.imag, ridge],
        np.r_[right.real, right.imag, np.zeros((len(ridge), right.shape[1]))],
    )
    return la.lstsq(left, right, cond=0, lapack_driver="gelsy")[0].reshape(-1, *matrices.shape[1:])
