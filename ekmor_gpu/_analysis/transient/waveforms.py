"""Transient simulation of a netlist through a reduced model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.lines import with_fitting_ladders
from ekmor_gpu._analysis.transient.probes import probes_of
from ekmor_gpu._analysis.transient.run import Run
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._circuit.circuit import Circuit, Transient
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._load import netlist_at
from ekmor_gpu._types import Array

MAX_TIMES = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Waveforms:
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
    dialect: str | None = None,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> Waveforms:
    """Simulate a SPICE netlist with its own sources, from its DC operating point or its initial conditions.

    nodes, step, stop: default to the netlist's .print and .tran lines. A node may be `i(V1)` too.
    tol: the model grows until the waveforms change by less than this share of their largest swing.
    dialect, params, scale: as for `load`.
    """
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise EkmorError(f"the tolerance must be between 0 and 1, not {tol!r}.")
    with netlist_at(path, dialect, params, scale) as circuit:
        window = window_of(circuit, step, stop)
        circuit = with_fitting_ladders(circuit, window)
        notes = circuit.notes + circuit.transient_notes
        probes = probes_of(circuit, [nodes] if isinstance(nodes, str) else nodes, notes)
        stimulus, is_current = stimulus_of(circuit, probes, window, notes), np.array([not p.voltages for p in probes])
    inputs = Inputs(stimulus, window)
    run = Run(stimulus, inputs, is_current, tol)
    with guarded():
        run.reduce_and_simulate(backend, solver, progress)
    if not run.converged:
        notes.append("The waveforms had not settled at the largest model. Loosen --tol, or print fewer nodes.")
    values, start = run.level + run.swing, run.level if stimulus.first_row is None else stimulus.first_row
    values[inputs.printed == 0] = start
    swing, names = (run.swing if stimulus.first_row is None else values - start) * ~is_current, [p.name for p in probes]
    # A current is never the worst node.
    when, lowest = np.unravel_index((swing + 1e300 * is_current).argmin(), swing.shape)
    highest = (swing.max(axis=0) - 1e300 * is_current).argmax()
    return Waveforms(
        t=inputs.printed,
        volts=values,
        names=tuple(names),
        droop=max(0.0, -float(swing.min())),
        droop_node=names[lowest],
        droop_time=float(inputs.printed[when]),
        rise=max(0.0, float(swing.max())),
        rise_node=names[highest],
        order=run.order,
        full_order=stimulus.matrices.size,
        error=float(run.errors.max(where=~is_current, initial=0.0)),
        converged=run.converged,
        backend=run.backend,
        notes=(*notes, *run.notes),
    )


def window_of(circuit: Circuit, step: float | None, stop: float | None) -> Transient:
    file, own = circuit.files[0], circuit.transient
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
