"""A system on one back end, with its factors. Its methods that give an Outcome are the tasks of a reduction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log10

import numpy as np

from ekmor_gpu._backends.choice import choose_backend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._notes import RoutineNote
from ekmor_gpu._reduction.accuracy.full_order import FullOrderModel, is_measured
from ekmor_gpu._reduction.accuracy.peak_rounding import PeakRounding
from ekmor_gpu._reduction.accuracy.resonances import Resonances, find_resonances
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import FactoredPart, GroupModel, models_of, outcome_of
from ekmor_gpu._reduction.running.budget import held_panels, spare_factors
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.auto import auto
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.methods import named_schedule, with_reading
from ekmor_gpu._reduction.subspaces.mm import mm
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.schedule import Schedule
from ekmor_gpu._reduction.subspaces.terminal_response import TerminalResponse
from ekmor_gpu._system.exact import defined_at
from ekmor_gpu._system.layout import Layout, lay_out
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.port_basis import PortBasis, common_mode_drives, port_basis
from ekmor_gpu._system.simulator_cost import network_cost
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Band

# The basis of a tolerance is first given room for so many steps.
_FIRST_STEPS = 8
# Fewer columns than this take as long as this many, as they share the processor's vector lanes.
_LEAST_COLUMNS = 8


@dataclass(frozen=True)
class _Driven:
    """A pencil, and which of its inputs and outputs stand for the chosen ports. `basis` mixes those, if it is given."""

    pencil: Pencil
    inputs: Array
    outputs: Array
    basis: PortBasis | None


class Engine:
    """A system on one back end. Inputs and outputs are numbered within their part, and any thread may run any task."""

    def __init__(self, partition: Partition, backend: Backend, notes: Sequence[str] = ()) -> None:
        self.partition, self.backend, self._notes = partition, backend, list(notes)
        self.watcher: Callable[[int, float], None] = lambda order, error: None
        self._layouts, self._factors, self._derived, self._of_this_call = Once(), Once(), Once(), Once()

    def layout(self, part: int) -> Layout:
        partition, ordering = self.partition, self.backend.ordering
        return self._layouts.get(part, lambda: lay_out(partition.matrices_of(part), partition.part(part), ordering))

    def factors(self, part: int) -> Factors:
        return self._factors.get(part, lambda: Factors(self.layout(part).matrices, self.backend))

    def pencil(self, part: int, eliminate: bool = True) -> Pencil:
        return self._derived.get((part, eliminate), lambda: Pencil(self.layout(part), self.factors(part), eliminate))

    def factor_count(self) -> int:
        return sum(len(factors.held()) for factors in list(self._factors.values.values()))

    def end_call(self) -> None:
        """Frees all but the factors."""
        self._of_this_call = Once()
        self.backend.trim()

    def close(self) -> None:
        self._layouts, self._factors, self._derived = Once(), Once(), Once()
        self.end_call()

    def factor(self, selection: Selection, options: Options, with_basis: bool = True) -> Outcome:
        """Orders and factors a part, and says what that has shown."""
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
        return FactoredPart(
            backend=self.backend.name,
            solvers=[factor.solver for factor in held],
            points=points,
            dc_outputs=dc_outputs,
            notes=[*self._notes, *notes, *(note for factor in held for note in factor.notes)],
            resonances=found.how,
            poles=found.poles,
            peak_rounding=found.peak_rounding,
            common_mode_drives=[] if with_basis else self._common_mode_drives(selection, options).tolist(),
            simulator_cost=self._simulator_cost(part),
            has_bare_ports=pencil.layout.has_bare_ports(selection.inputs),
        ).outcome()

    def reduce(self, selection: Selection, options: Options, inputs: Array) -> Outcome:
        """Reduces these inputs to a fixed order."""

        def projected(some: Array) -> list[GroupModel]:
            arnoldi, outputs = self.expanded(selection, options, some), self._driven(selection, options).outputs
            extraction = Extraction(arnoldi, outputs, options.joint and self.partition.form.passive)
            blocks = map(extraction.block, range(1 if options.joint else len(some)))
            models = [GroupModel(block.on_host(), congruent, arnoldi.steps) for block, congruent in blocks]
            return self._at_the_ports(models, selection, options)

        return self._by_panels(projected, selection, options, inputs)

    def grow(self, selection: Selection, options: Options, inputs: Array, earlier: Outcome | None = None) -> Outcome:
        """Reduces these inputs to a tolerance. `earlier` has models of them that no exact solve has confirmed yet."""

        def grown(some: Array) -> list[GroupModel]:
            # The schedule refuses a singular system by name, whichever task meets it first.
            opening = self._schedule(selection, options)[0].opening
            some, full = self._own_inputs(selection, options, some), self._full_order_model(selection, options)
            models = full.reduced(lambda: self._arnoldi(selection, options, some), some, len(opening))
            return self._at_the_ports(models, selection, options)

        if earlier:
            full, suspects = self._full_order_model(selection, options), [facts["suspects"] for facts in earlier.facts]
            confirmed = list(filter(None, map(full.confirmed, models_of(earlier), suspects)))
            if len(confirmed) == len(suspects):
                return outcome_of(confirmed)
        return self._by_panels(grown, selection, options, inputs)

    def sample(self, selection: Selection, through_inductors: bool, basis: PortBasis | None, s: complex) -> Outcome:
        """Gives the response of the ports and the inductors at one point."""
        return self.samples(selection, through_inductors, basis, [s])[0]

    def samples(
        self, selection: Selection, through_inductors: bool, basis: PortBasis | None, points: list[complex]
    ) -> list[Outcome]:
        """The same at several points, which a device takes as one batch."""

        def terminal_response() -> TerminalResponse:
            terminals, T = self.partition.terminals(selection, through_inductors), self.layout(selection.part).embedding
            assert terminals
            B, outputs = T.T @ terminals.B, terminals.outputs @ T
            if basis:
                B, outputs = B @ basis.widened(B.shape[1]), basis.widened(outputs.shape[0]).T @ outputs
            E = self.layout(selection.part).matrices.E
            return TerminalResponse(self.factors(selection.part), E, B, outputs, len(selection.inputs))

        response = self._of_this_call.get((*_key(selection), through_inductors), terminal_response)
        return [Outcome(response=found) for found in response.at(points)]

    def expanded(self, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
        """The basis of these inputs at a fixed order."""
        arnoldi = self._arnoldi(selection, options, self._own_inputs(selection, options, inputs))
        steps = min(options.steps, arnoldi.schedule.useful_steps(arnoldi.pencil.states))
        if not options.joint:
            arnoldi.schedule = arnoldi.schedule.infinity_first(steps)
        arnoldi.extend(steps)
        return arnoldi

    def resonances(self, part: int, band: Band) -> Resonances:
        layout, factors, form = self.layout(part), self.factors(part), self.partition.form
        return self._derived.get((part, band), lambda: find_resonances(layout, factors, band, form))

    def _points(self, selection: Selection, options: Options, with_basis: bool) -> tuple[list[float], list[str]]:
        """The finite expansion points, and notes on them."""
        if self._is_static(selection.part):
            return [0.0], ["Nothing stores energy, so the response is a constant."]
        if with_basis:
            schedule, notes = self._schedule(selection, options)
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

    def _driven(self, selection: Selection, options: Options) -> _Driven:
        def driven() -> _Driven:
            layout, basis = self.layout(selection.part), port_basis(self._common_mode_drives(selection, options))
            if basis is None:
                return _Driven(self.pencil(selection.part), selection.inputs, selection.outputs, None)
            mixed = layout.driven_by(*basis.applied(layout.matrices, selection.inputs))
            ports = np.arange(len(selection.inputs))
            return _Driven(Pencil(mixed, self.factors(selection.part)), ports, ports, basis)

        return self._of_this_call.get((*_key(selection), "driven", options.mixes_ports), driven)

    def _own_inputs(self, selection: Selection, options: Options, inputs: Array) -> Array:
        driven = self._driven(selection, options)
        return driven.inputs if driven.basis else inputs

    def _at_the_ports(self, models: list[GroupModel], selection: Selection, options: Options) -> list[GroupModel]:
        basis = self._driven(selection, options).basis
        if basis is None:
            return models
        block = replace(models[0].block.mixed(basis.inverse), inputs=selection.inputs, outputs=selection.outputs)
        return [replace(models[0], block=block)]

    def _arnoldi(self, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
        pencil = self._driven(selection, options).pencil
        capacity = min(options.steps, pencil.states + 2, _FIRST_STEPS if options.tol else options.steps)
        return Arnoldi(pencil, self._schedule(selection, options)[0], inputs, options.joint, capacity)

    def _schedule(self, selection: Selection, options: Options) -> tuple[Schedule, list[str]]:
        pencil, ports = self._driven(selection, options).pencil, len(selection.inputs)
        (storing, static), size = self.partition.matrices.entries, pencil.layout.matrices.size

        def choose() -> tuple[Schedule, list[str]]:
            if not pencil.states:
                return Schedule((), (0.0,), 0.0, 0, 1), []
            ends = EndPoints(pencil, options.band, options.joint, options.steps)
            if not options.adapts:
                schedule = named_schedule(options.method, ends, options.steps, options.aeks_m, storing <= static)
            elif options.joint and is_measured(size, ports):
                # The misses choose the points, and the two ends step in when those add nothing.
                schedule = ends.schedule(cycle=(ends.high, ends.low), stride=2)
            else:
                most_points = spare_factors(size, max(pencil.layout.matrices.entries))
                schedule = auto(ends, -log10(options.tol or 1), max(ports, _LEAST_COLUMNS), most_points)
            return with_reading(schedule, ends, self.partition.form, options.joint), ends.notes(schedule)

        return self._derived.get((selection.part, options, ports, pencil.seeds), choose)

    def _full_order_model(self, selection: Selection, options: Options) -> FullOrderModel:
        def full_order_model() -> FullOrderModel:
            driven, found = self._driven(selection, options), self.resonances(selection.part, options.band)
            tolerance = Tolerance(options, self.partition.form, found.peak_rounding, driven.basis, self.watcher)
            ports = driven.inputs, driven.outputs
            return FullOrderModel(driven.pencil.layout.matrices, driven.pencil.factors, ports, found.poles, tolerance)

        return self._of_this_call.get((*_key(selection), options), full_order_model)

    def _is_static(self, part: int) -> bool:
        return not self.layout(part).matrices.entries[0] and self.pencil(part, eliminate=False).expands_at(0.0)

    def _by_panels(
        self, work: Callable[[Array], list[GroupModel]], selection: Selection, options: Options, inputs: Array
    ) -> Outcome:
        """Gives one model in block mode, and else one an input. Panels get narrower when memory runs out."""
        if self._is_static(selection.part):
            return outcome_of(self._constant(selection, inputs, options.joint))
        pencil, found, done = self.pencil(selection.part), list[GroupModel](), 0
        panels = held_panels(options, pencil.eliminates)
        width = len(inputs) if options.joint else self.backend.panel_width(pencil.layout.matrices.size, panels)
        while done < len(inputs):
            try:
                found, done = found + work(inputs[done : done + width]), done + width
                continue
            except MemoryError:
                width = len(inputs[done : done + width]) // 2
            if options.joint or not width:
                remedy = "Use per-port mode, or fewer ports" if options.joint else "Ask for a lower order"
                error = EkmorError if self.backend.xp is np else DeviceMemoryError
                raise error(f"the basis does not fit in the memory of the {self.backend.name} back end. {remedy}.")
            self.backend.trim()
        return outcome_of(found)

    def _constant(self, selection: Selection, inputs: Array, joint: bool) -> list[GroupModel]:
        """The response of a part without capacitors or inductors is the constant D + L (-A)^-1 B."""
        matrices, outputs = self.layout(selection.part).matrices, selection.outputs
        transfer = self.factors(selection.part).shifts.transfer_function(matrices.B[:, inputs], matrices.L[outputs])
        D = to_host(defined_at(transfer, 0.0))
        if abs(direct := matrices.D[outputs][:, inputs]).sum():
            D = D + dense(direct)
        groups = [slice(None)] if joint else [slice(at, at + 1) for at in range(len(inputs))]
        none, B, L = np.zeros((0, 0)), np.zeros((0, len(inputs))), np.zeros((len(outputs), 0))
        blocks = [Block(none, none, B[:, own], L, D[:, own], inputs[own], outputs) for own in groups]
        return [GroupModel(block, True, 0) for block in blocks]

    def _dc_outputs(self, pencil: Pencil, part: int) -> list[float] | None:
        if self.partition.forcing is None:
            return None
        forcing, matrices = pencil.layout.embedding.T @ self.partition.forcing, pencil.layout.matrices
        if pencil.expands_at(0.0):
            return pencil.steady_outputs(forcing).tolist()
        return (matrices.L @ steady_state(matrices.A, forcing)).tolist()


def worker_engine(partition: Partition, backend: str, solver: str, seconds: float) -> Engine:
    """Dask's threads are the parallelism, so the back end starts none of its own."""
    return Engine(partition, *choose_backend(backend, solver, partition.matrices, seconds, threads=1))


def _key(selection: Selection) -> tuple[int, bytes, bytes]:
    return selection.part, selection.inputs.tobytes(), selection.outputs.tobytes()
