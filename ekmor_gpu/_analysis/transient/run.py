"""Growing a model of each part of a stimulus until its waveforms settle."""

from dataclasses import replace
from functools import partial

import numpy as np

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.stepping import stepped, stepping_seconds
from ekmor_gpu._analysis.transient.stimulus import Stimulus
from ekmor_gpu._backends.choice import choose_backend, cpu_seconds
from ekmor_gpu._backends.cpu.block_stack import blas_for
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.schedule import Schedule, log_spaced, rounded
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array

_MAX_STATES = 2000
# When the circuit itself is stepped, a printed step is cut into so many parts in turn. The first three often do.
PARTS_A_STEP = (1, 2, 4, 8, 16, 32)
_USUAL_PARTS = sum(PARTS_A_STEP[:3])
# The modes of a model take this many seconds for the cube of its order, and may take this share of stepping's time.
_SECONDS_PER_CUBE, _SHARE_OF_STEPPING = 1e-8, 0.03
# A model of this order takes no time, and is exact between the printed times.
_CHEAP_ORDER = 150


def schedule_for(ends: EndPoints) -> Schedule:
    """Zero for the operating point, then as few points as cover the band: here factors cost the most."""
    count, opening = max(int(np.ceil(np.log10(ends.band[1] / ends.band[0]) / 2)), 1), ends.shortest_opening
    cycle = tuple(ends.regular_near(rounded(2 * np.pi * hz)) for hz in log_spaced(*ends.band, count))
    return Schedule(opening + (ends.low,) * bool(ends.low), cycle, ends.low, len(opening), max(count, 2))


