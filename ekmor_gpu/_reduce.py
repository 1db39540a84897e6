"""From a system to its model: the public way into a reduction."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from ekmor_gpu._backends.choice import asks_for_gpu, check_names
from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._files import PathLike
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.whole import SeparateNets
from ekmor_gpu._reduction.driver import Driver, Job, sharp_poles, within_memory
from ekmor_gpu._reduction.options import SPARSE_IS_PLAIN, Request
from ekmor_gpu._reduction.routes import choice
from ekmor_gpu._reduction.routes.krylov import expanded
from ekmor_gpu._reduction.subspaces.whole_projection import Projected, project
from ekmor_gpu._sparse.model import sparse_model
from ekmor_gpu._system.box import Box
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
        self._driver = Driver(system, backend, solver)

    @property
    def system(self) -> DescriptorSystem:
        return self._driver.system

    def with_values(
        self, values: Mapping[str, float] | None = None, scale: Mapping[str, float] | None = None
    ) -> "PreparedSystem":
        """As `DescriptorSystem.with_values`. The two share the order of the unknowns and the symbolic analysis."""
        changed = copy(self)
        changed._driver = Driver(self.system.with_values(values, scale), *self._driver.names, self._driver.patterns)
        return changed

    @property
    def factorizations(self) -> int:
        """How many factors it holds."""
        return self._driver.factor_count()

    def close(self) -> None:
        self._driver.close()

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
        vary: Mapping[str, tuple[float, float]] | None = None,
    ) -> ReducedModel:
        """As `ekmor_gpu.reduce`. `ports` picks some of the system's inputs, by name or index."""
        request = Request(
            method,
            mode,
            order_per_port,
            tol,
            max_order_per_port,
            aeks_m,
            compress,
            measure,
            couplings_db,
            bool(sparse),
            Box.of(vary),
        )
        job = Job(request, self._chosen(ports), self._band(band), scheduler, checkpoint, progress)
        checked_tol = request.checked_tol() or DEFAULT_TOL
        self._fit_lines(job.band, checked_tol)
        system, names = self.system, self._driver.names
        if ports is not None and system._origin.kept_sources:
            raise EkmorError("a system with its own sources is reduced with all its ports. Choose them in load().")
        nets = SeparateNets(system, job.ports[0])
        routes = choice.routes_of_system(request, nets.count, names in (("auto", "auto"), ("cpu", "auto")))
        if choice.Route.SPARSE in routes:
            if scheduler is not None or checkpoint is not None or asks_for_gpu(*names):
                raise EkmorError(SPARSE_IS_PLAIN)
            return sparse_model(
                system, job.ports[0], lambda: sharp_poles(system, job.band), job.band, checked_tol, progress
            )
        if choice.Route.NETS in routes and (model := nets.model(job.band, checked_tol)):
            return model
        return self._driver.reduce(job)

    def _band(self, given: Band | None) -> Band:
        return self.system.band if given is None else checked_band(given)

    def _fit_lines(self, band: Band, tol: float) -> None:
        """The ladders of transmission lines depend on the band, so their factors serve only while that stays."""
        if (fitted := self.system._up_to(band[1], tol)) is not self.system:
            self.close()
            self._driver = Driver(fitted, *self._driver.names)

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
        request = Request(method, "block", order_per_port or 0, aeks_m=aeks_m, measure="column")
        job = Job(request, self._chosen(ports), self._band(band))
        self._fit_lines(job.band, DEFAULT_TOL)
        with within_memory():
            (selections, _, options), factored = self._driver.fitted(job, []), self._driver.factored()
            shape, xp = (len(job.ports[1]), len(job.ports[0])), factored.backend.xp
            try:
                return project(lambda part: expanded(factored, part, options, part.inputs), selections, shape, xp)
            finally:
                factored.end_call()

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
        has_ports = self._driver.partition.form.passive or names == self.system.output_names
        return inputs, inputs if has_ports else outputs


def prepare(system: DescriptorSystem, *, backend: str = "auto", solver: str = "auto") -> PreparedSystem:
    """Put a system on a back end, to reduce it several times with the same factors."""
    prepared = PreparedSystem(system, backend, solver)
    # A missing GPU is reported now.
    prepared._driver.factored()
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
    vary: Mapping[str, tuple[float, float]] | None = None,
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
    vary: for each name or pattern, the least and the largest factor on its elements. The model then holds for all
        those values, and its `at` gives the model of any.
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
            vary=vary,
        )
