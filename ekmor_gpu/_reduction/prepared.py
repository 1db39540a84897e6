"""The public way into a reduction."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._backends.choice import asks_for_gpu, check_names, choose_backend, cpu_seconds, gpus_for
from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._errors import DeviceMemoryError, EkmorError, suggest
from ekmor_gpu._files import PathLike
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._progress import Progress, progress_bar
from ekmor_gpu._reduction.course import Reduction
from ekmor_gpu._reduction.engine import Engine, worker_engine
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._reduction.plan import make_plan
from ekmor_gpu._reduction.reporting import assemble
from ekmor_gpu._reduction.running.checkpoint import Checkpoint, as_begun
from ekmor_gpu._reduction.running.cluster import cluster_runner
from ekmor_gpu._reduction.running.tasks import LocalRunner, Runner
from ekmor_gpu._reduction.separate_nets import reduce_separate_nets
from ekmor_gpu._reduction.subspaces.whole_projection import Projected, project
from ekmor_gpu._sparse.model import sparse_model
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.frequencies import checked_band
from ekmor_gpu._system.partition import Partition
from ekmor_gpu._types import Array, Band

Ports = Sequence[str | int] | None


class PreparedSystem:
    """A system on a back end. It keeps its factors for further ports, orders and methods.

    Make one with `prepare`. `close`, or the end of a `with` block, frees the factors.
    """

    def __init__(self, system: DescriptorSystem, backend: str = "auto", solver: str = "auto") -> None:
        if not isinstance(system, DescriptorSystem):
            raise EkmorError(f"a DescriptorSystem is needed, not {type(system).__name__}. Read a file with load().")
        check_names(backend, solver)
        self.system, self._names = system, (backend, solver)
        self._given = system
        self._lines_fit: tuple[float, float] | None = None
        self._seconds = cpu_seconds(system.order, len(system.input_names))

    @cached_property
    def _partition(self) -> Partition:
        supplies = self.system._supplies
        return Partition(self.system._matrices.in_best_form(), supplies.forcing if supplies else None)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._partition, *choose_backend(*self._names, self._partition.matrices, self._seconds))

    @property
    def factorizations(self) -> int:
        """How many factors it holds."""
        return self._engine.factor_count() if "_engine" in vars(self) else 0

    def close(self) -> None:
        if engine := vars(self).pop("_engine", None):
            engine.close()

    def __enter__(self) -> "PreparedSystem":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def reduce(
        self,
        method: str = "auto",
        *,
        order_per_port: int | None = None,
        tol: float | None = None,
        band: Band | None = None,
        mode: str = "auto",
        ports: Ports = None,
        max_order_per_port: int | None = None,
        aeks_m: int = 3,
        compress: bool = True,
        scheduler: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool = False,
        measure: str = "auto",
        couplings_db: float | None = None,
        sparse: bool = False,
    ) -> ReducedModel:
        """As `ekmor_gpu.reduce`. `ports` picks some of the system's inputs, by name or index."""
        request = Request(
            method, mode, order_per_port, tol, max_order_per_port, aeks_m, compress, measure, couplings_db
        )
        chosen, band = self._chosen(ports), self.system.band if band is None else checked_band(band)
        options = request.options(1, band)
        self._fit_lines(band, options.tol)
        self._seconds = cpu_seconds(self.system.order, len(chosen[0]), options.fixed_steps)
        if ports is not None and self.system._kept_sources:
            raise EkmorError("a system with its own sources is reduced with all its ports. Choose them in load().")
        if sparse:
            is_plain = scheduler is checkpoint is None and not asks_for_gpu(*self._names)
            if not is_plain or not replace(request, measure="auto").is_default_route or measure == "loaded":
                raise EkmorError(
                    "a sparse model takes only a tolerance and a band, and runs on the CPU. Leave the rest out."
                )
            tol = replace(request, measure="column").options(1, band).tol
            assert tol is not None
            return sparse_model(self.system, chosen[0], lambda: sharp_poles(self.system, band), band, tol, progress)
        is_plain = ports is scheduler is checkpoint is None and self._names in (("auto", "auto"), ("cpu", "auto"))
        if is_plain and request.is_default_route and self._partition.form.passive:
            model = reduce_separate_nets(self.system, self._partition.matrices, options)
            if model:
                return model
        return self._on_gpu_or_cpu(lambda: self._reduce(request, chosen, band, scheduler, checkpoint, progress))

    def _fit_lines(self, band: Band, tol: float | None) -> None:
        """The ladders of transmission lines depend on the band, so their factors serve only while that stays."""
        wanted = band[1], tol or DEFAULT_TOL
        if self._given._stamped_up_to and wanted != self._lines_fit:
            self.close()
            vars(self).pop("_partition", None)
            self.system, self._lines_fit = self._given._up_to(*wanted), wanted

    def _reduce(
        self, request: Request, ports: tuple[Array, Array], band: Band, scheduler: Any, folder: Any, shown: bool
    ) -> ReducedModel:
        start, partition = perf_counter(), self._partition
        request = request if folder is None else as_begun(folder, request)
        backend = self._engine.backend if scheduler is None else None
        plan = make_plan(partition, ports, request, band, backend)
        checkpoint = None if folder is None else Checkpoint(folder, self.system, ports[0], plan.asked)
        with (
            progress_bar("reduce", len(ports[0]), "port", shown) as progress,
            self._runner(scheduler, progress) as runner,
        ):
            dense = backend or choose_backend("cpu", "auto", partition.matrices, 0.0)[0]
            reduction = Reduction(partition, plan, checkpoint.around(runner) if checkpoint else runner, dense, progress)
            reduction.run()
        return assemble(self.system, ports, reduction, start, checkpoint.notes() if checkpoint else [])

    @contextmanager
    def _runner(self, scheduler: Any, progress: Progress) -> Iterator[Runner]:
        if scheduler is not None:
            choice = *self._names, self._seconds
            make_engine = partial(worker_engine, self._partition, *choice)
            with cluster_runner(scheduler, make_engine, partial(gpus_for, *choice)) as runner:
                yield runner
            return
        engine = self._engine
        engine.watcher = progress.show_model
        try:
            yield LocalRunner(engine)
        finally:
            engine.end_call()

    def _on_gpu_or_cpu(self, work: Callable[[], ReducedModel]) -> ReducedModel:
        """A GPU that was not asked for gives way to the CPU when the work does not fit on it, or fails there."""
        try:
            with _within_memory():
                return work()
        except EkmorError as error:
            if asks_for_gpu(*self._names) or "_engine" not in vars(self) or self._engine.backend.xp is np:
                raise
            cause = "the work does not fit on the GPU." if isinstance(error, DeviceMemoryError) else str(error)
        # A device that has failed may fail again in freeing its factors.
        with suppress(EkmorError), guarded():
            self.close()
        backend, notes = choose_backend("cpu", "auto", self._partition.matrices, 0.0)
        self._engine = Engine(self._partition, backend, [*notes, f"The CPU was used: {cause}"])
        with _within_memory():
            return work()

    def project(
        self,
        method: str = "eks",
        *,
        order_per_port: int,
        band: Band | None = None,
        ports: Ports = None,
        aeks_m: int = 3,
    ) -> Projected:
        """A block-mode projection whose arrays stay with the back end: E, A, B, L, D and the basis V."""
        inputs, outputs = self._chosen(ports)
        band = self.system.band if band is None else checked_band(band)
        self._fit_lines(band, None)
        request = Request(method, "block", order_per_port or 0, aeks_m=aeks_m, measure="column")
        with _within_memory():
            engine, shape = self._engine, (len(outputs), len(inputs))
            plan = make_plan(self._partition, (inputs, outputs), request, band, engine.backend)
            try:
                return project(
                    lambda part: engine.expanded(part, plan.options, part.inputs),
                    plan.with_basis,
                    shape,
                    engine.backend.xp,
                )
            finally:
                engine.end_call()

    def _chosen(self, ports: Ports) -> tuple[Array, Array]:
        names, outputs = self.system.input_names, np.arange(len(self.system.output_names))
        if ports is None:
            return np.arange(len(names)), outputs
        index: dict[Any, int] = {name: at for at, name in enumerate(names)} | {at: at for at in range(len(names))}
        ports = list(ports) if np.iterable(ports) and not isinstance(ports, str) else [ports]
        for port in ports:
            if port not in index:
                raise EkmorError(f"the system has no port {port!r}.{suggest(str(port), names)}")
        inputs = np.array([index[port] for port in ports], int)
        if not len(inputs) or len(np.unique(inputs)) < len(inputs):
            raise EkmorError("ports must name at least one port, and none twice.")
        return inputs, inputs if self._has_ports else outputs

    @property
    def _has_ports(self) -> bool:
        system = self.system
        return self._partition.form.passive or system.input_names == system.output_names


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        with guarded():
            yield
    except MemoryError as error:
        raise EkmorError(
            "memory ran out during the reduction. Use fewer ports, per-port mode, or a method with fewer factors."
        ) from error