class Run:
    """`swing` is the outputs less `level`. Voltages and currents are each judged by their own largest swing."""

    def __init__(self, stimulus: Stimulus, inputs: Inputs, is_current: Array, tol: float) -> None:
        self._stimulus, self._inputs, self._is_current, self._tol = stimulus, inputs, is_current, tol
        outputs, sources = len(is_current), len(stimulus.shapes) + 1
        self.swing, self.level = np.zeros((len(inputs.printed), outputs)), stimulus.offset.copy()
        self.errors = np.zeros(outputs)  # what the last steps of the reduction still changed
        self.order, self.backend, self.notes = 0, "none", list[str]()
        # A one-sided projection is as wide as the side that it starts from.
        self._from_outputs = outputs < sources and not (stimulus.has_branch_ports and sources <= 64)

    @property
    def converged(self) -> bool:
        return self._holds(self.errors, self.swing, np.arange(len(self.errors)))

    def _holds(self, errors: Array, swing: Array, outputs: Array) -> bool:
        sizes, is_current = abs(swing).max(axis=0), self._is_current[outputs]
        largest = np.where(is_current, sizes.max(where=is_current, initial=0), sizes.max(where=~is_current, initial=0))
        return bool((errors <= self._tol * largest + 1e-14 * ~is_current + 1e-18).all())

    def reduce_and_simulate(self, backend: str, solver: str, progress: bool) -> None:
        whole = self._stimulus.matrices
        if not whole.size:
            none = np.zeros((0, 0))
            B, L, D = map(dense, (whole.B, whole.L, whole.D))
            direct = Block(none, none, B, L, D, np.arange(D.shape[1]), np.arange(len(D)))
            self.swing += self._inputs.response(modal_form(direct, self._inputs.band), direct.inputs)
            return
        matrices = whole.transposed() if self._from_outputs else whole
        partition, seconds = Partition(matrices.in_best_form()), cpu_seconds(matrices.size, matrices.D.shape[1])
        chosen, self.notes = choose_backend(backend, solver, partition.matrices, seconds)
        engine, self.backend = FactoredSystem(partition, chosen), chosen.name
        is_driven = abs(matrices.B).sum(axis=0) + abs(matrices.D).sum(axis=0) > 0
        shares = partition.selections(np.arange(matrices.D.shape[1]), np.arange(matrices.D.shape[0]))
        shares = [share for share in (_driven_only(share, is_driven) for share in shares) if len(share.inputs)]
        threads, at_dc, is_exact = min(chosen.threads, exact_threads(partition.matrices)), 0 * self.level, True
        self._is_stepped = False
        blas = blas_for(chosen.name, (len(share.inputs) for share in shares))
        with blas, progress_bar("simulate", len(shares), "part", progress) as advance:
            for _, (block, swing, errors, exact) in as_they_finish(partial(self._settled, engine), shares, threads):
                self.swing[:, block.outputs] += swing
                self.errors[block.outputs] = np.maximum(self.errors[block.outputs], errors)
                self.order, is_exact = self.order + block.order, is_exact and exact
                if exact and (constant := block.inputs == self._inputs.constant).any():
                    at_dc[block.outputs] += block.response(np.zeros(1))[0][:, constant][:, 0].real
                advance(1)
        if self._is_stepped:
            self._step()
        if self._stimulus.first_row is None:
            forcing = whole.B[:, [self._inputs.constant]].toarray()[:, 0]
            self.level += at_dc if is_exact and not self._is_stepped else whole.L @ steady_state(whole.A, forcing)

    @property
    def _dearest_order(self) -> float:
        """The order from which a further model is likely to cost more than stepping the circuit."""
        seconds = stepping_seconds(self._stimulus.matrices.size, _USUAL_PARTS * len(self._inputs.printed))
        return max((_SHARE_OF_STEPPING * seconds / _SECONDS_PER_CUBE) ** (1 / 3), _CHEAP_ORDER)

    def _step(self) -> None:
        matrices, outputs = lay_out(self._stimulus.matrices).matrices, np.arange(len(self.errors))
        columns = np.arange(matrices.B.shape[1])
        self.order, self.errors = matrices.size, self.errors + np.inf
        self.notes.append("No small model settled, so the circuit itself was stepped.")
        for parts in PARTS_A_STEP:
            with np.errstate(all="ignore"):
                earlier, self.swing = self.swing, np.array(list(stepped(matrices, columns, self._inputs, parts)))
            if not abs(self.swing).max() < 1e30:
                raise EkmorError("the waveforms grow without bound: the circuit or its model is unstable.")
            self.errors = abs(self.swing - earlier).max(axis=0) if parts > 1 else self.errors
            if self._holds(self.errors, self.swing, outputs):
                return

    def _settled(self, engine: FactoredSystem, share: Selection) -> tuple[Block, Array, Array, bool]:
        """One part's model, its waveforms, their last changes, and whether it is exact at DC."""
        pencil, width = engine.pencil(share.part, eliminate=False), len(share.inputs)
        size, schedule = pencil.states, schedule_for(EndPoints(pencil, self._inputs.band))
        if self._stimulus.has_branch_ports or not self._from_outputs:
            reads = pencil.is_constrained and engine.partition.form.stable
            schedule = replace(schedule, reading=max(schedule.cycle) if reads else None)
        require_memory(8 * size * width * 16, "the basis", "Print fewer nodes")
        limit = int(min(max(_MAX_STATES // width, 16), engine.backend.spare_bytes() / (32 * size * width)))
        arnoldi, steps = Arnoldi(pencil, schedule, share.inputs, True, 12), len(schedule.opening) + schedule.stride
        earlier, order = None, -1
        while True:
            arnoldi.extend(steps)
            block = Extraction(arnoldi, share.outputs, engine.partition.form.stable).block(0)[0].on_host()
            block = replace(block, inputs=share.model_inputs, outputs=share.model_outputs)
            block = block.transposed() if self._from_outputs else block
            is_last = steps >= limit or block.order == order
            if self._is_stepped or (block.order > self._dearest_order and not is_last):
                self._is_stepped = True
                return block, 0 * self.swing[:, block.outputs], np.zeros(len(block.outputs)), False
            if (swing := self._simulated(block, is_last)) is not None:
                errors = abs(swing - (np.inf if earlier is None else earlier)).max(axis=0)
                if is_last or self._holds(errors, swing, block.outputs):
                    return block, swing, errors, schedule.lowest == 0
            earlier, order, steps = swing, block.order, steps + max(schedule.stride, steps // 5)

    def _simulated(self, block: Block, is_last: bool) -> Array | None:
        """None if this model is of no use, but a larger one may be."""
        inputs = self._inputs
        moving = np.flatnonzero(inputs.moves[block.inputs] & (block.B.any(axis=0) | block.D.any(axis=0)))
        if not len(moving):
            return np.zeros((len(inputs.printed), len(block.outputs)))
        try:
            form = modal_form(replace(block, B=block.B[:, moving], D=block.D[:, moving]), inputs.band)
            with np.errstate(all="ignore"):
                swing = inputs.response(form, block.inputs[moving])
            if not abs(swing).max() < 1e30:
                raise EkmorError("the waveforms grow without bound: the circuit or its model is unstable.")
        except EkmorError:
            if is_last:
                raise
            return None
        if self._stimulus.first_row is not None and inputs.printed[0] == 0:
            # No model of a band has the very first instant, which is known anyway.
            swing[0] = 0.0
        return swing


def _driven_only(share: Selection, is_driven: Array) -> Selection:
    kept = is_driven[share.model_inputs]
    return replace(share, inputs=share.inputs[kept], model_inputs=share.model_inputs[kept])
