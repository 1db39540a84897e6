"""The course of one reduction: each part is factored, and has its model built through tasks by its route."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._backends.narrow_stack import blas_for
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import UndefinedResponse
from ekmor_gpu._linalg.arrays import is_on_device, to_host
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._progress import Progress
from ekmor_gpu._reduction.accuracy.full_order import checked_for_precision
from ekmor_gpu._reduction.accuracy.greedy import greedy
from ekmor_gpu._reduction.accuracy.loewner_surrogate import LoewnerSurrogate
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.plan import Plan
from ekmor_gpu._reduction.results import FactoredPart, GroupModel, models_of
from ekmor_gpu._reduction.running.budget import held_panels
from ekmor_gpu._reduction.running.checkpoint import Checkpoint
from ekmor_gpu._reduction.running.tasks import Outcome, Runner, Task
from ekmor_gpu._reduction.subspaces.loewner import Loewner, backend_for
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.port_basis import port_basis

# Real points alone do not reach a resonance of a higher quality factor.
_HIGH_Q = 5
# With fewer ports than this, a part that rings is better off with a basis, which can expand on the frequency axis.
_MANY_PORTS = 45


@dataclass
class Reduction:
    """A plan being carried out, and what it has found. `dense` is the back end for the Loewner matrices."""

    partition: Partition
    plan: Plan
    runner: Runner
    dense: Backend
    progress: Progress
    factored: dict[int, FactoredPart] = field(default_factory=dict)  # by part
    models: dict[int, list[GroupModel]] = field(default_factory=dict)
    spared_a_basis: bool = False
    factored_at: float = 0.0  # on the clock

    def run(self) -> None:
        self._with_basis(self.plan.with_basis)
        if self.plan.without_basis:
            threads = min(self.dense.threads, exact_threads(self.partition.matrices))
            missed = in_threads(self._without_basis, self.plan.without_basis, threads)
            self._with_basis([selection for selection in missed if selection])

    def _with_basis(self, selections: Sequence[Selection]) -> None:
        # Factoring comes first, but nothing waits for all of it: one part's panels run beside another's ordering.
        tasks = [self._factor_task(selection, with_basis=True) for selection in selections]
        tasks += [task for selection in selections for task in self._panel_tasks(selection)]
        outcomes: dict[int, Outcome] = {}
        with blas_for(self.dense.name, (task.ports for task in tasks)):
            for index, outcome in self.runner.run(tasks) if tasks else ():
                outcomes[index] = outcome
                self._note(tasks[index], outcome)
        self.models |= {selection.part: [] for selection in selections}
        for index in range(len(selections), len(tasks)):
            self.models[tasks[index].identity[0]] += models_of(outcomes[index])

    def _note(self, task: Task, outcome: Outcome) -> None:
        if not task.ports:
            self.factored[task.identity[0]] = FactoredPart.of(outcome)
            self.factored_at = perf_counter()
        elif self.plan.options.tol is not None:
            models = models_of(outcome)
            self.progress.show_model(sum(model.block.order for model in models), max(model.error for model in models))
        self.progress(task.ports)

    def _factor_task(self, selection: Selection, with_basis: bool) -> Task:
        options = self.plan.options
        identity = (selection.part,) if options.tol is None else (selection.part, with_basis)
        return Task("factor", (selection, options, with_basis), identity)

    def _panel_tasks(self, selection: Selection) -> list[Task]:
        options, runner, tasks = self.plan.options, self.runner, []
        ports = sum(len(each.inputs) for each in self.plan.with_basis)
        rows, panels = self.partition.size_of(selection), held_panels(options, False)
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
        """Gives the selection back if it missed the tolerance, and memory allows a basis, which may do better."""
        runner, has_room = self.runner, self.plan.budget.has_room_for_basis(selection)
        if isinstance(runner, Checkpoint) and runner.saved("grow", (selection.part, 0, *selection.inputs.tolist())):
            return selection
        task = self._factor_task(selection, with_basis=False)
        self._note(task, dict(runner.run([task]))[0])
        poles = self.factored[selection.part].poles
        if has_room and poles is not None and len(poles) and len(selection.inputs) < _MANY_PORTS:
            return selection
        try:
            model = self._from_responses(selection, self.factored[selection.part])
        except UndefinedResponse:
            # The point that stands for infinity can lie beyond what rounding allows.
            if has_room:
                return selection
            raise
        if model.error > (self.plan.options.tol or 0) and has_room:
            return selection
        self.models[selection.part], self.spared_a_basis = [model], True
        self.progress(len(selection.inputs))
        return None

    def _from_responses(self, selection: Selection, factored: FactoredPart) -> GroupModel:
        partition, options, poles = self.partition, self.plan.options, factored.poles
        ports = partition.terminals(selection)
        assert ports
        rings = poles is not None and bool((poles.imag > 2 * _HIGH_Q * abs(poles.real)).any())
        through_inductors = rings and ports.inductance.shape[0] <= len(selection.inputs)
        basis = port_basis(np.reshape(factored.common_mode_drives, (-1, len(selection.inputs))))
        dense = backend_for(len(selection.inputs), self.dense)

        def sample(points: Sequence[complex]) -> list[Any]:
            arguments = selection, through_inductors, basis
            tasks = [Task("sample", (*arguments, s), (selection.part, s.real, s.imag)) for s in points]
            outcomes = dict(self.runner.run(tasks))
            found = [outcomes[at].response for at in range(len(tasks))]
            if dense.xp is np and all(map(is_on_device, found)):
                return list(to_host(self.dense.xp.stack(found)))
            return list(map(to_host if dense.xp is np else dense.xp.asarray, found))

        terminals = (through_inductors and partition.terminals(selection, through_inductors)) or ports
        tolerance = Tolerance(options, partition.form, factored.peak_rounding, basis, self.progress.show_model)
        loewner = Loewner(terminals, dense)
        surrogate = LoewnerSurrogate(loewner, sample, (selection.inputs, selection.outputs), tolerance)
        estimator = surrogate.open(factored.points[0], poles, factored.has_bare_ports)
        (model,) = greedy(surrogate, [estimator], tolerance)
        model = checked_for_precision(model, estimator.exact, ports.B, tolerance)
        return replace(model, block=model.block.mixed(basis.inverse)) if basis else model

    def numbered_models(self) -> list[GroupModel]:
        """All parts' models, with the whole model's numbers for the ports."""
        models = []
        for selection in (*self.plan.with_basis, *self.plan.without_basis):
            for model in self.models[selection.part]:
                inputs = selection.model_inputs[selection.inputs.searchsorted(model.block.inputs)]
                block = replace(model.block, inputs=inputs, outputs=selection.model_outputs)
                models.append(replace(model, block=block))
        return models
