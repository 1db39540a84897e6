"""A system on one back end, with the orders and the factors of its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log10

import numpy as np

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._notes import RoutineNote
from ekmor_gpu._reduction.accuracy.full_order import FullOrderModel, is_measured
from ekmor_gpu._reduction.accuracy.peak_rounding import PeakRounding
from ekmor_gpu._reduction.accuracy.resonances import Resonances, find_resonances
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import FactoredPart, GroupModel
from ekmor_gpu._reduction.running.budget import spare_factors
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._reduction.subspaces.auto import auto
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.methods import named_schedule, with_reading
from ekmor_gpu._reduction.subspaces.mm import mm
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.schedule import Schedule
from ekmor_gpu._system.layout import Layout, lay_out
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.port_basis import PortBasis, common_mode_drives, port_basis
from ekmor_gpu._system.simulator_cost import network_cost
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Band

# Fewer columns than this take as long as this many, as they share the processor's vector lanes.
_LEAST_COLUMNS = 8


@dataclass(frozen=True)
class Driven:
    """A pencil, and which of its inputs and outputs stand for the chosen ports. `basis` mixes those, if it is given."""

    pencil: Pencil
    inputs: Array
    outputs: Array
    basis: PortBasis | None

    def own(self, inputs: Array) -> Array:
        """The pencil's inputs that stand for these of the part."""
        return self.inputs if self.basis else inputs

    def at_the_ports(self, model: GroupModel, selection: Selection) -> GroupModel:
        if self.basis is None:
            return model
        block = replace(model.block.mixed(self.basis.inverse), inputs=selection.inputs, outputs=selection.outputs)
        return replace(model, block=block)


