"""The extended Krylov subspace: K_r(A^-1 E, A^-1 B) + K_r(E^-1 A, E^-1 B), moments at zero and infinity in turn."""

from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.schedule import Schedule


def eks(ends: EndPoints) -> Schedule:
    low, high = ends.low, ends.high
    if ends.has_seed:
        # The seed already holds the response's leading term at infinity, so that side waits a turn.
        return ends.schedule(first=(high, low), cycle=(low, high), stride=2)
    return ends.schedule(cycle=(high, low), stride=2)
