"""What a reduction will take of memory, found before it starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ekmor_gpu._backends.protocol import BATCH_POINTS, BUSY_DEVICE_ROWS, Backend
from ekmor_gpu._errors import DeviceMemoryError
from ekmor_gpu._linalg.memory import available_bytes, factor_entries, factoring_bytes, gigabytes, require_memory
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.partition import Partition, Selection

# A tolerance is refused if there is no room for this many steps. With less room than its limit, it gets a lower one.
_FEWEST_STEPS = 8
_TYPICAL_POINTS, _MOST_FACTORS = 5, 10
_NOT_WORTH_ASKING, _HUGE_RESULT = 2**26, 2e8


def held_panels(options: Options, eliminates: bool) -> int:
    return min(options.steps, 32 if options.tol else options.steps) * (1 + eliminates) + 3


class Budget:
    """In bytes. Without a back end, the factors and the basis are on workers and are not counted."""

    def __init__(self, partition: Partition, options: Options, backend: Backend | None) -> None:
        self._partition, self.options, self.backend = partition, options, backend
        self._fewest = min(options.steps, _FEWEST_STEPS) if options.tol else options.steps
        self._on_device = backend is not None and backend.xp is not np

    def has_room_for_basis(self, selection: Selection) -> bool:
        host, device = self._needs([selection], [], self._fewest)
        return host + device < _NOT_WORTH_ASKING or (host <= available_bytes() and device <= self._device_bytes())

    def fitted(self, with_basis: Sequence[Selection], without: Sequence[Selection]) -> Options:
        """The options with the most steps that fit. A job that cannot fit is refused."""
        options = self.options
        if sum(self._needs(with_basis, without, options.steps)) < _NOT_WORTH_ASKING:
            return options
        free, free_on_device = available_bytes(), self._device_bytes()
        host, device = self._needs(with_basis, without, self._fewest)
        way_out = self._way_out([*with_basis, *without], host + device)
        if device > free_on_device:
            raise DeviceMemoryError(
                f"this reduction needs about {gigabytes(device)} on the GPU, and {gigabytes(free_on_device)} is free."
                f" {way_out}, or use the cpu back end."
            )
        require_memory(host, "this reduction", way_out, free)
        steps = options.steps
        while np.greater(self._needs(with_basis, without, steps), (free, free_on_device)).any():
            steps = max(steps * 7 // 8, self._fewest)
        return replace(options, steps=steps)

    def result_bytes(self, selection: Selection) -> float:
        return self._model(selection, self._fewest) - 8.0 * len(selection.inputs) * len(selection.outputs)

    def _device_bytes(self) -> float:
        return self.backend.spare_bytes() if self.backend and self._on_device else np.inf

    def _way_out(self, selections: Sequence[Selection], total: float) -> str:
        if self.options.joint and len(selections[0].inputs) > 16:
            return "Block mode holds all ports' states together: use --mode per-port, fewer ports or a lower order"
        if sum(self._model(selection, self._fewest) for selection in selections) > total / 2:
            return "The model grows with the square of the ports: choose fewer (--ports, --port-count, --nets)"
        return "Use a lower order, a method with one factor (mm, eks), or a machine with more memory"

    def _needs(self, with_basis: Sequence[Selection], without: Sequence[Selection], steps: int) -> tuple[float, float]:
        """On the host, and on a device."""
        threads = self.backend.threads if self.backend else 1
        models = sum(self._model(selection, steps) for selection in with_basis)
        models += sum(self._model(selection, _TYPICAL_POINTS) for selection in without)
        # Only a few parts are worked on at a time.
        work = [self._dense_work(selection, steps) + self._basis(selection, steps) for selection in with_basis]
        work += [self._dense_work(selection, _TYPICAL_POINTS) for selection in without]
        working = sum(sorted(work)[-threads:]) if self.options.joint else threads * max(work)
        factors = self._factors([*with_basis, *without], 2 if without else _MOST_FACTORS)
        if not self._on_device:
            return models + factors + working, 0.0
        # Beside the factors that are kept, a device holds a complex one for the next exact solve.
        # For a small part, that is a whole batch.
        if self.options.tol:
            small = [each for each in (*with_basis, *without) if self._partition.size_of(each) < BUSY_DEVICE_ROWS]
            factors += 2 * self._factors([*with_basis, *without], 1)
            factors += 2 * BATCH_POINTS * self._factors(small, 1) if small else 0.0
        # cuDSS keeps factors that outgrow the device on the host.
        return (models, working + factors) if working + factors <= self._device_bytes() else (models + factors, working)

    def _order(self, selection: Selection, steps: int) -> int:
        storing = min(self._partition.size_of(selection), 2 * self._partition.matrices.entries[0])
        return min(steps * (len(selection.inputs) if self.options.joint else 1), storing)

    def _model(self, selection: Selection, steps: int) -> float:
        order, inputs, outputs = self._order(selection, steps), len(selection.inputs), len(selection.outputs)
        if self.options.joint:
            return 8.0 * (2 * order * order + order * (inputs + outputs) + 2 * inputs * outputs)
        return 8.0 * inputs * (2 * order * order + 2 * (order + 1) * outputs)

    def _dense_work(self, selection: Selection, steps: int) -> float:
        if not (order := self._order(selection, steps)) or not self.options.joint:
            return 0.0
        samples = 500.0 * len(selection.inputs) * len(selection.outputs) if self.options.tol else 0.0
        return 64.0 * order * order + samples

    def _basis(self, selection: Selection, steps: int) -> float:
        if self.backend is None or not self._order(selection, steps):
            return 0.0
        # A device narrows its panels of ports as far as it must.
        size, width = self._partition.size_of(selection), 1 if self._on_device else 8
        width = len(selection.inputs) if self.options.joint else width
        return 8.0 * size * width * (1.5 * min(steps, 4 * size) + 6)

    def _factors(self, selections: Sequence[Selection], most: int) -> float:
        if self.backend is None:
            return 0.0
        matrices, sizes = self._partition.matrices, [self._partition.size_of(selection) for selection in selections]
        density = max(matrices.entries) / matrices.size
        kept = {"rational": _MOST_FACTORS, "auto": min(most, 4)}.get(self.options.method, 2)
        held = 10 * kept * factor_entries(sum(sizes), int(density * sum(sizes)))
        return held + factoring_bytes(max(sizes), int(density * max(sizes)))


def spare_factors(size: int, entries: int) -> int:
    """How many factors a third of the free memory holds."""
    each = 12 * factor_entries(size, entries)
    return _MOST_FACTORS if each < _NOT_WORTH_ASKING else max(int(available_bytes() / 3 / each), 1)


def size_notice(system: DescriptorSystem) -> str | None:
    """For a system whose ports were not chosen: that its model will be huge, if so, and the ways out."""
    outputs, inputs = system._matrices.D.shape
    states = min(4 * inputs, system._matrices.entries[0], system.order)
    if 8 * (inputs + states) * (outputs + states) < _HUGE_RESULT:
        return None
    partition = Partition(system._matrices)
    budget = Budget(partition, Options("auto", True, system.band, 4, None, 1, False), None)
    size = sum(map(budget.result_bytes, partition.selections(np.arange(inputs), np.arange(outputs), in_pieces=True)))
    if size < _HUGE_RESULT:
        return None
    return (
        f"the default ports are all {inputs:,} loads or pins, so expect a model of up to {states:,} states and"
        f" {gigabytes(size)}. For a smaller job, choose ports (--ports, --port-count N, --nets), simulate the loads"
        " with `ekmor tran`, or keep them all in a sparse netlist with `ekmor shrink`."
    )