class FactoredSystem:
    """The tasks of a reduction work on it, from any thread. Inputs and outputs are numbered within their part."""

    def __init__(
        self, partition: Partition, backend: Backend, notes: Sequence[str] = (), patterns: ByPattern | None = None
    ) -> None:
        self.partition, self.backend, self.notes = partition, backend, list(notes)
        self.watcher: Callable[[int, float], None] = lambda order, error: None
        self.patterns = patterns or ByPattern()
        self._layouts, self._factors, self._derived, self.of_this_call = Once(), Once(), Once(), Once()

    def layout(self, part: int) -> Layout:
        partition, order = self.partition, (self.backend.ordering, self.patterns)
        return self._layouts.get(part, lambda: lay_out(partition.matrices_of(part), partition.part(part), *order))

    def factors(self, part: int) -> Factors:
        return self._factors.get(part, lambda: Factors(self.layout(part).matrices, self.backend, self.patterns))

    def pencil(self, part: int, eliminate: bool = True) -> Pencil:
        return self._derived.get((part, eliminate), lambda: Pencil(self.layout(part), self.factors(part), eliminate))

    def factor_count(self) -> int:
        return sum(len(factors.held()) for factors in list(self._factors.values.values()))

    def end_call(self) -> None:
        """Frees all but the factors."""
        self.of_this_call = Once()
        self.backend.trim()

    def close(self) -> None:
        self._layouts, self._factors, self._derived, self.patterns = Once(), Once(), Once(), ByPattern()
        self.end_call()

    def factor(self, selection: Selection, options: Options, with_basis: bool, keeps: bool = True) -> Outcome:
        """Orders and factors a part, and says what that has shown. Unless it `keeps` the factors, they are freed."""
        part, pencil = selection.part, self.pencil(selection.part, eliminate=with_basis)
        points, notes = self._points(selection, options, with_basis)
        if pencil.layout.islands:
            notes.append(RoutineNote("Capacitors without a capacitive path to ground were rewritten as differences."))
        if pencil.eliminates and pencil.states:
            notes.append(RoutineNote("E is singular: the algebraic unknowns were eliminated, in sparse form."))
        dc_outputs = self._dc_outputs(pencil, part)
        found = self.resonances(part, options.band) if options.tol else Resonances(None, "", PeakRounding())
        notes += found.peak_rounding.notes(options.tol or 1)
        held = pencil.factors.held()
        if not keeps:
            pencil.factors.drop()
        return FactoredPart(
            backend=self.backend.name,
            solvers=[factor.solver for factor in held],
            points=points,
            dc_outputs=dc_outputs,
            notes=[*self.notes, *self.backend.notes, *notes, *(note for factor in held for note in factor.notes)],
            resonances=found.how,
            poles=found.poles,
            peak_rounding=found.peak_rounding,
            common_mode_drives=[] if with_basis else self._common_mode_drives(selection, options).tolist(),
            simulator_cost=self._simulator_cost(part),
            has_bare_ports=pencil.layout.has_bare_ports(selection.inputs),
        ).outcome()

    def resonances(self, part: int, band: Band) -> Resonances:
        layout, factors, form = self.layout(part), self.factors(part), self.partition.form
        return self._derived.get((part, band), lambda: find_resonances(layout, factors, band, form))

    def _points(self, selection: Selection, options: Options, with_basis: bool) -> tuple[list[float], list[str]]:
        """The finite expansion points, and notes on them."""
        if self.is_static(selection.part):
            return [0.0], ["Nothing stores energy, so the response is a constant."]
        if with_basis:
            schedule, notes = self.schedule(selection, options)
            return schedule.finite_points(options.steps), list(notes)
        # Only a point far below the band keeps a floating net's pole at zero as closely as a load would show.
        ends = EndPoints(self.pencil(selection.part, eliminate=False), options.band, at_band_start=options.mixes_ports)
        return [ends.low], ends.notes(mm(ends))

    def _simulator_cost(self, part: int) -> float | None:
        matrices = self.layout(part).matrices
        if matrices.is_dense or self.backend.ordering == "none":
            return None
        return self._derived.get((part, "cost"), lambda: network_cost(matrices.E, matrices.A, is_ordered=True))

    def _common_mode_drives(self, selection: Selection, options: Options) -> Array:
        if not options.mixes_ports:
            return np.zeros((0, len(selection.inputs)))
        return common_mode_drives(self.layout(selection.part), selection.inputs)

    def driven(self, selection: Selection, options: Options) -> Driven:
        def driven() -> Driven:
            layout, basis = self.layout(selection.part), port_basis(self._common_mode_drives(selection, options))
            if basis is None:
                return Driven(self.pencil(selection.part), selection.inputs, selection.outputs, None)
            mixed = layout.driven_by(*basis.applied(layout.matrices, selection.inputs))
            ports = np.arange(len(selection.inputs))
            return Driven(Pencil(mixed, self.factors(selection.part)), ports, ports, basis)

        return self.of_this_call.get((selection.key, "driven", options.mixes_ports), driven)

    def schedule(self, selection: Selection, options: Options) -> tuple[Schedule, list[str]]:
        pencil, ports = self.driven(selection, options).pencil, len(selection.inputs)
        (storing, static), size = self.partition.matrices.entries, pencil.layout.matrices.size

        def choose() -> tuple[Schedule, list[str]]:
            if not pencil.states:
                return Schedule((), (0.0,), 0.0, 0, 1), []
            ends = EndPoints(pencil, options.band, options.joint, options.steps)
            if not options.adapts:
                schedule = named_schedule(options.method, ends, options.steps, options.aeks_m, storing <= static)
            elif options.joint and is_measured(size, ports, joint=True):
                # The misses choose the points, and the two ends step in when those add nothing.
                schedule = ends.schedule(cycle=(ends.high, ends.low), stride=2)
            else:
                most_points = spare_factors(size, max(pencil.layout.matrices.entries))
                schedule = auto(ends, -log10(options.tol or 1), max(ports, _LEAST_COLUMNS), most_points)
            return with_reading(schedule, ends, self.partition.form, options.joint), ends.notes(schedule)

        return self._derived.get((selection.part, options, ports, pencil.seeds), choose)

    def full_order_model(self, selection: Selection, options: Options) -> FullOrderModel:
        def full_order_model() -> FullOrderModel:
            driven, found = self.driven(selection, options), self.resonances(selection.part, options.band)
            tolerance = Tolerance(options, self.partition.form, found.peak_rounding, driven.basis, self.watcher)
            ports = driven.inputs, driven.outputs
            return FullOrderModel(driven.pencil.layout.matrices, driven.pencil.factors, ports, found.poles, tolerance)

        return self.of_this_call.get((selection.key, options), full_order_model)

    def is_static(self, part: int) -> bool:
        return not self.layout(part).matrices.entries[0] and self.pencil(part, eliminate=False).expands_at(0.0)

    def _dc_outputs(self, pencil: Pencil, part: int) -> list[float] | None:
        if self.partition.forcing is None:
            return None
        forcing, matrices = pencil.layout.embedding.T @ self.partition.forcing, pencil.layout.matrices
        if pencil.expands_at(0.0):
            return pencil.steady_outputs(forcing).tolist()
        return (matrices.L @ steady_state(matrices.A, forcing)).tolist()
