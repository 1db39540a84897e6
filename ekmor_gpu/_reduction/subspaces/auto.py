"""EKS's two ends, with as many real points between them as their factors are worth.

Error control adds points of its own where the model misses: see Arnoldi.step and Arnoldi.interpolate.
"""

from math import log, pi, sqrt

from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.rational import MAX_POINTS, pole_range, spread_points
from ekmor_gpu._reduction.subspaces.schedule import Schedule


def auto(ends: EndPoints, digits: float, columns: int, most_points: int) -> Schedule:
    """For a model of `columns` inputs that is to be right to so many digits."""
    slowest, fastest = pole_range(ends)
    factor_cost = ends.pencil.backend.factor_cost

    def cost(count: int) -> float:
        return count * factor_cost + columns * _steps(fastest / slowest, count, digits)

    count = min(range(1, min(most_points, MAX_POINTS) + 1), key=cost)
    points = spread_points(ends, slowest, fastest, count)
    # A band that ends below the fastest poles has no use for infinity.
    top = (ends.high,) if fastest < 4 * 2 * pi * ends.band[1] else ()
    return ends.schedule(first=top, cycle=points, stride=max(min(len(points), 3), 2))


def _steps(ratio: float, count: int, digits: float) -> float:
    """A round of the points shrinks the error of a pole midway between two of them by this fourth power."""
    root = sqrt(max(ratio ** (1 / count), 1.5))
    return count * max(digits * log(10) / (4 * log((root + 1) / (root - 1))), 1)
