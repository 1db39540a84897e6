"""Choosing each method's expansion points, and replacing those that a circuit does not allow."""

from math import inf, pi

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._reduction.arnoldi import Arnoldi
from ekmor_gpu._reduction.extraction import Extraction
from ekmor_gpu._reduction.pencil import Pencil
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._reduction.schedule import SEED, Schedule
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._types import Array, Band

MAX_RATIONAL_POINTS = 8
_PROBE_INPUTS, _PROBE_STEPS = 4, 8


def make_schedule(pencil: Pencil, recipe: Recipe, storage_is_sparser: bool, form: Form, threads: int) -> Schedule:
    """Also factors every point that the schedule will use."""
    if not pencil.states:
        return Schedule((), (0.0,), 0.0, 0, 1, ("Nothing stores energy, so the response is a constant.",))
    low, notes = _lowest(pencil, recipe.band), []
    if low:
        notes.append(
            f"A is singular (a piece without a DC path to ground, or a loop of inductors), so the point {low:.3g}"
            " rad/s takes the place of zero."
        )
    seed = (SEED,) if pencil.has_seed and recipe.steps > 1 else ()
    # The second moment is the capacitance of a driven net, and the resistance of a floating one.
    opening = (*seed, low, low) if seed or low else (low,)
    dc_steps = len(opening) - (bool(seed) and recipe.joint and not low and not pencil.layout.resonant)
    cycle: tuple[float, ...] = (low,)
    remaining, stride = recipe.steps - len(opening), 2
    if recipe.method == "rational" and remaining > 0:
        points = _rational_points(pencil, recipe, low, remaining)
        cycle, stride = tuple(in_threads(lambda point: _regular_near(pencil, point), points, threads)), 3
    elif recipe.method != "mm" and remaining > 0:
        high, run = (_highest(pencil, recipe.band), min(recipe.aeks_m, recipe.steps) if recipe.method == "aeks" else 1)
        cycle, stride = (high,) * run + (low,), run + 1
        if run > 1 and not storage_is_sparser:
            opening, cycle = (*opening, high, *(low,) * (run - 1)), (high,) + (low,) * run
        elif run == 1 and seed:
            # The seed already holds the response's leading term at infinity, so that side waits a turn.
            opening, cycle = (*opening, high, low), (low, high)
        if high != inf:
            notes.append(
                f"No expansion at infinity exists (E or the algebraic block is singular), so the point {high:.3g}"
                " rad/s at the top of the band takes its place."
            )
    one_sided = pencil.outputs > 1 and not recipe.joint if form.passive else form.stable
    reading = _highest(pencil, recipe.band) if one_sided and pencil.is_constrained else None
    return Schedule(opening, cycle, low, dc_steps, stride, tuple(notes), reading)


def transient_schedule(pencil: Pencil, band: Band) -> Schedule:
    """Zero for the operating point, then as few points as cover the band: here factors cost the most."""
    if not pencil.states:
        return Schedule((), (0.0,), 0.0, 0, 1)
    low, count = _lowest(pencil, band), max(int(np.ceil(np.log10(band[1] / band[0]) / 2)), 1)
    opening, points = _opening(pencil, low), 2 * pi * _log_spaced(*band, count)
    cycle = tuple(_regular_near(pencil, _rounded(point)) for point in points)
    return Schedule(opening + (low,) * bool(low), cycle, low, len(opening), max(count, 2))


def _opening(pencil: Pencil, low: float) -> tuple[float, ...]:
    return (SEED, low) if pencil.has_seed else (low,)


def _log_spaced(low: float, high: float, count: int) -> Array:
    """The middles of `count` intervals of equal ratio."""
    return low * (high / low) ** ((np.arange(count) + 0.5) / count)


def _lowest(pencil: Pencil, band: Band) -> float:
    if pencil.expands_at(0.0):
        return 0.0
    # Far below the slowest pole, yet far enough from zero that a solve keeps digits beyond the common mode.
    matrices = pencil.layout.matrices
    conductances, storage = abs(matrices.A.diagonal()), abs(matrices.E.diagonal()).sum()
    slow = np.median(conductances[conductances > 0]) / storage if conductances.any() and storage else 0.0
    return _regular_near(pencil, _rounded(np.clip(1e-4 * slow, 2 * pi * band[0], 2 * pi * band[1])), 1e3)


def _highest(pencil: Pencil, band: Band) -> float:
    return inf if pencil.expands_at(inf) else _regular_near(pencil, 2 * pi * band[1])


def _regular_near(pencil: Pencil, point: float, factor: float = 0.37) -> float:
    for attempt in range(5):
        if pencil.expands_at(point * factor**attempt):
            return point * factor**attempt
    raise EkmorError(
        "the system is singular: sE - A has no inverse at any s. Look for an unknown that no equation"
        " determines, such as a node that only controls or is only driven by a source."
    )


def _rounded(point: float) -> float:
    """So that every back end and every worker arrives at the same point."""
    return float(f"{point:.2g}")


def _rational_points(pencil: Pencil, recipe: Recipe, low: float, remaining: int) -> list[float]:
    """Spaced evenly in log s over the poles that lie in the band, and ordered so that any three span it."""
    # Poles a little outside the band still shape its edges.
    reach = 2 * pi * recipe.band[0] / 4, 2 * pi * recipe.band[1] * 4
    slowest, fastest = np.clip(_spectrum(pencil, recipe.band, low), *reach)
    count = min(int(np.clip(round(2 * np.log10(fastest / slowest)), 3, MAX_RATIONAL_POINTS)), remaining)
    points = _log_spaced(slowest, fastest, count)
    third = -(-count // 3)
    order = sorted(range(count), key=lambda index: ((count - 1 - index) % third, -index))
    return list(dict.fromkeys(_rounded(point) for point in points[order]))


def _spectrum(pencil: Pencil, band: Band, low: float) -> tuple[float, float]:
    """The slowest and the fastest pole that a short extended Krylov run on a few ports finds."""
    inputs = pencil.layout.matrices.B.shape[1]
    chosen = np.unique(np.linspace(0, inputs - 1, _PROBE_INPUTS).round().astype(int))
    schedule = Schedule(_opening(pencil, low), (_highest(pencil, band), low), low, 1, 2)
    probe = Arnoldi(pencil, schedule, chosen, False, _PROBE_STEPS)
    probe.extend(_PROBE_STEPS)
    extraction = Extraction(probe)
    speeds = abs(np.concatenate([extraction.block(group)[0].poles for group in range(len(chosen))]))
    speeds = speeds[speeds > low]
    return (speeds.min(), speeds.max()) if len(speeds) else (2 * pi * band[0], 2 * pi * band[1])
