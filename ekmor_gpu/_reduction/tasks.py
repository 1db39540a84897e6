"""The units of a reduction's work, and running them in this process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._reduction.engine import Engine
from ekmor_gpu._system.exact import exact_threads


@dataclass(frozen=True)
class Task:
    method: str  # of Engine
    arguments: tuple[Any, ...]
    identity: tuple[Any, ...]  # tells it from every other task of the same reduction
    weight: int = 1  # for the progress bar

    def run(self, engine: Engine) -> Any:
        return getattr(engine, self.method)(*self.arguments)


class Runner(Protocol):
    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        """Ports a task."""

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """(index, result) as they finish."""


class LocalRunner:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        return self._engine.backend.panel_width(rows, panels)

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        engine, threads = self._engine, self._engine.backend.threads
        if engine.partition.matrices.size < 2000:
            threads = 1
        elif tasks[0].method == "solve_exactly":
            threads = exact_threads(engine.partition.matrices)
        elif tasks[0].method == "factor" and engine.factoring_threads < threads:
            # Memory is short, so the factorizations take turns and finish first.
            count = sum(task.method == "factor" for task in tasks)
            yield from as_they_finish(lambda task: task.run(engine), tasks[:count], engine.factoring_threads)
            yield from ((count + index, result) for index, result in (self.run(tasks[count:]) if tasks[count:] else ()))
            return
        yield from as_they_finish(lambda task: task.run(engine), tasks, threads)
