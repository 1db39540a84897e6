"""The rational Krylov subspace: A^-1 B, and K_r((s E - A)^-1 E, (s E - A)^-1 B) for real points s among the poles."""

from math import pi

import numpy as np

from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.schedule import Schedule, log_spaced, rounded

MAX_POINTS = 8
_PROBE_INPUTS, _PROBE_STEPS = 4, 8


def rational(ends: EndPoints, most_points: int) -> Schedule:
    slowest, fastest = pole_range(ends)
    count = int(np.clip(round(2 * np.log10(fastest / slowest)), 3, MAX_POINTS))
    return ends.schedule(cycle=spread_points(ends, slowest, fastest, min(count, most_points)), stride=3)


def spread_points(ends: EndPoints, slowest: float, fastest: float, count: int) -> tuple[float, ...]:
    """Spaced evenly in log s, and ordered so that any three span the range."""
    third = -(-count // 3)
    order = sorted(range(count), key=lambda index: ((count - 1 - index) % third, -index))
    points = dict.fromkeys(map(rounded, log_spaced(slowest, fastest, count)[order]))
    return tuple(map(ends.regular_near, points))


def pole_range(ends: EndPoints) -> tuple[float, float]:
    """The slowest and the fastest pole that a short extended Krylov run on a few ports finds, near the band."""
    inputs = ends.pencil.layout.matrices.B.shape[1]
    chosen = np.unique(np.linspace(0, inputs - 1, _PROBE_INPUTS).round().astype(int))
    schedule = Schedule(ends.shortest_opening, (ends.high, ends.low), ends.low, 1, 2)
    probe = Arnoldi(ends.pencil, schedule, chosen, False, _PROBE_STEPS)
    probe.extend(_PROBE_STEPS)
    extraction = Extraction(probe)
    speeds = abs(np.concatenate([extraction.block(group)[0].poles for group in range(len(chosen))]))
    speeds = speeds[speeds > ends.low]
    low, high = 2 * pi * ends.band[0], 2 * pi * ends.band[1]
    # Poles a little outside the band still shape its edges.
    slowest, fastest = np.clip((speeds.min(), speeds.max()) if len(speeds) else (low, high), low / 4, high * 4)
    return float(slowest), float(fastest)
