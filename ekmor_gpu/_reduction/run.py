"""One reduction by parts while it runs: what every route is given, and what it may ask for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter

from ekmor_gpu._backends.cpu.block_stack import blas_for
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._progress import Progress
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import FactoredPart, GroupModel, models_of
from ekmor_gpu._reduction.routes import choice
from ekmor_gpu._reduction.running.budget import Budget, held_panels
from ekmor_gpu._reduction.running.tasks import Outcome, Runner, Task
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.stamps import Terms

PartModels = list[GroupModel] | None


@dataclass
class Run:
    """`options` have as many steps as memory allows. `dense` is the back end for dense algebra in this process."""

    partition: Partition
    selections: list[Selection]
    options: Options
    budget: Budget
    runner: Runner
    dense: Backend
    progress: Progress
    terms: Terms | None  # of the box that the options vary
    factored: dict[int, FactoredPart] = field(default_factory=dict)  # by part
    factored_at: float = 0.0  # on the clock
    _shown: dict[int, int] = field(default_factory=dict)  # by part, the ports that the progress has counted

    def routes_of(self, selection: Selection) -> list[choice.Route]:
        rings = selection.part in self.factored and self.factored[selection.part].has_high_q
        return choice.routes_of_part(self.partition, selection, self.budget, rings)

    def factor(self, selection: Selection, with_basis: bool) -> None:
        task = self._factor_task(selection, with_basis)
        self._note(selection, task, dict(self.runner.run([task]))[0])

    def by_panels(self, name: str, work: Callable[..., Outcome], selections: Sequence[Selection]) -> list[PartModels]:
        """Factors each part, and runs `work(system, selection, options, inputs)` on each panel of its inputs."""
        # Factoring comes first, but nothing waits for all of it: one part's panels run beside another's ordering.
        jobs = [(selection, self._factor_task(selection, with_basis=True)) for selection in selections]
        ports = sum(len(selection.inputs) for selection in selections)
        jobs += [(each, task) for each in selections for task in self._panel_tasks(name, work, each, ports)]
        tasks, outcomes = [task for _, task in jobs], dict[int, Outcome]()
        with blas_for(self.dense.name, (task.ports for task in tasks)):
            for index, outcome in self.runner.run(tasks):
                outcomes[index] = outcome
                self._note(*jobs[index], outcome)
        models = {selection.part: list[GroupModel]() for selection in selections}
        for index in range(len(selections), len(jobs)):
            models[jobs[index][0].part] += models_of(outcomes[index])
        return [own or None for own in models.values()]

    def advance(self, selection: Selection, ports: int) -> None:
        """Shows the progress, in which a part that takes a second route does not count again."""
        before = self._shown.get(selection.part, 0)
        self._shown[selection.part] = min(before + ports, len(selection.inputs))
        self.progress(self._shown[selection.part] - before)

    def _note(self, selection: Selection, task: Task, outcome: Outcome) -> None:
        if not task.ports:
            self.factored[selection.part], self.factored_at = FactoredPart.of(outcome), perf_counter()
        elif self.options.tol and (models := models_of(outcome)):
            self.progress.show_model(sum(model.block.order for model in models), max(model.error for model in models))
        self.advance(selection, task.ports)

    def _factor_task(self, selection: Selection, with_basis: bool) -> Task:
        identity = (selection.part,) if self.options.tol is None else (selection.part, with_basis)
        # Only a basis uses a factor twice.
        keeps = with_basis or self.budget.has_room_for_basis(selection)
        work = partial(
            FactoredSystem.factor, selection=selection, options=self.options, with_basis=with_basis, keeps=keeps
        )
        return Task("factor", work, identity)

    def _panel_tasks(self, name: str, work: Callable[..., Outcome], selection: Selection, ports: int) -> list[Task]:
        options, inputs, rows = self.options, selection.inputs, self.partition.size_of(selection)
        width = len(inputs) if options.joint else self.runner.panel_width(rows, held_panels(options, False), ports)
        work = partial(work, selection=selection, options=options)
        panels = (inputs[first : first + width] for first in range(0, len(inputs), width))
        return [Task(name, partial(work, inputs=own), (selection.part, 0, *own.tolist()), len(own)) for own in panels]
