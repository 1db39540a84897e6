"""The Arnoldi driver: any sequence of expansion points, on any back end."""

from dataclasses import dataclass

from ekmor_gpu._backends.protocol import Matrix, Panel, Result, Stack
from ekmor_gpu._reduction.pencil import Pencil
from ekmor_gpu._reduction.schedule import SEED, Schedule
from ekmor_gpu._types import Array


@dataclass(frozen=True)
class Projection:
    """The reduced matrices of each group, stacked along the first axis. Deflated states are zeros."""

    E: Result
    A: Result
    B: Result
    L: Result
    D: Result
    live: Result


class Arnoldi:
    """Builds one basis for all `inputs` if `joint`, else one for each."""

    def __init__(self, pencil: Pencil, schedule: Schedule, inputs: Array, joint: bool, capacity: int) -> None:
        self.pencil, self.schedule, self.inputs, self.joint = pencil, schedule, inputs, joint
        self.group_width, self.steps = len(inputs) if joint else 1, 0
        backend, width = pencil.backend, len(inputs)
        self.basis = backend.stack(pencil.states, width, joint, capacity)
        self._forces = backend.stack(pencil.states, width, joint, capacity if pencil.eliminates else 0)
        self._outputs = backend.stack(pencil.outputs, width, joint, capacity + 1)
        self._inputs = backend.stack(pencil.states, width, joint, 1)
        self._forcing, direct = pencil.terminals(inputs)
        self._inputs.append(self._forcing)
        self._outputs.append(direct)
        self._readings = backend.stack(pencil.outputs, width, joint, 0)
        if schedule.reading is not None:
            self._readings.append(pencil.image(pencil.start(schedule.reading, inputs, self._forcing)).outputs)
        self._latest: dict[float, tuple[Panel, Panel | None]] = {}
        self._projected = 0
        self._reduced: dict[str, Result] = {}

    def extend(self, steps: int) -> None:
        pencil = self.pencil
        while self.steps < steps and pencil.states:
            point = self.schedule[self.steps]
            if point == SEED:
                x = pencil.seed(self.inputs)
            elif point in self._latest:
                x = pencil.advance(point, *self._latest[point])
            else:
                x = pencil.start(point, self.inputs, self._forcing)
            v = self.basis.append_orthonormal(x)
            image = pencil.image(v)
            self._outputs.append(image.outputs)
            if image.forces is not None:
                self._forces.append(image.forces)
            if self.schedule.reading is not None:
                self._readings.append(pencil.image(pencil.advance(self.schedule.reading, v)).outputs)
            self._latest[point] = v, image.forces
            self.steps += 1

    def projection(self) -> Projection:
        """V^T E V, V^T A V, V^T B, L V and D. Only what is new since the last call is computed."""
        xp, outputs, width = self.pencil.backend.xp, self._outputs.vectors(), self.group_width
        L, D = outputs[:, :, width:], outputs[:, :, :width]
        if not self.steps:
            empty = xp.zeros((len(D), 0, 0))
            return Projection(empty, empty, xp.zeros((len(D), 0, width)), L, D, xp.zeros((len(D), 0), bool))
        if self._projected < self.steps:
            if self.pencil.eliminates:
                self._border("E", self.basis)
                self._border("A", self._forces)
            else:
                self._border("EA", self.basis)
            B = self._inputs.project([None], self.basis, self._projected)[0].transpose(0, 2, 1)
            self._reduced["B"] = xp.concatenate([self._reduced["B"], B], axis=1) if self._projected else B
            self._projected = self.steps
        return Projection(self._reduced["E"], self._reduced["A"], self._reduced["B"], L, D, self.basis.live())

    def _border(self, names: str, right: Stack) -> None:
        """Adds the new rows and columns of these reduced matrices. The forces are products with A already."""
        pencil, basis, first = self.pencil, self.basis, self._projected
        xp, old = pencil.backend.xp, first * self.group_width
        symmetric = dict(zip("EA", pencil.layout.matrices.symmetric, strict=True))

        def matrix(name: str) -> Matrix:
            return pencil.matrix(name) if right is basis else None

        found = basis.project([matrix(f"{name}11") for name in names], right, first, all(map(symmetric.get, names)))
        for name, columns in zip(names, found, strict=True):
            if first:
                rows = columns if symmetric[name] else right.project([matrix(f"{name}11T")], basis, first)[0]
                earlier = xp.concatenate([self._reduced[name], rows[:, :old].transpose(0, 2, 1)], axis=1)
                columns = xp.concatenate([earlier, columns], axis=2)
            self._reduced[name] = (columns + columns.transpose(0, 2, 1)) / 2 if symmetric[name] else columns

    def readings(self) -> Result:
        """L K B and then L K E V, where K = (point E - A)^-1 at the schedule's reading point.

        Since x = K B - (s - point) K E x, these give the outputs from E x alone. That matters where an
        output is the derivative of a state, as the current of a shorted port is: no equation of a
        one-sided projection holds such an unknown, so L V would be unreliable.
        """
        return self._readings.vectors()

    def panels(self) -> list[Panel]:
        """The basis, a step at a time."""
        vectors, width, copy = self.basis.vectors(), self.group_width, self.pencil.backend.copy
        if self.joint:
            return [copy(vectors[0, :, step * width : (step + 1) * width]) for step in range(self.steps)]
        return [copy(vectors[:, :, step].T) for step in range(self.steps)]

    def oblique_projection(self) -> Projection:
        """The projection of K E and K B, where K = (point E - A)^-1. It is never singular, but not a congruence."""
        pencil, point, whole = self.pencil, self.schedule.lowest, self.projection()
        images, started = (
            pencil.backend.stack(pencil.states, len(self.inputs), self.joint, count) for count in (self.steps, 1)
        )
        for v in self.panels():
            images.append(pencil.advance(point, v))
        started.append(pencil.start(point, self.inputs, self._forcing))
        E, B = (self.basis.project([None], right)[0] for right in (images, started))
        return Projection(E, point * E - pencil.backend.xp.eye(E.shape[1]), B, whole.L, whole.D, whole.live)
