"""The asymmetric extended Krylov subspace: m moments that solve with the sparser of E and A, for each with the other.

If E is the sparser, that is K_r(A^-1 E, A^-1 B) + K_mr(E^-1 A, E^-1 B).
"""

from ekmor_gpu._reduction.subspaces.eks import eks
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.schedule import Schedule


def aeks(ends: EndPoints, m: int, e_is_sparser: bool) -> Schedule:
    if m == 1:
        return eks(ends)
    low, high = ends.low, ends.high
    if e_is_sparser:
        return ends.schedule(cycle=(high,) * m + (low,), stride=m + 1)
    return ends.schedule(first=(high,) + (low,) * (m - 1), cycle=(high,) + (low,) * m, stride=m + 1)
