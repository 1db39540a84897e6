"""The units of a reduction's work, and running them in this process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._model.block import Block
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Partition


@dataclass(frozen=True)
class Outcome:
    """What a task gives, in the three parts that a file or a message can hold."""

    facts: Any = None  # plain values, as JSON has them
    blocks: list[Block] = field(default_factory=list)
    response: Any = None

    def on_host(self) -> "Outcome":
        return replace(self, response=to_host(self.response))


class Doer(Protocol):
    """Its public methods are the tasks."""

    partition: Partition
    backend: Backend

    def samples(self, selection: Any, through_inductors: bool, basis: Any, points: list[complex]) -> list[Outcome]: ...

    def factor_count(self) -> int: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Task:
    method: str
    arguments: tuple[Any, ...]
    identity: tuple[Any, ...]  # tells it from every other task of the same reduction
    ports: int = 0  # that it finishes

    def run(self, engine: Doer) -> Outcome:
        return getattr(engine, self.method)(*self.arguments)


class Runner(Protocol):
    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        """Ports a task."""

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        """(index, outcome) as they finish. Several threads may call it at once."""


class LocalRunner:
    def __init__(self, engine: Doer) -> None:
        self._engine = engine

    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        return self._engine.backend.panel_width(rows, panels)

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        engine, matrices = self._engine, self._engine.partition.matrices
        if engine.backend.xp is not np and all(task.method == "sample" for task in tasks):
            selection, through_inductors, basis, _ = tasks[0].arguments
            points = [task.arguments[-1] for task in tasks]
            yield from enumerate(engine.samples(selection, through_inductors, basis, points))
            return
        threads = engine.backend.threads if matrices.size >= 2000 else 1
        if sum(bool(task.ports) for task in tasks) == 1:
            # It has all cores to itself, in its own solves and products.
            threads = 1
        # Those that finish no port come first, and factor.
        count, factoring_threads = sum(not task.ports for task in tasks), min(threads, exact_threads(matrices))
        if factoring_threads == threads:
            count = 0
        yield from as_they_finish(lambda task: task.run(engine), tasks[:count], factoring_threads)
        for index, outcome in as_they_finish(lambda task: task.run(engine), tasks[count:], threads):
            yield count + index, outcome
