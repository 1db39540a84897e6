"""What the tasks of a reduction find, and the plain form in which a checkpoint or a message holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._notes import kinds_of, with_kinds
from ekmor_gpu._reduction.accuracy.peak_rounding import PeakRounding
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._types import Array

# Real points alone do not reach a resonance of a higher quality factor.
_HIGH_Q = 5


@dataclass(frozen=True)
class GroupModel:
    """The model of one group of inputs: all of a part's in block mode, and else a single one."""

    block: Block
    congruent: bool  # it is a congruence of the system, and so keeps a passive form
    steps: int
    error: float = 0.0
    worst_hz: float = 0.0
    solves: int = 0  # the exact solves that confirm an estimate; none where the error was measured all over the band
    obstacle: str = ""  # why the tolerance was not reached, and what to change
    points: tuple[float, ...] = ()  # real expansion points that the misses chose, in rad/s
    axis_points: tuple[float, ...] = ()  # and those on the frequency axis
    solve_seconds: float = 0.0
    is_whole: bool = False  # it is the system itself
    terms: Array | None = None  # of a model for a box of values: see Variation

    def holds(self, tol: float | None) -> bool:
        return tol is None or (self.error <= tol and not self.obstacle)


def outcome_of(models: Sequence[GroupModel]) -> Outcome:
    facts = [{name: value for name, value in vars(model).items() if name not in ("block", "terms")} for model in models]
    return Outcome(facts, [model.block for model in models], models[0].terms if models else None)


def models_of(outcome: Outcome) -> list[GroupModel]:
    names = {field.name for field in fields(GroupModel)}
    facts = ({name: value for name, value in own.items() if name in names} for own in outcome.facts)
    return [GroupModel(block, terms=outcome.response, **own) for block, own in zip(outcome.blocks, facts, strict=True)]


@dataclass(frozen=True)
class FactoredPart:
    """What ordering and factoring one part has shown."""

    backend: str
    solvers: Sequence[str]
    points: Sequence[float]  # the finite expansion points of its schedule, in rad/s
    dc_outputs: Sequence[float] | None
    notes: Sequence[str]
    resonances: str  # how they were found; empty without a tolerance
    poles: Array | None  # the sharp ones; None if all are real
    peak_rounding: PeakRounding
    common_mode_drives: Sequence[Sequence[float]]  # see port_basis.py
    simulator_cost: float | None  # None where the back end leaves the ordering to its solver
    has_bare_ports: bool  # some ports have no path of capacitors to ground

    @property
    def has_high_q(self) -> bool:
        return self.poles is not None and bool((self.poles.imag > 2 * _HIGH_Q * abs(self.poles.real)).any())

    def outcome(self) -> Outcome:
        poles = None if self.poles is None else [self.poles.real.tolist(), self.poles.imag.tolist()]
        facts = vars(self) | {"poles": poles, "note_kinds": kinds_of(self.notes), "blur": vars(self.peak_rounding)}
        del facts["peak_rounding"]
        return Outcome(facts)

    @classmethod
    def of(cls, outcome: Outcome) -> "FactoredPart":
        facts: dict[str, Any] = dict(outcome.facts)
        poles, rounding = facts.pop("poles"), PeakRounding(**facts.pop("blur"))
        facts["notes"] = with_kinds(facts["notes"], facts.pop("note_kinds"))
        facts["poles"] = None if poles is None else np.array(poles[0]) + 1j * np.array(poles[1])
        return cls(
            peak_rounding=rounding, **{each.name: facts[each.name] for each in fields(cls) if each.name in facts}
        )
