"""A system on one back end, with its factors. Its methods that give an Outcome are the tasks of a reduction."""

from collections.abc import Callable, Sequence
from math import log10
from typing import Any

import numpy as np

from ekmor_gpu._backends.choice import choose_backend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.accuracy.control import Control
from ekmor_gpu._reduction.accuracy.goal import Reduced, goal_of
from ekmor_gpu._reduction.accuracy.original import is_measured
from ekmor_gpu._reduction.accuracy.resonances import Resonances, find_resonances
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.running.budget import held_panels, spare_factors
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.auto import auto
from ekmor_gpu._reduction.subspaces.ends import Ends
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.methods import named_schedule, with_reading
from ekmor_gpu._reduction.subspaces.mm import mm
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.schedule import Schedule
from ekmor_gpu._system.exact import defined_at
from ekmor_gpu._system.layout import Layout, lay_out
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Band


class Engine:
    """Inputs and outputs are numbered within their part. Any thread may run any task."""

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
        if self._is_static(part):
            points, notes = [0.0], ["Nothing stores energy, so the response is a constant."]
        else:
            ends = Ends(pencil, options.band)
            schedule, notes = self._schedule(selection, options) if with_basis else (mm(ends), ends.notes(mm(ends)))
            points = schedule.finite_points(options.steps)
        if pencil.layout.islands:
            notes = [*notes, "Capacitors without a capacitive path to ground were rewritten as differences."]
        if pencil.eliminates and pencil.states:
            notes = [*notes, "E is singular: the algebraic unknowns were eliminated, in sparse form."]
        facts: dict[str, Any] = {
            "backend": self.backend.name,
            "points": points,
            "dc_outputs": self._dc_outputs(pencil, part),
        }
        if options.tol is not None:
            found = self.resonances(part, options.band)
            poles = None if found.poles is None else [found.poles.real.tolist(), found.poles.imag.tolist()]
            facts |= {"resonances": found.how, "poles": poles, "blur": vars(found.blur)}
            notes = notes + found.blur.notes(options.tol)
        held = pencil.factors.held()
        notes = [*self._notes, *notes, *(note for factor in held for note in factor.notes)]
        return Outcome(facts | {"solvers": [factor.solver for factor in held], "notes": notes})

    def reduce(self, selection: Selection, options: Options, inputs: Array) -> Outcome:
        """To a fixed order."""

        def projected(some: Array) -> list[Reduced]:
            arnoldi = self.expanded(selection, options, some)
            extraction = Extraction(arnoldi, selection.outputs, options.joint and self.partition.form.passive)
            blocks = map(extraction.block, range(1 if options.joint else len(some)))
            return [Reduced(block.on_host(), congruent, arnoldi.steps) for block, congruent in blocks]

        return self._by_panels(projected, selection, options, inputs)

    def grow(self, selection: Selection, options: Options, inputs: Array, earlier: Outcome | None = None) -> Outcome:
        """To a tolerance. `earlier` has models of these inputs that no exact solve has confirmed yet."""
        blur = self.resonances(selection.part, options.band).blur
        goal, control = goal_of(options, self.partition.form, self.watcher, blur), self._control(selection, options)

        def grown(some: Array) -> list[Reduced]:
            # It refuses a singular system by name, whichever task meets it first.
            schedule = self._schedule(selection, options)[0]
            if goal.adapts and goal.joint and control.is_not_worth_reducing(len(schedule.opening), goal):
                return [control.whole()]
            return control.grow(lambda: self._arnoldi(selection, options, some), some, goal)

        if earlier and (confirmed := control.confirmed(earlier.blocks, earlier.facts, goal)):
            return _outcome(confirmed)
        return self._by_panels(grown, selection, options, inputs)

    def sample(self, selection: Selection, through_inductors: bool, s: complex) -> Outcome:
        """The response of the ports and the inductors at one point."""

        def transfer_function() -> Callable[[complex], Any]:
            terminals, T = self.partition.terminals(selection, through_inductors), self.layout(selection.part).embedding
            assert terminals
            return self.factors(selection.part).shifts.transfer_function(T.T @ terminals.B, terminals.outputs @ T)

        transfer = self._of_this_call.get((*_key(selection), through_inductors), transfer_function)
        return Outcome(response=defined_at(transfer, s))

    def expanded(self, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
        arnoldi = self._arnoldi(selection, options, inputs)
        steps = min(options.steps, arnoldi.schedule.useful_steps(arnoldi.pencil.states))
        if not options.joint:
            arnoldi.schedule = arnoldi.schedule.infinity_first(steps)
        arnoldi.extend(steps)
        return arnoldi

    def _arnoldi(self, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
        pencil = self.pencil(selection.part)
        capacity = min(options.steps, pencil.states + 2, 8 if options.tol else options.steps)
        return Arnoldi(pencil, self._schedule(selection, options)[0], inputs, options.joint, capacity)

    def _schedule(self, selection: Selection, options: Options) -> tuple[Schedule, list[str]]:
        pencil, ports = self.pencil(selection.part), len(selection.inputs)
        (storing, static), size = self.partition.matrices.entries, pencil.layout.matrices.size

        def choose() -> tuple[Schedule, list[str]]:
            if not pencil.states:
                return Schedule((), (0.0,), 0.0, 0, 1), []
            ends = Ends(pencil, options.band, options.joint, with_seed=options.steps > 1)
            if options.method != "auto":
                schedule = named_schedule(options.method, ends, options.steps, options.aeks_m, storing <= static)
            elif options.joint and is_measured(size, ports):
                # The misses choose the points, and the two ends step in when those add nothing.
                schedule = ends.schedule(cycle=(ends.high, ends.low), stride=2)
            else:
                most_points = spare_factors(size, max(pencil.layout.matrices.entries))
                schedule = auto(ends, -log10(options.tol or 1), max(ports, 8), most_points)
            return with_reading(schedule, ends, self.partition.form, options.joint), ends.notes(schedule)

        return self._derived.get((selection.part, options, ports), choose)

    def resonances(self, part: int, band: Band) -> Resonances:
        layout, factors, form = self.layout(part), self.factors(part), self.partition.form
        return self._derived.get((part, band), lambda: find_resonances(layout, factors, band, form))

    def _control(self, selection: Selection, options: Options) -> Control:
        part, poles = selection.part, self.resonances(selection.part, options.band).poles
        matrices, factors = self.layout(part).matrices, self.factors(part)
        return self._of_this_call.get((*_key(selection), options), lambda: Control(matrices, factors, selection, poles))

    def _is_static(self, part: int) -> bool:
        return not self.layout(part).matrices.entries[0] and self.pencil(part, eliminate=False).expands_at(0.0)

    def _by_panels(
        self, work: Callable[[Array], list[Reduced]], selection: Selection, options: Options, inputs: Array
    ) -> Outcome:
        """One model in block mode, else one an input. Panels get narrower when memory runs out."""
        if self._is_static(selection.part):
            return _outcome(self._constant(selection, inputs, options.joint))
        pencil, found, done = self.pencil(selection.part), list[Reduced](), 0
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
        return _outcome(found)

    def _constant(self, selection: Selection, inputs: Array, joint: bool) -> list[Reduced]:
        """Of a part without capacitors or inductors: D + L (-A)^-1 B."""
        matrices, outputs = self.layout(selection.part).matrices, selection.outputs
        transfer = self.factors(selection.part).shifts.transfer_function(matrices.B[:, inputs], matrices.L[outputs])
        D = to_host(defined_at(transfer, 0.0))
        if abs(direct := matrices.D[outputs][:, inputs]).sum():
            D = D + dense(direct)
        groups = [slice(None)] if joint else [slice(at, at + 1) for at in range(len(inputs))]
        none, B, L = np.zeros((0, 0)), np.zeros((0, len(inputs))), np.zeros((len(outputs), 0))
        return [Reduced(Block(none, none, B[:, own], L, D[:, own], inputs[own], outputs), True, 0) for own in groups]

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


def _outcome(models: Sequence[Reduced]) -> Outcome:
    facts = [{name: value for name, value in vars(model).items() if name != "block"} for model in models]
    return Outcome(facts, [model.block for model in models])