def sharp_poles(system: DescriptorSystem, band: Band) -> Array:
    """The resonances in the band, as far as error control can find them. In rad/s."""
    with PreparedSystem(system, "cpu") as prepared:
        found = [prepared._engine.resonances(part, band).poles for part in range(len(prepared._partition.parts))]
    return np.concatenate([np.zeros(0, complex), *(poles for poles in found if poles is not None)])


def prepare(system: DescriptorSystem, *, backend: str = "auto", solver: str = "auto") -> PreparedSystem:
    """Put a system on a back end, to reduce it several times with the same factors."""
    prepared = PreparedSystem(system, backend, solver)
    prepared._engine  # noqa: B018 (a missing GPU is reported now)
    return prepared


def reduce(
    system: DescriptorSystem,
    method: str = "auto",
    *,
    order_per_port: int | None = None,
    tol: float | None = None,
    band: Band | None = None,
    mode: str = "auto",
    backend: str = "auto",
    solver: str = "auto",
    max_order_per_port: int | None = None,
    aeks_m: int = 3,
    compress: bool = True,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    measure: str = "auto",
    couplings_db: float | None = None,
    sparse: bool = False,
) -> ReducedModel:
    """Reduce a system by moment matching.

    method: "auto" (points chosen for the tolerance; with an order, EKS), "mm", "eks", "aeks" (`aeks_m` cheap
        steps for each dear one) or "rational".
    order_per_port, tol: states a port, or the relative error to reach over the band. Default: tol=1e-2.
    band: (low, high) in Hz. Default: the system's.
    mode: "block" (passive), "per-port" (for many ports), or "auto": block if that fits in memory, and for
        a named method or an order, up to 64 inputs.
    backend: "cuda", "cpu", "scipy", or "auto": a GPU that passes its self-test, else the CPU.
    solver: for the CPU, "ldl" or "superlu"; for CUDA, "cudss", "cusolver", "cusolver-chol" or "cusolver-qr".
    max_order_per_port: where a tolerance gives up; `report.converged` is then False.
    compress: with a tolerance in block mode, keep only the states that it needs.
    scheduler: a Dask client or address, or "local" to start a cluster.
    checkpoint: a folder that keeps finished work, from which the same call resumes.
    progress: show progress bars on standard error.
    measure: what `tol` bounds. "loaded" is the error under any passive load, "column" the error with ideal sources
        at the ports, and "auto" the first wherever the system is in passive form and the mode is block.
    couplings_db: tighten the tolerance so that couplings down to this level, such as -60, hold within 1 dB.
    sparse: fit a sparse network of positive R, L and C to a grid, which a simulator runs far faster.
    """
    with PreparedSystem(system, backend, solver) as prepared:
        return prepared.reduce(
            method,
            order_per_port=order_per_port,
            tol=tol,
            band=band,
            mode=mode,
            max_order_per_port=max_order_per_port,
            aeks_m=aeks_m,
            compress=compress,
            scheduler=scheduler,
            checkpoint=checkpoint,
            progress=progress,
            measure=measure,
            couplings_db=couplings_db,
            sparse=sparse,
        )
