"""The largest change of every node's voltage, since a user cannot know which nodes to print."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.lines import with_fitting_ladders
from ekmor_gpu._analysis.transient.run import PARTS_A_STEP, schedule_for
from ekmor_gpu._analysis.transient.stepping import stepped
from ekmor_gpu._analysis.transient.stimulus import Stimulus, stimulus_of
from ekmor_gpu._analysis.transient.waveforms import window_of
from ekmor_gpu._backends.choice import choose_backend, cpu_seconds
from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.parallel import as_they_finish
from ekmor_gpu._load import netlist_at
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.matrices import coupled_parts
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._system.steady import node_voltages, steady_state
from ekmor_gpu._types import Array

# Beyond this order, a model of all nodes costs more than stepping the circuit.
_MOST_STATES = 800
# Two models are compared at all nodes, at so many of the times at which their states differ most.
_COMPARED_TIMES = 16
_BATCH_ENTRIES = 2**22


@dataclass(frozen=True, kw_only=True)
class NodeChanges:
    """Each node's largest change from its voltage at the start. In a DC grid, that is its voltage without the loads."""

    names: tuple[str, ...] = field(repr=False)
    changes: Array = field(repr=False)  # in volts, and negative for a droop
    times: Array = field(repr=False)
    levels: Array = field(repr=False)  # the volts that the changes are from
    order: int
    full_order: int
    error: float  # in volts: what the last refinement still changed
    converged: bool
    backend: str
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a row for each node."""
        rows = zip(self.names, self.changes.tolist(), self.times.tolist(), strict=True)
        write_csv(path, [("node", "change", "time"), *rows])


@dataclass(frozen=True)
class _Part:
    outputs: Array
    changes: Array
    rows: Array  # the printed time of each
    error: float
    order: int


def tran_all_nodes(
    path: PathLike,
    *,
    step: float | None = None,
    stop: float | None = None,
    tol: float = 1e-3,
    backend: str = "auto",
    solver: str = "auto",
    progress: bool = False,
    dialect: str | None = None,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> NodeChanges:
    """Find the largest change of every node of a SPICE netlist, and when it comes. The arguments are those of `tran`.

    A netlist whose sources do not vary gives its static drop.
    """
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance must be between 0 and 1, not {tol!r}.")
    with netlist_at(path, dialect, params, scale) as circuit:
        return _changes(circuit, step, stop, tol, (backend, solver), progress)


def _changes(
    circuit: Circuit, step: float | None, stop: float | None, tol: float, choice: tuple[str, str], progress: bool
) -> NodeChanges:
    nodes = np.flatnonzero(circuit.used_nodes())[1:]
    names = tuple(map(circuit.nodes.name, nodes.tolist()))
    initial = circuit.initial
    has_start = initial.skips_dc or initial.holds_values or initial.named or initial.numbered
    if not has_start and not (of_kind(circuit.elements, "vi") & (circuit.elements["c"] >= 0)).any():
        return _static_drop(circuit, nodes, names)
    window = window_of(circuit, step, stop)
    circuit = with_fitting_ladders(circuit, window)
    notes = circuit.notes + circuit.transient_notes
    stimulus = stimulus_of(circuit, nodes, window, notes)
    inputs, matrices = Inputs(stimulus, window, outputs=0), stimulus.matrices
    if not matrices.size:
        raise EkmorError(f"{circuit.files[0]} has no node that is free to change.")
    chosen, choice_notes = choose_backend(*choice, matrices, cpu_seconds(matrices.size, len(stimulus.shapes)))
    changes, rows, parts = np.zeros(len(nodes)), np.zeros(len(nodes), int), []
    partition = Partition(matrices, parts=coupled_parts(matrices))
    engine, threads = FactoredSystem(partition, chosen), min(chosen.threads, exact_threads(matrices))
    shares = partition.selections(np.arange(matrices.B.shape[1]), np.arange(len(nodes)))
    with guarded(), progress_bar("simulate", len(shares), "part", progress) as advance:
        for _, part in as_they_finish(partial(_settled, engine, stimulus, inputs, tol), shares, threads):
            changes[part.outputs], rows[part.outputs] = part.changes, part.rows
            parts.append(part)
            advance(1)
    error = max(part.error for part in parts)
    converged = bool(error <= tol * abs(changes).max() + 1e-14)
    if not converged:
        notes.append("The voltages had not settled. Loosen --tol, or give a shorter --step.")
    return NodeChanges(
        names=names,
        changes=changes,
        times=inputs.printed[rows],
        levels=_levels(stimulus, inputs),
        order=sum(part.order for part in parts),
        full_order=matrices.size,
        error=error,
        converged=converged,
        backend=chosen.name,
        notes=(*notes, *choice_notes),
    )


def _levels(stimulus: Stimulus, inputs: Inputs) -> Array:
    if stimulus.first_row is not None:
        return stimulus.first_row
    matrices = stimulus.matrices
    return stimulus.offset + matrices.L @ steady_state(matrices.A, matrices.B[:, [inputs.constant]].toarray()[:, 0])


def _static_drop(circuit: Circuit, nodes: Array, names: tuple[str, ...]) -> NodeChanges:
    unloaded = circuit.elements.copy()
    unloaded["value"][of_kind(unloaded, "i")] = 0
    loaded, levels = node_voltages(circuit)[nodes], node_voltages(replace(circuit, elements=unloaded))[nodes]
    return NodeChanges(
        names=names,
        changes=loaded - levels,
        times=np.zeros(len(nodes)),
        levels=levels,
        order=len(nodes),
        full_order=len(nodes),
        error=0.0,
        converged=True,
        backend="cpu",
        notes=(*circuit.notes, "No source varies, so the change is the static drop that the loads cause."),
    )


def _settled(engine: FactoredSystem, stimulus: Stimulus, inputs: Inputs, tol: float, share: Selection) -> _Part:
    """One part's changes, through a model that is driven from the sources, or else by stepping."""
    matrices, outputs = engine.layout(share.part).matrices, share.model_outputs
    start = np.zeros(len(outputs)) if stimulus.first_row is None else (stimulus.first_row - stimulus.offset)[outputs]
    driven = np.flatnonzero(inputs.moves[share.model_inputs] & (abs(matrices.B).sum(axis=0) > 0))
    if not len(driven):
        return _Part(outputs, -start, np.zeros(len(outputs), int), 0.0, 0)
    found = _by_a_model(engine, share, driven, inputs, start, tol) if engine.partition.form.stable else None
    if found:
        return found
    earlier, error = None, np.inf
    for parts in PARTS_A_STEP:
        changes, rows = _largest(stepped(matrices, share.model_inputs, inputs, parts), start, inputs)
        error = float(abs(abs(changes) - abs(earlier)).max()) if earlier is not None else error
        if error <= tol * abs(changes).max():
            break
        earlier = changes
    return _Part(outputs, changes, rows, error, matrices.size)


