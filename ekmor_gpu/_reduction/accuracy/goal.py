"""What error control is asked for, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import FINEST
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._reduction.accuracy.blur import NO_BLUR, Blur
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._types import Array, Band


@dataclass(frozen=True)
class Goal:
    tol: float
    band: Band
    form: Form
    max_steps: int
    joint: bool  # one model for all inputs, which stays with the back end while it is reviewed
    adapts: bool  # the misses may choose expansion points
    truncates: bool
    gives_up_early: bool  # the limit on the steps is not the user's own
    finest: float = FINEST  # the narrowest resonance that is looked into
    watcher: Callable[[int, float], None] = lambda order, error: None
    blur: Blur = NO_BLUR

    @property
    def target(self) -> float:
        """For a model as it is grown. One that will be truncated leaves most of the tolerance for that."""
        return self.tol / 4 if self.truncates else self.tol * 0.8

    def errors(self, hz: Array, found: Any, exact: Any) -> Array:
        """By frequency: the worst column's relative error, beyond what the exact response is uncertain by."""
        errors = column_errors(found, exact).max(axis=1)
        return np.maximum(errors - self.blur.uncertainty(hz), 0.0) if self.blur.tops else errors


def goal_of(options: Options, form: Form, watcher: Callable[[int, float], None], blur: Blur) -> Goal:
    assert options.tol is not None
    choices = options.joint, options.method == "auto", options.compress, not options.limit_is_given
    return Goal(options.tol, options.band, form, options.steps, *choices, watcher=watcher, blur=blur)


@dataclass(frozen=True)
class Reduced:
    """The model of one group of inputs."""

    block: Block
    congruent: bool
    steps: int
    error: float = 0.0
    solves: int = 0  # the exact solves that confirm an estimate; none where the error was measured all over the band
    obstacle: str = ""  # why the tolerance was not reached, and what to change
    points: tuple[float, ...] = ()  # real expansion points that the misses chose, in rad/s
    axis_points: tuple[float, ...] = ()  # and those on the frequency axis
    solve_seconds: float = 0.0
    is_whole: bool = False  # it is the system itself
