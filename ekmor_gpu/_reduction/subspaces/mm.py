"""Moment matching at zero: span{A^-1 B, (A^-1 E) A^-1 B, (A^-1 E)^2 A^-1 B, ...}."""

from ekmor_gpu._reduction.subspaces.ends import Ends
from ekmor_gpu._reduction.subspaces.schedule import Schedule


def mm(ends: Ends) -> Schedule:
    return ends.schedule(cycle=(ends.low,), stride=2)
