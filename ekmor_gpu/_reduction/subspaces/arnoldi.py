"""The Arnoldi process: any sequence of expansion points, on any back end."""

from collections.abc import Sequence

from ekmor_gpu._backends.protocol import Panel, Result
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._reduction.subspaces.projection import Projector
from ekmor_gpu._reduction.subspaces.schedule import SEEDS, Schedule
from ekmor_gpu._types import Array


class Arnoldi:
    """Builds one basis for all `inputs` if `joint`, else one for each. A step adds a vector for each input."""

    def __init__(self, pencil: Pencil, schedule: Schedule, inputs: Array, joint: bool, capacity: int) -> None:
        self.pencil, self.schedule, self.inputs, self.joint = pencil, schedule, inputs, joint
        self.group_width = len(inputs) if joint else 1
        self.basis = pencil.backend.stack(pencil.states, len(inputs), joint, capacity)
        self.projector = Projector(pencil, self.basis, inputs, joint, capacity)
        self.steps = self._scheduled = 0
        self.latest: dict[float, tuple[Panel, Panel | None]] = {}  # by point: its last panel v, and A v if known
        self.axis_points: list[float] = []

    def extend(self, steps: int) -> None:
        """Follows the schedule until the basis has so many steps."""
        while self.steps < steps and self.pencil.states:
            self.step(self.schedule[self._scheduled])
            self._scheduled += 1

    def step(self, point: float) -> None:
        """The next moment at a real point."""
        if point in SEEDS:
            x = self.pencil.seed(point, self.inputs)
        elif point in self.latest:
            x = self.pencil.advance(point, *self.latest[point])
        else:
            x = self.pencil.start(point, self.inputs, self.projector.forcing)
        self.latest[point] = self._append(x)

    def interpolate(self, points: Sequence[tuple[float, Result | None]], pencil: Pencil | None = None) -> None:
        """Makes the model exact at each j omega, for the given combinations of the inputs, or else for each input.

        Another `pencil` has other values in the same unknowns.
        """
        if not points:
            return
        backend, width, parts = self.pencil.backend, len(self.inputs), []
        for omega, directions in points:
            states = (pencil or self.pencil).response(1j * omega, self.inputs)
            states = states if directions is None else states @ backend.xp.asarray(directions)
            parts += [states.real, states.imag]
            self.axis_points.append(omega)
        spare = -sum(part.shape[1] for part in parts) % width
        vectors = backend.xp.concatenate([*parts, backend.xp.zeros((self.pencil.states, spare))], axis=1)
        for first in range(0, vectors.shape[1], width):
            self._append(backend.copy(vectors[:, first : first + width]))

    def _append(self, x: Panel) -> tuple[Panel, Panel | None]:
        v = self.basis.append_orthonormal(x)
        self.steps += 1
        return v, self.projector.observe(v)
