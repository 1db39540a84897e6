"""The resonances of a damped RLC circuit, from a model that is driven at every inductor.

The inductors see a network of R and C, which real points describe well. Each real point s also bounds where a mode
can ring. With the inductors driven at s, let P be the energy in them, C that in the capacitors, and D the losses:

    no mode rings faster than s if C < P / 3.6, and none rings slower than s if D > 0.89 s P,

for every combination of the drives. So a few points between those two bounds show all resonances.
"""

from contextlib import suppress
from math import pi, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._errors import UndefinedResponse
from ekmor_gpu._linalg.arrays import cholesky, is_finite, like, lower_inverse, namespace, solve, symmetric_part, to_host
from ekmor_gpu._linalg.sparse import canonical, dense
from ekmor_gpu._model.modes import poles_near
from ekmor_gpu._model.sampling import SHARP, sharp
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.loewner import STEP, Loewner, backend_for
from ekmor_gpu._reduction.subspaces.loewner_ranking import ranked
from ekmor_gpu._reduction.subspaces.terminal_response import TerminalResponse
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.terminals import Terminals
from ekmor_gpu._types import Array, Band

# The damping ratio of the bluntest resonance that counts, and from it the 3.6 and the 0.89 above.
_DAMPING = 1 / sqrt(1 + SHARP**2)
_MOST_STORAGE, _LEAST_LOSS = (1 - _DAMPING) / 2, 2 * _DAMPING
# Points at this ratio place a pole within a small part of its peak's width.
_RATIO = 3.0
# Beyond so many points or states, the search by a Krylov basis is the quicker.
_MOST_POINTS, _MOST_STATES = 5, 1200
# Inductors in series carry one current. Near that, the energies of their combinations are lost to rounding.
_INDEPENDENT = 1e-4
# Directions that weigh less move no pole by a noticeable part of its width.
_LEAST_WEIGHT = 1e-7


def poles_at_the_branches(matrices: Matrices, factors: Factors, branches: Array, band: Band) -> Array | None:
    """The sharp poles of a stable, reciprocal circuit. None where a few points do not cover all that can ring."""
    most_points = min(_MOST_POINTS, _MOST_STATES // len(branches))
    if most_points < 2:
        return None
    B = sp.eye_array(matrices.size, format="csc")[:, branches]
    terminals = Terminals(B, canonical(B.T), -np.ones(len(branches)), matrices.E[branches][:, branches])
    response = TerminalResponse(factors, matrices.E, B, terminals.outputs, len(branches))
    backend = backend_for(len(branches), factors.backend)
    loewner, lower = Loewner(terminals, backend), cholesky(dense(terminals.inductance))
    if not is_finite(lower):
        return None
    whitening = backend.xp.asarray(lower_inverse(lower))
    # A peak whose pole lies this far beyond the band still reaches into it.
    low, high = 2 * pi * band[0] / _RATIO, 2 * pi * band[1] * _RATIO

    def sampled(point: float) -> Any:
        return like(whitening, response.at([point + 1j * STEP])[0])

    with suppress(UndefinedResponse, np.linalg.LinAlgError):
        # Losses only fall as s rises, so those at the top bound the slowest resonance from below.
        slowest = max(_extremes(sampled(high), high, whitening)[1] / _LEAST_LOSS, low)
        if slowest >= high:
            return np.zeros(0, complex)
        for point in (slowest * _RATIO ** (np.arange(most_points) + 0.5)).tolist():
            sample = sampled(point)
            # The inductors' currents are both the ports' response and the further rows that a sample must have.
            loewner.add(point, backend.xp.concatenate([sample, sample]))
            if point >= high or _extremes(sample, point, whitening)[0] < _MOST_STORAGE:
                return _sharp_poles(loewner, band)
    return None


def _extremes(sample: Any, point: float, whitening: Any) -> tuple[float, float]:
    """The largest C / P and the smallest D / P of all drives. In the coordinates of `whitening`, P is the identity."""
    xp, admittance = namespace(sample), symmetric_part(sample.real)
    scale = (abs(admittance.diagonal()) + np.finfo(float).tiny) ** -0.5
    # The voltages that drive one unit of each whitened current.
    drives = solve(admittance, whitening.T)
    magnetic = xp.eye(len(scale))
    electric = magnetic + drives.T @ (sample.imag / STEP) @ drives
    losses = whitening @ drives - point * (magnetic + electric)
    sizes = to_host(xp.linalg.eigvalsh(xp.stack([scale[:, None] * admittance * scale, electric, losses])))
    if not sizes[0, 0] > _INDEPENDENT:
        raise np.linalg.LinAlgError
    return sizes[1, -1], sizes[2, 0]


def _sharp_poles(loewner: Loewner, band: Band) -> Array:
    drives, top = np.arange(loewner.ports), loewner.points[-1]
    inverses = ranked(loewner, loewner.ports, top, None, False, _LEAST_WEIGHT).block(drives, drives).inverses(top)
    return sharp(poles_near(top, inverses), band)
