"""From a method's name to its schedule."""

from dataclasses import replace

from ekmor_gpu._reduction.subspaces.aeks import aeks
from ekmor_gpu._reduction.subspaces.eks import eks
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.mm import mm
from ekmor_gpu._reduction.subspaces.rational import rational
from ekmor_gpu._reduction.subspaces.schedule import Schedule
from ekmor_gpu._system.definiteness import Form


def named_schedule(method: str, ends: EndPoints, steps: int, aeks_m: int, e_is_sparser: bool) -> Schedule:
    """For a basis of at most so many steps. It factors every point that those use."""
    room = steps - len(ends.opening)
    if method == "mm" or room <= 0:
        return mm(ends)
    if method == "eks":
        return eks(ends)
    if method == "aeks":
        return aeks(ends, min(aeks_m, steps), e_is_sparser)
    return rational(ends, room)


def with_reading(schedule: Schedule, ends: EndPoints, form: Form, joint: bool) -> Schedule:
    """A one-sided projection of a constrained system reads its outputs through a solve."""
    is_one_sided = ends.pencil.outputs > 1 and not joint if form.passive else form.stable
    return replace(schedule, reading=ends.high) if is_one_sided and ends.pencil.is_constrained else schedule
