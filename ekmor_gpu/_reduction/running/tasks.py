"""The units of a reduction's work, and running them in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._model.block import Block
from ekmor_gpu._system.exact import exact_threads


@dataclass(frozen=True)
class Outcome:
    """What a task gives, in the three parts that a file or a message can hold."""

    facts: Any = None  # plain values, as JSON has them
    blocks: list[Block] = field(default_factory=list)
    response: Any = None  # one further array, such as a response

    def on_host(self) -> "Outcome":
        return replace(self, response=to_host(self.response))


@dataclass(frozen=True)
class Task:
    """`work` takes the factored system of whichever process runs it.

    That of a task at a `point` also takes a list of points, so that a GPU can solve several such tasks together.
    """

    name: str  # under which a checkpoint keeps it
    work: Callable[..., Any]
    identity: tuple[Any, ...]  # tells it from every other task of that name
    ports: int = 0  # that it finishes
    point: complex | None = None

    def run(self, system: Any) -> Outcome:
        return self.work(system) if self.point is None else self.work(system, [self.point])[0]


class Runner(Protocol):
    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        """Ports a task."""

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        """(index, outcome) as they finish. Several threads may call it at once."""


class LocalRunner:
    """It runs tasks on one factored system, in this process's threads."""

    def __init__(self, system: Any) -> None:
        self._system = system

    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        return self._system.backend.panel_width(rows, panels)

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        system, matrices = self._system, self._system.partition.matrices
        if system.backend.xp is not np and tasks[0].point is not None:
            yield from enumerate(tasks[0].work(system, [task.point for task in tasks]))
            return
        threads = system.backend.threads if matrices.size >= 2000 else 1
        if sum(bool(task.ports) for task in tasks) == 1:
            # It has all cores to itself, in its own solves and products.
            threads = 1
        # Those that finish no port come first, and factor.
        count, factoring_threads = sum(not task.ports for task in tasks), min(threads, exact_threads(matrices))
        if factoring_threads == threads:
            count = 0
        yield from as_they_finish(lambda task: task.run(system), tasks[:count], factoring_threads)
        for index, outcome in as_they_finish(lambda task: task.run(system), tasks[count:], threads):
            yield count + index, outcome
