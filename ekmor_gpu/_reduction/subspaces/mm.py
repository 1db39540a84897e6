"""Moment matching at zero: span{A^-1 B, (A^-1 E) A^-1 B, (A^-1 E)^2 A^-1 B, ...}."""

from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.schedule import Schedule


def mm(ends: EndPoints) -> Schedule:
    return ends.schedule(cycle=(ends.low,), stride=2)
