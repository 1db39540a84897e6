"""The public way into a reduction."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._files import PathLike
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.report import Report
from ekmor_gpu._reduction import verdict
from ekmor_gpu._reduction.backend_choice import check_names, choose_backend
from ekmor_gpu._reduction.budget import fit_in_memory
from ekmor_gpu._reduction.campaign import Campaign
from ekmor_gpu._reduction.checkpoint import Checkpoint
from ekmor_gpu._reduction.cluster import cluster_runner
from ekmor_gpu._reduction.engine import Engine
from ekmor_gpu._reduction.partition import Partition
from ekmor_gpu._reduction.pipeline import Projected, project
from ekmor_gpu._reduction.recipe import Recipe, make_recipe
from ekmor_gpu._reduction.tasks import LocalRunner, Runner
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.frequencies import checked_band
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

    @cached_property
    def _partition(self) -> Partition:
        supplies = self.system._supplies
        return Partition(self.system._matrices.in_best_form(), supplies.forcing if supplies else None)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._partition, *choose_backend(*self._names, self._partition.matrices))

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
        method: str = "eks",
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
    ) -> ReducedModel:
        """As `ekmor_gpu.reduce`. `ports` picks some of the system's inputs, by name or index."""
        start = perf_counter()
        inputs, outputs = self._chosen(ports)
        band = self.system.band if band is None else checked_band(band)
        asked = make_recipe(len(inputs), method, mode, band, order_per_port, tol, max_order_per_port, aeks_m, compress)
        shares = self._partition.shares(inputs, outputs)
        with self._within_memory(), ExitStack() as stack:
            backend = self._engine.backend if scheduler is None else None
            recipe = fit_in_memory(self._partition, shares, asked, backend)
            saved = None if checkpoint is None else Checkpoint(checkpoint, self.system, inputs, asked)
            runner: Runner
            if backend is None:
                runner = stack.enter_context(cluster_runner(scheduler, self._partition, *self._names))
            else:
                runner = LocalRunner(self._engine)
                stack.callback(backend.trim)
            campaign = Campaign(self._partition, shares, recipe, saved.around(runner) if saved else runner, progress)
            campaign.run()
        notes = saved.notes() if saved else []
        if recipe.steps < asked.steps and any(
            group.error > (recipe.tol or 0) for gs in campaign.groups for group in gs
        ):
            notes.append(f"Memory allowed only {recipe.steps} states a port.")
        return self._model(campaign, recipe, inputs, outputs, notes, start)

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
        recipe = make_recipe(len(inputs), method, "block", band, order_per_port or 0, None, None, aeks_m, False)
        shares = self._partition.shares(inputs, outputs)
        with self._within_memory():
            fit_in_memory(self._partition, shares, recipe, self._engine.backend)
            return project(self._engine, recipe, shares, (len(outputs), len(inputs)))

    @contextmanager
    def _within_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            raise EkmorError(
                "memory ran out during the reduction. Use fewer ports, per-port mode, or a method with fewer factors."
            ) from error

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

    def _model(
        self, campaign: Campaign, recipe: Recipe, inputs: Array, outputs: Array, notes: list[str], start: float
    ) -> ReducedModel:
        system, facts, blocks = self.system, campaign.facts, verdict.model_blocks(campaign)
        groups = [group for groups in campaign.groups for group in groups]
        notes = [*system.notes, *(note for found in facts for note in found.notes), *notes]
        order = sum(block.order for block in blocks)
        if recipe.tol is None and 0 < order < recipe.steps * len(inputs):
            notes.append(
                f"The Krylov space ran out: {order:,} of the {recipe.steps * len(inputs):,} states are enough."
            )
        with campaign.timed("check"):
            square = self._has_ports or len(inputs) == len(outputs)
            found = verdict.accuracy(groups, recipe, notes)
            found |= verdict.safety(blocks, groups, self._partition.form, square, recipe, notes)
        report = Report(
            method=recipe.method,
            mode="block" if recipe.joint else "per-port",
            backend=", ".join(verdict.unique(part.backend for part in facts)),
            solver=", ".join(verdict.unique(solver for part in facts for solver in part.solvers)),
            full_order=system.order,
            order=order,
            band=recipe.band,
            points=tuple(sorted({point for part in facts for point in part.points})),
            times=campaign.times | {"total": perf_counter() - start},
            notes=verdict.unique(notes),
            **found,
        )
        dc = verdict.dc_outputs(campaign, system._supplies.offset[outputs]) if system._supplies else None
        drives = system.drives and [system.drives[at] for at in inputs]
        input_names, output_names = (
            [system.input_names[at] for at in inputs],
            [system.output_names[at] for at in outputs],
        )
        model = ReducedModel(blocks, input_names, output_names, drives, dc, report)
        model._load_options = system._load_options
        return model


def prepare(system: DescriptorSystem, *, backend: str = "auto", solver: str = "auto") -> PreparedSystem:
    """Put a system on a back end, to reduce it several times with the same factors."""
    prepared = PreparedSystem(system, backend, solver)
    prepared._engine  # noqa: B018 (a missing GPU is reported now)
    return prepared


def reduce(
    system: DescriptorSystem,
    method: str = "eks",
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
) -> ReducedModel:
    """Reduce a system by moment matching.

    method: "mm", "eks", "aeks" (`aeks_m` cheap steps for each dear one) or "rational".
    order_per_port, tol: states a port, or the relative error to reach over the band. Default: tol=1e-2.
    band: (low, high) in Hz. Default: the system's.
    mode: "block" (passive), "per-port" (for many ports), or "auto": block up to 64 inputs.
    backend: "cuda", "cpu", "scipy", or "auto": a GPU that passes its self-test, else the CPU.
    solver: for the CPU, "ldl" or "superlu"; for CUDA, "cudss", "cusolver", "cusolver-chol" or "cusolver-qr".
    max_order_per_port: where a tolerance gives up; `report.converged` is then False.
    compress: with a tolerance in block mode, keep only the states that it needs.
    scheduler: a Dask client or address, or "local" to start a cluster.
    checkpoint: a folder that keeps finished work, from which the same call resumes.
    progress: show progress bars on standard error.
    """
    options = {name: value for name, value in locals().items() if name not in ("system", "backend", "solver")}
    with PreparedSystem(system, backend, solver) as prepared:
        return prepared.reduce(**options)
