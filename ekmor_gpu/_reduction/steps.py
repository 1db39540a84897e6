"""The course of one reduction: factor each part, then build its model through tasks."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._backends.narrow_stack import WIDEST
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import UndefinedResponse
from ekmor_gpu._linalg.parallel import in_threads, single_threaded_blas
from ekmor_gpu._progress import Progress
from ekmor_gpu._reduction.accuracy.blur import Blur
from ekmor_gpu._reduction.accuracy.goal import Reduced, goal_of
from ekmor_gpu._reduction.accuracy.many_ports import ManyPorts
from ekmor_gpu._reduction.plan import Plan
from ekmor_gpu._reduction.running.budget import held_panels
from ekmor_gpu._reduction.running.checkpoint import Checkpoint
from ekmor_gpu._reduction.running.tasks import Outcome, Runner, Task
from ekmor_gpu._reduction.subspaces.loewner import Loewner
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Partition, Selection

# Real points alone do not reach a resonance of a higher quality factor.
_HIGH_Q = 5


class Steps:
    """`dense` is the back end for the dense algebra of a model without a basis."""

    def __init__(self, partition: Partition, plan: Plan, runner: Runner, dense: Backend, progress: Progress) -> None:
        self._partition, self._plan, self._runner = partition, plan, runner
        self._dense, self._progress = dense, progress
        self.facts: dict[int, dict[str, Any]] = {}  # by part
        self.models: dict[int, list[Reduced]] = {}
        self.spared_a_basis = False
        self.times: dict[str, float] = {}
        self.start = self._factored = perf_counter()

    def run(self, start: float) -> None:
        """The clock started at `start`."""
        self.start = start
        plan = self._plan
        self._with_basis(plan.with_basis)
        if plan.without_basis:
            threads = min(self._dense.threads, exact_threads(self._partition.matrices))
            missed = in_threads(self._without_basis, plan.without_basis, threads)
            self._with_basis([selection for selection in missed if selection])
        self.times = {"factor": self._factored - start, "expand": perf_counter() - self._factored}

    def _with_basis(self, selections: Sequence[Selection]) -> None:
        # Factoring comes first, but nothing waits for all of it: one part's panels run beside another's ordering.
        tasks = [self._factor_task(selection, True) for selection in selections]
        tasks += [task for selection in selections for task in self._panel_tasks(selection)]
        outcomes: dict[int, Outcome] = {}
        # With few ports all dense matrices are small, and a BLAS's idle threads only spin in the way of the others.
        is_narrow = self._dense.name == "cpu" and all(task.ports <= WIDEST for task in tasks)
        with single_threaded_blas() if is_narrow else nullcontext():
            for index, outcome in self._runner.run(tasks) if tasks else ():
                outcomes[index] = outcome
                self._note(tasks[index], outcome)
        self.models |= {selection.part: [] for selection in selections}
        for index in range(len(selections), len(tasks)):
            self.models[tasks[index].identity[0]] += _models(outcomes[index])

    def _note(self, task: Task, outcome: Outcome) -> None:
        if not task.ports:
            self.facts[task.identity[0]], self._factored = outcome.facts, perf_counter()
        elif self._plan.options.tol is not None:
            errors = [facts["error"] for facts in outcome.facts]
            self._progress.show_model(sum(block.order for block in outcome.blocks), max(errors))
        self._progress(task.ports)

    def _factor_task(self, selection: Selection, with_basis: bool) -> Task:
        options = self._plan.options
        identity = (selection.part,) if options.tol is None else (selection.part, with_basis)
        return Task("factor", (selection, options, with_basis), identity)

    def _panel_tasks(self, selection: Selection) -> list[Task]:
        options, runner, tasks = self._plan.options, self._runner, []
        ports = sum(len(each.inputs) for each in self._plan.with_basis)
        rows, panels = self._partition.size_of(selection), held_panels(options, False)
        width = len(selection.inputs) if options.joint else runner.panel_width(rows, panels, ports)
        for first in range(0, len(selection.inputs), width):
            inputs = selection.inputs[first : first + width]
            arguments, identity = (selection, options, inputs), (selection.part, 0, *inputs.tolist())
            if options.tol is None:
                tasks.append(Task("reduce", arguments, identity, len(inputs)))
            else:
                # A checkpoint of version 1 holds models under this name that were yet to be confirmed.
                earlier = runner.saved("reduce", identity) if isinstance(runner, Checkpoint) else None
                tasks.append(Task("grow", (*arguments, earlier), identity, len(inputs)))
        return tasks

    def _without_basis(self, selection: Selection) -> Selection | None:
        """Gives the selection back if it missed the tolerance, and a basis may do better."""
        partition, options, part = self._partition, self._plan.options, selection.part
        task = self._factor_task(selection, False)
        self._note(task, dict(self._runner.run([task]))[0])
        known = self.facts[part]["poles"]
        poles = None if known is None else np.array(known[0]) + 1j * np.array(known[1])
        terminals = partition.terminals(selection)
        assert terminals
        rings = poles is not None and bool((poles.imag > 2 * _HIGH_Q * abs(poles.real)).any())
        through_inductors = rings and terminals.inductance.shape[0] <= len(selection.inputs)

        def sample(points: Sequence[complex]) -> list[Any]:
            tasks = [Task("sample", (selection, through_inductors, s), (part, s.real, s.imag)) for s in points]
            outcomes = dict(self._runner.run(tasks))
            return [self._dense.xp.asarray(outcomes[at].response) for at in range(len(tasks))]

        loewner = Loewner(
            partition.terminals(selection, True) or terminals if through_inductors else terminals, self._dense
        )
        goal = goal_of(options, partition.form, self._progress.show_model, Blur(**self.facts[part]["blur"]))
        has_bare_ports = not partition.matrices.E.diagonal()[terminals.B.nonzero()[0]].all()
        control = ManyPorts(loewner, sample, (selection.inputs, selection.outputs), goal)
        try:
            model = control.reduce(self.facts[part]["points"][0], poles, has_bare_ports)
        except UndefinedResponse:
            # The point that stands for infinity can lie beyond what rounding allows.
            return selection
        if model.error > goal.tol and self._plan.budget.has_room_for_basis(selection):
            return selection
        self.models[part], self.spared_a_basis = [model], True
        self._progress(len(selection.inputs))
        return None

    def numbered_models(self) -> list[Reduced]:
        """With the whole model's numbers for the ports."""
        models = []
        for selection in (*self._plan.with_basis, *self._plan.without_basis):
            for model in self.models[selection.part]:
                inputs = selection.model_inputs[selection.inputs.searchsorted(model.block.inputs)]
                block = replace(model.block, inputs=inputs, outputs=selection.model_outputs)
                models.append(replace(model, block=block))
        return models


def _models(outcome: Outcome) -> list[Reduced]:
    names = Reduced.__dataclass_fields__.keys() - {"block"}
    facts = ({name: value for name, value in own.items() if name in names} for own in outcome.facts)
    return [Reduced(block, **own) for block, own in zip(outcome.blocks, facts, strict=True)]
