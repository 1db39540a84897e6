"""A system on one back end, with its factors. Its public methods are the tasks of a reduction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.arnoldi import Arnoldi
from ekmor_gpu._reduction.budget import held_panels
from ekmor_gpu._reduction.extraction import Extraction
from ekmor_gpu._reduction.growth import Grown, History, grow
from ekmor_gpu._reduction.partition import Partition
from ekmor_gpu._reduction.pencil import Pencil
from ekmor_gpu._reduction.points import make_schedule
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._reduction.reference import Reference
from ekmor_gpu._reduction.schedule import Schedule
from ekmor_gpu._system.exact import exact_columns, exact_threads
from ekmor_gpu._system.layout import Layout, lay_out
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array

# Up to this many unknowns, exact solves all over the band cost less than an estimate's margin.
MEASURED_SIZE = 400


@dataclass(frozen=True)
class Facts:
    """What factoring a part has shown."""

    backend: str
    solvers: list[str]
    points: list[float]
    notes: list[str]
    dc_outputs: list[float] | None


class Engine:
    """Inputs and outputs are numbered within their part."""

    def __init__(self, partition: Partition, backend: Backend, notes: Sequence[str] = ()) -> None:
        self.partition, self.backend, self._notes = partition, backend, list(notes)
        self._layouts, self._pencils, self._schedules = Once(), Once(), Once()

    def layout(self, part: int) -> Layout:
        partition, cheap = self.partition, self.backend.fill_is_cheap
        return self._layouts.get(part, lambda: lay_out(partition.matrices_of(part), partition.parts[part], cheap))

    def pencil(self, part: int) -> Pencil:
        return self._pencils.get(part, lambda: Pencil(self.layout(part), self.backend))

    def factor_count(self) -> int:
        return sum(len(pencil.factors()) for pencil in list(self._pencils.values.values()))

    def close(self) -> None:
        self._layouts, self._pencils, self._schedules = Once(), Once(), Once()
        self.backend.trim()

    @cached_property
    def factoring_threads(self) -> int:
        return min(self.backend.threads, exact_threads(self.partition.matrices))

    def schedule(self, part: int, recipe: Recipe) -> Schedule:
        storing, static = self.partition.matrices.entries
        threads = max(self.factoring_threads // len(self.partition.parts), 1)
        return self._schedules.get(
            (part, recipe),
            lambda: make_schedule(self.pencil(part), recipe, storing <= static, self.partition.form, threads),
        )

    def factor(self, part: int, recipe: Recipe) -> Facts:
        pencil, schedule = self.pencil(part), self.schedule(part, recipe)
        notes = [*self._notes, *schedule.notes, *(note for factor in pencil.factors() for note in factor.notes)]
        if pencil.layout.islands:
            notes.append("Capacitors without a capacitive path to ground were rewritten as differences.")
        if pencil.eliminates and pencil.states:
            notes.append("E is singular: the algebraic unknowns were eliminated, in sparse form.")
        solvers = [factor.solver for factor in pencil.factors()]
        return Facts(self.backend.name, solvers, schedule.finite_points(recipe.steps), notes, self._dc_outputs(part))

    def _dc_outputs(self, part: int) -> list[float] | None:
        if self.partition.forcing is None:
            return None
        pencil, layout = self.pencil(part), self.layout(part)
        forcing = layout.embedding.T @ self.partition.forcing
        if pencil.states and pencil.expands_at(0.0):
            return pencil.steady_outputs(forcing).tolist()
        return (layout.matrices.L @ steady_state(layout.matrices.A, forcing)).tolist()

    def arnoldi(self, part: int, recipe: Recipe, inputs: Array) -> Arnoldi:
        pencil = self.pencil(part)
        capacity = min(recipe.steps, pencil.states + 2, 8 if recipe.tol else recipe.steps)
        return Arnoldi(pencil, self.schedule(part, recipe), inputs, recipe.joint, capacity)

    def reduce(
        self, part: int, recipe: Recipe, inputs: Array, outputs: Array, histories: Sequence[History]
    ) -> list[Grown]:
        """One result in block mode, else one an input. Panels get narrower when memory runs out."""
        pencil, grown = self.pencil(part), list[Grown]()
        panels = held_panels(recipe, pencil.eliminates)
        width = len(inputs) if recipe.joint else self.backend.panel_width(pencil.layout.matrices.size, panels)
        while len(grown) < len(histories):
            chosen = slice(len(grown), len(grown) + width)
            try:
                grown += self._reduce_panel(part, recipe, inputs[chosen], outputs, histories[chosen])
                continue
            except MemoryError:
                width = len(inputs[chosen]) // 2
            if recipe.joint or not width:
                remedy = "Use per-port mode, or fewer ports" if recipe.joint else "Ask for a lower order"
                raise EkmorError(f"the basis does not fit in the memory of the {self.backend.name} back end. {remedy}.")
            self.backend.trim()
        return grown

    def _reduce_panel(
        self, part: int, recipe: Recipe, inputs: Array, outputs: Array, histories: Sequence[History]
    ) -> list[Grown]:
        arnoldi, form = self.arnoldi(part, recipe, inputs), self.partition.form
        if recipe.tol is not None:
            return grow(arnoldi, recipe, outputs, form, self._exact_reference(part, recipe, inputs, outputs), histories)
        arnoldi.extend(useful_steps(arnoldi, recipe.steps))
        extraction = Extraction(arnoldi, outputs, recipe.joint and form.passive)
        return [Grown(*extraction.block(group), arnoldi.steps) for group in range(len(histories))]

    def _exact_reference(self, part: int, recipe: Recipe, inputs: Array, outputs: Array) -> Reference | None:
        layout = self.layout(part)
        if layout.matrices.size > MEASURED_SIZE:
            return None
        m = layout.matrices.to_dense()
        whole = Block(m.E, m.A, m.B[:, inputs], m.L[outputs], m.D[outputs][:, inputs], inputs, outputs)

        def response(hz: Array) -> Array:
            if layout.matrices.is_dense or whole.suits_kernel:
                return whole.response(hz)
            return self.solve_exactly(part, hz, inputs, outputs)

        return Reference.sampled(response, recipe.band, whole, layout.resonant, 4)

    def solve_exactly(self, part: int, hz: Array, inputs: Array, outputs: Array) -> Array:
        return exact_columns(self.layout(part).matrices, hz, inputs)[:, outputs]


def useful_steps(arnoldi: Arnoldi, steps: int) -> int:
    """A basis that still grows gains a vector each cycle, so it is complete after this many steps."""
    return min(steps, len(arnoldi.schedule.opening) + arnoldi.pencil.states * len(arnoldi.schedule.cycle))
