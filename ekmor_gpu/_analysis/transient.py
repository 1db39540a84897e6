"""Transient simulation of a netlist through a reduced model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from ekmor_gpu._analysis.stimulus import Stimulus, printed_nodes, stimulus_of
from ekmor_gpu._backends.choice import choose_backend, cpu_seconds
from ekmor_gpu._circuit.circuit import Circuit, Transient
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._load import read_netlist
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._model.simulation import simulate
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.engine import Engine
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.ends import Ends
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.schedule import Schedule, log_spaced, rounded
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.stamp import node_voltages
from ekmor_gpu._types import Array, Band

MAX_TIMES = 20_000_000
_MAX_STATES = 2000


@dataclass(frozen=True, kw_only=True)
class Waveforms:
    t: Array = field(repr=False)  # seconds
    volts: Array = field(repr=False)  # (times, nodes)
    names: tuple[str, ...]
    droop: float  # the deepest fall of a node below its DC voltage
    droop_node: str
    droop_time: float
    rise: float  # the highest rise above it, as on a ground net
    rise_node: str
    order: int
    full_order: int
    error: float  # in volts: what the last steps of the reduction still changed
    converged: bool
    backend: str
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write a CSV file of the time and the nodes."""
        write_csv(path, [("time", *self.names), *np.column_stack([self.t, self.volts]).tolist()])


def tran(
    path: PathLike,
    *,
    nodes: Sequence[str] | None = None,
    step: float | None = None,
    stop: float | None = None,
    tol: float = 1e-4,
    backend: str = "auto",
    solver: str = "auto",
    progress: bool = False,
) -> Waveforms:
    """Simulate a SPICE netlist with its own sources, from its DC operating point.

    nodes, step, stop: default to the netlist's .print and .tran lines.
    tol: the model grows until the waveforms change by less than this share of their largest swing.
    """
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance must be between 0 and 1, not {tol!r}.")
    circuit = read_netlist(path)
    window, notes = _window(circuit, step, stop), list(circuit.notes)
    probes = printed_nodes(circuit, [nodes] if isinstance(nodes, str) else nodes, notes)
    stimulus = stimulus_of(circuit, probes)
    run = _Run(stimulus, window, tol)
    if stimulus.matrices.size:
        with guarded():
            notes += run.reduce_and_simulate(backend, solver, progress)
    if not run.dc_is_exact:
        resting = node_voltages(stimulus.at_rest)
        run.dc = np.array([resting[probe.plus] - resting[probe.minus] for probe in probes])
    swing, names = run.swing[run.t.searchsorted(run.printed)], tuple(probe.name for probe in probes)
    (when, lowest), highest = np.unravel_index(swing.argmin(), swing.shape), swing.max(axis=0).argmax()
    if not run.converged:
        notes.append("The waveforms had not settled at the largest model. Loosen --tol, or print fewer nodes.")
    return Waveforms(
        t=run.printed,
        volts=run.dc + swing,
        names=names,
        droop=max(0.0, -float(swing.min())),
        droop_node=names[lowest],
        droop_time=float(run.printed[when]),
        rise=max(0.0, float(swing.max())),
        rise_node=names[highest],
        order=run.order,
        full_order=stimulus.matrices.size,
        error=run.error,
        converged=run.converged,
        backend=run.backend,
        notes=tuple(notes),
    )


def _window(circuit: Circuit, step: float | None, stop: float | None) -> Transient:
    file, own = circuit.files[0], circuit.transient
    if circuit.initial_conditions:
        raise EkmorError(f"{file} sets initial conditions (.ic or uic), but this starts at the DC point. Remove them.")
    if own is None and stop is None:
        raise EkmorError(f"{file} has no usable .tran line. Add one, or give --stop and --step.")
    own = own or Transient(0.0, 0.0)
    stop = own.stop if stop is None else stop
    step = (own.step or stop / 1000) if step is None else step
    if not (0 < step <= stop < np.inf and 0 <= own.start < stop):
        raise EkmorError(f"{file}: a step of {step:g} s does not fit between {own.start:g} s and {stop:g} s.")
    if stop / step > MAX_TIMES:
        raise EkmorError(f"{file}: that is more than {MAX_TIMES:,} time steps. Give a longer --step.")
    return replace(own, step=step, stop=stop)


def _schedule(ends: Ends) -> Schedule:
    """Zero for the operating point, then as few points as cover the band: here factors cost the most."""
    count, opening = max(int(np.ceil(np.log10(ends.band[1] / ends.band[0]) / 2)), 1), ends.shortest_opening
    cycle = tuple(ends.regular_near(rounded(2 * np.pi * hz)) for hz in log_spaced(*ends.band, count))
    return Schedule(opening + (ends.low,) * bool(ends.low), cycle, ends.low, len(opening), max(count, 2))