def _by_a_model(
    engine: FactoredSystem, share: Selection, driven: Array, inputs: Inputs, start: Array, tol: float
) -> _Part | None:
    pencil, xp = engine.pencil(share.part, eliminate=False), engine.backend.xp
    schedule = schedule_for(EndPoints(pencil, inputs.band))
    most_states = min(_MOST_STATES, engine.backend.spare_bytes() / (32 * (pencil.states + len(start))))
    arnoldi = Arnoldi(pencil, schedule, driven, True, 8)
    steps, earlier = len(schedule.opening) + schedule.stride, None
    while steps * len(driven) <= most_states:
        arnoldi.extend(steps)
        block = Extraction(arnoldi, keep_passive=True).block(0)[0]
        # The states are simulated, and only at the end taken to the nodes.
        own = replace(block, L=xp.eye(block.order), D=xp.zeros((block.order, len(driven)))).on_host()
        try:
            states = xp.asarray(inputs.response(modal_form(own, inputs.band), share.model_inputs[driven]).T)
        except EkmorError:
            return None
        if earlier is not None:
            error, size = _difference((block.L, states), earlier)
            if error <= tol * size:
                return _Part(
                    share.model_outputs, *_largest_of_states(block.L, states, start, inputs), error, block.order
                )
        earlier, steps = (block.L, states), steps + max(schedule.stride, steps // 5)
    return None


def _difference(later: tuple[Any, Any], earlier: tuple[Any, Any]) -> tuple[float, float]:
    """The largest difference of two models at any node, and the largest voltage. Each is its outputs and states."""
    (L, states), (earlier_L, earlier_states) = later, earlier
    moved = to_host(states).copy()
    moved[: len(earlier_states)] -= to_host(earlier_states)[: len(moved)]
    lengths = (np.linalg.norm(each, axis=0) for each in (moved, to_host(states)))
    times = namespace(L).asarray(np.concatenate([np.argsort(-each)[:_COMPARED_TIMES] for each in lengths]))
    volts = L @ states[:, times]
    return float(to_host(abs(volts - earlier_L @ earlier_states[:, times]).max())), float(to_host(abs(volts).max()))


def _largest_of_states(L: Any, states: Any, start: Array, inputs: Inputs) -> tuple[Array, Array]:
    xp, count = namespace(L), max(_BATCH_ENTRIES // states.shape[1], 1)
    changes, rows = [], []
    for first in range(0, len(L), count):
        volts = L[first : first + count] @ states - xp.asarray(start[first : first + count, None])
        if inputs.printed[0] == 0:
            volts[:, 0] = 0.0
        rows.append(abs(volts).argmax(axis=1))
        changes.append(volts[xp.arange(len(volts)), rows[-1]])
    return to_host(xp.concatenate(changes)), to_host(xp.concatenate(rows))


def _largest(voltages: Iterable[Array], start: Array, inputs: Inputs) -> tuple[Array, Array]:
    changes, rows = np.zeros(len(start)), np.zeros(len(start), int)
    for row, volts in enumerate(voltages):
        is_larger = (abs(volts - start) > abs(changes)) & (inputs.printed[row] > 0)
        changes[is_larger], rows[is_larger] = (volts - start)[is_larger], row
    return changes, rows
