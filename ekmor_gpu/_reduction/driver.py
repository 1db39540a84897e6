"""A system on the back end that suits it, reduced by parts: in threads or on Dask, and with or without a checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._backends.choice import asks_for_gpu, choose_backend, cpu_seconds, gpus_for
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._files import PathLike
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.foreign import warn_of_lost_gradient
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._progress import Progress, progress_bar
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options, Request
from ekmor_gpu._reduction.parts import reduce_by_parts
from ekmor_gpu._reduction.reporting import assemble
from ekmor_gpu._reduction.routes import choice
from ekmor_gpu._reduction.run import Run
from ekmor_gpu._reduction.running import migrations
from ekmor_gpu._reduction.running.budget import Budget
from ekmor_gpu._reduction.running.checkpoint import Checkpoint
from ekmor_gpu._reduction.running.cluster import cluster_runner
from ekmor_gpu._reduction.running.tasks import LocalRunner, Runner
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.stamps import Terms
from ekmor_gpu._types import Array, Band

_PORT_BY_PORT = (
    "A model of all ports together does not fit in memory, so it was built port by port. It may not be passive."
)


@dataclass(frozen=True)
class Job:
    """One call of `reduce`. `ports` are the numbers of the model's inputs and of its outputs."""

    request: Request
    ports: tuple[Array, Array]
    band: Band
    scheduler: Any = None
    checkpoint: PathLike | None = None
    progress: bool = False


class Driver:
    """It keeps the system's factors from one job to the next. `patterns` may hold the analyses of other values."""

    def __init__(self, system: DescriptorSystem, backend: str, solver: str, patterns: ByPattern | None = None) -> None:
        self.system, self.names, self.patterns = system, (backend, solver), patterns or ByPattern()
        self._seconds, self._factored = cpu_seconds(system.order, len(system.input_names)), list[FactoredSystem]()

    @cached_property
    def partition(self) -> Partition:
        supplies = self.system._supplies
        return Partition(self.system._matrices.in_best_form(), supplies.forcing if supplies else None)

    def factored(self) -> FactoredSystem:
        """The back end is chosen at the first call."""
        if not self._factored:
            chosen = choose_backend(*self.names, self.partition.matrices, self._seconds)
            self._factored.append(FactoredSystem(self.partition, *chosen, self.patterns))
        return self._factored[0]

    def factor_count(self) -> int:
        return sum(factored.factor_count() for factored in self._factored)

    def close(self) -> None:
        self.patterns = ByPattern()
        while self._factored:
            self._factored.pop().close()

    def reduce(self, job: Job) -> ReducedModel:
        """A GPU that was not asked for gives way to the CPU when the work does not fit on it, or fails there."""
        for knob in self.system._knobs:
            warn_of_lost_gradient(knob.tensor)
        try:
            with within_memory():
                return self._reduce(job)
        except EkmorError as error:
            if asks_for_gpu(*self.names) or all(factored.backend.xp is np for factored in self._factored):
                raise
            cause = "the work does not fit on the GPU." if isinstance(error, DeviceMemoryError) else str(error)
        # A device that has failed may fail again in freeing its factors.
        with suppress(EkmorError), guarded():
            self.close()
        backend, notes = choose_backend("cpu", "auto", self.partition.matrices, 0.0)
        self._factored.append(FactoredSystem(self.partition, backend, [*notes, f"The CPU was used: {cause}"]))
        with within_memory():
            return self._reduce(job)

    def _reduce(self, job: Job) -> ReducedModel:
        start, inputs = perf_counter(), job.ports[0]
        request, notes = migrations.as_begun(job.checkpoint, job.request)
        self._seconds = cpu_seconds(self.system.order, len(inputs), request.order_per_port)
        terms = Terms.of(self.system._elements(), request.vary) if request.vary else None
        selections, budget, options = self.fitted(replace(job, request=request), notes)
        checkpoint = job.checkpoint is not None and Checkpoint(job.checkpoint, self.system, inputs, budget.options)
        dense = budget.backend or choose_backend("cpu", "auto", self.partition.matrices, 0.0)[0]
        with (
            progress_bar("reduce", len(inputs), "port", job.progress) as progress,
            self._runner(job, progress) as runner,
        ):
            runner = checkpoint.around(runner) if checkpoint else runner
            run = Run(self.partition, selections, options, budget, runner, dense, progress, terms)
            models, routes = reduce_by_parts(run)
        notes += [*dense.notes, *(checkpoint.notes() if checkpoint else [])]
        return assemble(self.system, job.ports, run, models, routes, start, notes)

    def fitted(self, job: Job, notes: list[str]) -> tuple[list[Selection], Budget, Options]:
        """The parts, and the options in the first mode that fits in memory. A job that cannot fit is refused."""
        partition, modes = self.partition, choice.modes_of(job.request, len(job.ports[0]))
        backend = self.factored().backend if job.scheduler is None else None
        while True:
            asked = job.request.options(len(job.ports[0]), job.band, modes.pop(0), partition.form.passive)
            budget = Budget(partition, asked, backend)
            selections = partition.selections(*job.ports, in_pieces=asked.adapts and asked.joint)
            by_route = {True: list[Selection](), False: list[Selection]()}
            for each in selections:
                by_route[choice.routes_of_part(partition, each, budget)[0] is choice.Route.LOEWNER].append(each)
            try:
                return selections, budget, budget.fitted(with_basis=by_route[False], without=by_route[True])
            except EkmorError as error:
                if isinstance(error, DeviceMemoryError) or not modes:
                    raise
            notes.append(_PORT_BY_PORT)

    @contextmanager
    def _runner(self, job: Job, progress: Progress) -> Iterator[Runner]:
        if job.scheduler is not None:
            wanted = *self.names, self._seconds
            on_worker = partial(_on_worker, self.partition, *wanted)
            with cluster_runner(job.scheduler, on_worker, partial(gpus_for, *wanted)) as runner:
                yield runner
            return
        factored = self.factored()
        factored.watcher = progress.show_model
        try:
            yield LocalRunner(factored)
        finally:
            factored.end_call()


def _on_worker(partition: Partition, backend: str, solver: str, seconds: float) -> FactoredSystem:
    """Dask's threads are the parallelism, so the back end starts none of its own."""
    return FactoredSystem(partition, *choose_backend(backend, solver, partition.matrices, seconds, threads=1))


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        with guarded():
            yield
    except MemoryError as error:
        raise EkmorError(
            "memory ran out during the reduction. Use fewer ports, per-port mode, or a method with fewer factors."
        ) from error


def sharp_poles(system: DescriptorSystem, band: Band) -> Array:
    """The resonances in the band, as far as error control can find them. In rad/s."""
    factored = Driver(system, "cpu", "auto").factored()
    found = [factored.resonances(part, band).poles for part in range(len(factored.partition.parts))]
    return np.concatenate([np.zeros(0, complex), *(poles for poles in found if poles is not None)])