class _Run:
    def __init__(self, stimulus: Stimulus, window: Transient, tol: float) -> None:
        step, stop, self._stimulus, self._tol = window.step, window.stop, stimulus, tol
        ticks = np.arange(np.ceil(window.start / step - 1e-6), np.ceil(stop / step - 1e-6)) * step
        self.printed = np.r_[[float(f"{tick:.14g}") for tick in ticks.tolist()], stop]
        breaks = np.unique(np.concatenate([[0.0], *(shape.breaks(step, stop) for shape in stimulus.shapes)]))
        breaks = breaks[(breaks >= 0) & (breaks < stop) & np.r_[True, np.diff(breaks) > 1e-8 * step]]
        # A corner that is a printed time but for rounding must not leave a step of zero length.
        apart = self.printed[self.printed.searchsorted(breaks - 1e-8 * step)] - breaks > 1e-8 * step
        self.t = np.union1d(self.printed, breaks[apart])
        outputs, inputs = stimulus.matrices.D.shape
        require_memory(32 * len(self.t) * (inputs + 3 * outputs), "this simulation", "Give a longer --step")
        self._u = np.column_stack([*(shape.at(self.t, step, stop) for shape in stimulus.shapes), 0 * self.t])
        self._u -= self._u[0]
        self.swing, self.dc = np.zeros((len(self.t), outputs)), stimulus.offset.copy()
        self.order, self.error, self.converged, self.dc_is_exact, self.backend = 0, 0.0, True, True, "none"
        # A one-sided projection is as wide as the side that it starts from.
        self._from_outputs = outputs < inputs and not (stimulus.has_voltage_inputs and inputs <= 64)
        self._band = self._signal_band(step, stop)

    def _signal_band(self, step: float, stop: float) -> Band:
        """From the length of the run to the fastest edge that the printed times can show."""
        heights = np.ptp(self._u, axis=0)
        rates = abs(np.diff(self._u, axis=0)) / np.diff(self.t)[:, None] / np.where(heights > 0, heights, 1)
        return 1 / stop, float(np.clip(rates.max() / 2, 1 / stop, 1 / step))

    def reduce_and_simulate(self, backend: str, solver: str, progress: bool) -> list[str]:
        matrices = self._stimulus.matrices.transposed() if self._from_outputs else self._stimulus.matrices
        partition = Partition(matrices.in_best_form())
        chosen, notes = choose_backend(
            backend, solver, partition.matrices, cpu_seconds(matrices.size, matrices.D.shape[1])
        )
        engine, self.backend = Engine(partition, chosen), chosen.name
        shares = partition.selections(np.arange(matrices.D.shape[1]), np.arange(matrices.D.shape[0]))
        with progress_bar("simulate", len(shares), "part", progress) as advance:
            for _, (block, swing, error, exact) in as_they_finish(
                lambda share: self._settled(engine, share),
                shares,
                min(chosen.threads, exact_threads(partition.matrices)),
            ):
                self.swing[:, block.outputs] += swing
                self.order, self.error = self.order + block.order, max(self.error, error)
                self.dc_is_exact &= exact
                if exact and (constant := block.inputs == self._u.shape[1] - 1).any():
                    self.dc[block.outputs] += block.response(np.zeros(1))[0][:, constant][:, 0].real
                advance(1)
        self.converged = self.error <= self._tol * float(abs(self.swing).max()) + 1e-14
        return notes

    def _settled(self, engine: Engine, share: Selection) -> tuple[Block, Array, float, bool]:
        """One part's model, its waveforms, their last change, and whether it is exact at DC."""
        pencil, width = engine.pencil(share.part, eliminate=False), len(share.inputs)
        size, schedule = pencil.states, _schedule(Ends(pencil, self._band))
        if self._stimulus.has_voltage_inputs or not self._from_outputs:
            reads = pencil.is_constrained and engine.partition.form.stable
            schedule = replace(schedule, reading=max(schedule.cycle) if reads else None)
        require_memory(8 * size * width * 16, "the basis", "Print fewer nodes")
        limit = int(min(max(_MAX_STATES // width, 16), engine.backend.spare_bytes() / (32 * size * width)))
        arnoldi, steps = (Arnoldi(pencil, schedule, share.inputs, True, 12), len(schedule.opening) + schedule.stride)
        earlier, order, error = None, -1, np.inf
        while True:
            arnoldi.extend(steps)
            block = Extraction(arnoldi, share.outputs, engine.partition.form.stable).block(0)[0].on_host()
            block = replace(block, inputs=share.model_inputs, outputs=share.model_outputs)
            block, last = (block.transposed() if self._from_outputs else block, steps >= limit or block.order == order)
            swing = self._simulated(block, last)
            if swing is not None and earlier is not None:
                error = float(abs(swing - earlier).max())
            if swing is not None and (last or error <= self._tol * abs(swing).max()):
                return block, swing, error, schedule.lowest == 0
            earlier, order, steps = swing, block.order, steps + max(schedule.stride, steps // 5)

    def _simulated(self, block: Block, last: bool) -> Array | None:
        """None if this model is of no use, but a larger one may be."""
        moving = np.flatnonzero(self._u[:, block.inputs].any(axis=0))
        if not len(moving):
            return np.zeros((len(self.t), len(block.outputs)))
        try:
            form = modal_form(replace(block, B=block.B[:, moving], D=block.D[:, moving]), self._band)
            swing = simulate(form, self.t, self._u[None, :, block.inputs[moving]])[0]
            if not abs(swing).max() < 1e30:
                raise EkmorError("the waveforms grow without bound: the circuit or its model is unstable.")
        except EkmorError:
            if last:
                raise
            return None
        return swing
