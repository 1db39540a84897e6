"""The course of one reduction: factor, expand, and for a tolerance confirm and expand again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.budget import held_panels
from ekmor_gpu._reduction.confirmation import common_frequencies, shared_frequencies
from ekmor_gpu._reduction.engine import Facts
from ekmor_gpu._reduction.growth import Grown, History
from ekmor_gpu._reduction.partition import Partition, Share
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._reduction.reference import Samples
from ekmor_gpu._reduction.tasks import Runner, Task
from ekmor_gpu._types import Array

_ROUNDS = 8


@dataclass
class Group:
    """Inputs that share a basis, numbered within their part."""

    inputs: Array
    samples: Samples = field(default_factory=Samples)
    error: float = 0.0
    grown: Grown = field(init=False)


class Campaign:
    def __init__(
        self, partition: Partition, shares: Sequence[Share], recipe: Recipe, runner: Runner, progress: bool
    ) -> None:
        self._partition, self._recipe, self._runner, self._progress = partition, recipe, runner, progress
        self.shares, self.times = shares, dict[str, float]()
        self.facts: list[Facts] = []
        self.groups = [
            [Group(inputs) for inputs in ([share.inputs] if recipe.joint else share.inputs[:, None])]
            for share in shares
        ]

    def run(self) -> None:
        recipe = self._recipe
        waiting = self.groups
        for attempt in range(_ROUNDS):
            self._expand(waiting, attempt)
            if recipe.tol is None:
                return
            if not all(group.grown.measured for groups in waiting for group in groups):
                self._confirm(waiting, attempt)
            waiting = [[g for g in groups if g.error > recipe.tol and not g.grown.final] for groups in waiting]
            if not any(waiting):
                return

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = perf_counter()
        yield
        self.times[phase] = self.times.get(phase, 0.0) + perf_counter() - start

    def _results(self, phase: str, unit: str, tasks: list[Task]) -> Iterator[tuple[int, Any]]:
        if not tasks:
            return
        total = sum(task.weight for task in tasks)
        with self.timed(phase), progress_bar(phase, total, unit, self._progress) as advance:
            for index, result in self._runner.run(tasks):
                yield index, result
                advance(tasks[index].weight)

    def _expand(self, waiting: list[list[Group]], attempt: int) -> None:
        recipe, tasks, members = self._recipe, [], []
        ports = sum(map(len, self.groups))
        for share, groups in zip(self.shares, waiting, strict=True):
            rows, panels = self._partition.size_of(share), held_panels(recipe, False)
            width = 1 if recipe.joint else self._runner.panel_width(rows, panels, ports)
            for first in range(0, len(groups), width):
                panel = groups[first : first + width]
                inputs = np.concatenate([group.inputs for group in panel])
                histories = [History(group.samples, group.grown.steps if attempt else 0) for group in panel]
                arguments = (share.part, recipe, inputs, share.outputs, histories)
                tasks.append(Task("reduce", arguments, (share.part, attempt, *inputs.tolist()), len(inputs)))
                members.append(panel)
        # Factoring comes first, but nothing waits for all of it: one part's panels run beside another's ordering.
        factoring = [] if attempt else [Task("factor", (share.part, recipe), (share.part,), 0) for share in self.shares]
        start, facts = perf_counter(), {}
        for index, result in self._results("expand", "port", factoring + tasks):
            if index < len(factoring):
                facts[index], factored = result, perf_counter() - start
                continue
            for group, grown in zip(members[index - len(factoring)], result, strict=True):
                group.grown, group.error = grown, grown.error
        if factoring:
            self.facts = [facts[index] for index in range(len(factoring))]
            self.times = {"factor": factored, "expand": self.times["expand"] - factored}

    def _confirm(self, waiting: list[list[Group]], attempt: int) -> None:
        tasks, members = [], []
        for share, groups in zip(self.shares, waiting, strict=True):
            for hz, needing in self._frequencies(share, groups, attempt).items():
                inputs = np.concatenate([group.inputs for group in needing])
                arguments = (share.part, np.array([hz]), inputs, share.outputs)
                tasks.append(Task("solve_exactly", arguments, (share.part, hz, *inputs.tolist())))
                members.append((hz, needing))
        for index, exact in self._results("confirm", "solve", tasks):
            hz, needing = members[index]
            for group, columns in zip(needing, np.split(exact[0], len(needing), axis=1), strict=True):
                group.samples.values[hz] = columns
        with self.timed("confirm"):
            for group in (group for groups in waiting for group in groups):
                group.error = max(group.samples.error(group.grown.block), group.grown.error)

    def _frequencies(self, share: Share, groups: list[Group], attempt: int) -> dict[float, list[Group]]:
        groups = [group for group in groups if not group.grown.measured]
        chosen: dict[float, list[Group]] = {}
        if groups and not attempt:
            tops = [top for group in groups for top in group.grown.suspects]
            common = common_frequencies(tops, self._recipe.band, self._partition.size_of(share), len(share.inputs))
            chosen = dict.fromkeys(common, groups)
        unseen = {
            index: [
                (low, high)
                for low, high in group.grown.suspects
                if not any(low <= hz <= high for hz in (*group.samples.values, *chosen))
            ]
            for index, group in enumerate(groups)
        }
        return chosen | {hz: [groups[index] for index in needing] for hz, needing in shared_frequencies(unseen).items()}
