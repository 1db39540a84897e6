"""`tran`: the waveforms that a netlist prints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ekmor_gpu._analysis.transient.engine import Settings, run
from ekmor_gpu._analysis.transient.probes import probes_of
from ekmor_gpu._analysis.transient.record import Record
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._analysis.transient.window import printed_times, window_of
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._load import netlist_at
from ekmor_gpu._types import Array

# A waveform is best at the end of a step, and so few rows cost nothing as ends.
_FEW_ROWS = 32
_NONE = partial(np.zeros, 0)


@dataclass(frozen=True, kw_only=True)
class Waveforms:
    """The printed rows of a run, and the extremes of its waveforms, which may lie between the rows."""

    t: Array = field(repr=False)  # seconds
    volts: Array = field(repr=False)  # (times, names); amperes where a name is that of a current
    names: tuple[str, ...]
    droop: float  # the deepest fall of a node below its voltage at time zero
    droop_node: str
    droop_time: float
    rise: float  # the highest rise above it, as on a ground net
    rise_node: str
    order: int
    full_order: int
    error: float  # in volts
    converged: bool
    backend: str
    notes: tuple[str, ...]
    current_error: float = 0.0  # in amperes
    is_current: Array = field(default_factory=_NONE, repr=False)
    lowest: Array = field(default_factory=_NONE, repr=False)
    lowest_times: Array = field(default_factory=_NONE, repr=False)
    highest: Array = field(default_factory=_NONE, repr=False)
    highest_times: Array = field(default_factory=_NONE, repr=False)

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
    dialect: str | None = None,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> Waveforms:
    """Simulate a SPICE netlist with its own sources, from its DC operating point or its initial conditions.

    nodes, step, stop: default to the netlist's .print and .tran lines. A node may be a pattern, or `i(R1)`.
    tol: the error that is allowed, as a share of the largest swing among the voltages, and among the currents.
    dialect, params, scale: as for `load`.
    """
    settings = Settings(tol, backend, solver, progress)
    with netlist_at(path, dialect, params, scale) as circuit:
        window, notes = window_of(circuit, step, stop), circuit.notes + circuit.transient_notes
        probes = probes_of(circuit, [nodes] if isinstance(nodes, str) else nodes, notes)
        stimulus = stimulus_of(circuit, probes, window, notes)
    require_memory(32 * int(window.stop / window.step) * len(probes.names), "this simulation", "Give a longer --step")
    t = printed_times(window)
    if len(t) <= _FEW_ROWS:
        stimulus = replace(stimulus, inputs=stimulus.inputs.with_edges(t))
    record = Record(len(probes.names), window.start, t, with_integrals=False)
    outcome = run(stimulus, record, settings)
    # A current is never the worst node.
    droops, rises = (
        np.where(probes.is_current, -np.inf, extreme.sizes + extreme.sign * (outcome.levels - outcome.starts))
        for extreme in (record.lowest, record.highest)
    )
    return Waveforms(
        t=t,
        volts=outcome.levels + record.rows,
        names=probes.names,
        droop=max(0.0, float(droops.max())),
        droop_node=probes.names[droops.argmax()],
        droop_time=float(record.lowest.times[droops.argmax()]),
        rise=max(0.0, float(rises.max())),
        rise_node=probes.names[rises.argmax()],
        order=outcome.order,
        full_order=stimulus.dynamics.matrices.size,
        error=float(outcome.accuracy.errors[0]),
        converged=outcome.converged,
        backend=outcome.backend,
        notes=(*notes, *outcome.notes),
        current_error=float(outcome.accuracy.errors[1]),
        is_current=probes.is_current,
        lowest=outcome.levels + record.lowest.values,
        lowest_times=record.lowest.times,
        highest=outcome.levels + record.highest.values,
        highest_times=record.highest.times,
    )
