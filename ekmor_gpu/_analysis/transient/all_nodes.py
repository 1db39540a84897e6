"""The largest change of every node's voltage, since a user cannot know which nodes to print."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._analysis.transient.engine import Settings, run
from ekmor_gpu._analysis.transient.hot_spots import hot_spots, wires_between
from ekmor_gpu._analysis.transient.probes import Probes
from ekmor_gpu._analysis.transient.record import Record
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._analysis.transient.window import is_static, window_or_static
from ekmor_gpu._circuit.circuit import Circuit, Transient, of_kind
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._load import netlist_at
from ekmor_gpu._types import Array

_COLUMNS = ("node", "change", "time", "lowest", "lowest_time", "highest", "highest_time")


def _empty() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class NodeChanges:
    """Each node's largest change from its voltage at the start. In a DC grid, that is its voltage without the loads."""

    names: tuple[str, ...] = field(repr=False)
    changes: Array = field(repr=False)  # in volts, and negative for a droop
    times: Array = field(repr=False)
    levels: Array = field(repr=False)  # the volts that the changes are from
    order: int
    full_order: int
    error: float  # in volts
    converged: bool
    backend: str
    notes: tuple[str, ...]
    lowest: Array = field(default_factory=_empty, repr=False)  # in volts
    lowest_times: Array = field(default_factory=_empty, repr=False)
    highest: Array = field(default_factory=_empty, repr=False)
    highest_times: Array = field(default_factory=_empty, repr=False)
    static_changes: Array = field(default_factory=_empty, repr=False)  # what the loads cause at the start
    droop_spots: tuple[int, ...] = ()  # the nodes at the distinct hot spots, the worst first
    rise_spots: tuple[int, ...] = ()
    pads: tuple[str, ...] = field(default=(), repr=False)  # the nodes of the supplies' sources

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a row for each node."""
        columns = self.changes, self.times, self.lowest, self.lowest_times, self.highest, self.highest_times
        given = [column.tolist() for column in columns if len(column)]
        write_csv(path, [_COLUMNS[: 1 + len(given)], *zip(self.names, *given, strict=True)])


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
    settings = Settings(tol, backend, solver, progress)
    with netlist_at(path, dialect, params, scale) as circuit:
        window = window_or_static(circuit, step, stop)
        return node_changes(circuit, watched_pairs(circuit), window, settings)


def watched_pairs(circuit: Circuit) -> Array:
    """Each node against ground, and then the two nodes of each load that lies between two rails."""
    nodes, loads = np.flatnonzero(circuit.used_nodes())[1:], circuit.elements[of_kind(circuit.elements, "i")]
    ends = np.c_[loads["a"], loads["b"]]
    return np.r_[np.c_[nodes, 0 * nodes], np.unique(ends[(ends > 0).all(axis=1) & (ends[:, 0] != ends[:, 1])], axis=0)]


def node_changes(circuit: Circuit, pairs: Array, window: Transient, settings: Settings) -> NodeChanges:
    notes, static, name = circuit.notes + circuit.transient_notes, is_static(circuit), circuit.nodes.name
    names = [f"{name(plus)}:{name(minus)}" if minus else name(plus) for plus, minus in pairs.tolist()]
    nodes, wires = pairs[pairs[:, 1] == 0, 0], wires_between(circuit, pairs)
    probes = Probes.across(names, pairs[:, 0], pairs[:, 1], np.ones(len(pairs)), is_current=False)
    stimulus, pads = stimulus_of(circuit, probes, window, notes), _pads(circuit)
    record = Record(len(pairs), window.start, np.zeros(0), with_integrals=False)
    outcome = run(stimulus, record, settings)
    if static:
        notes.append("No source varies, so the change is the static drop that the loads cause.")
    levels = outcome.unloaded if static else outcome.starts
    down, up = (outcome.levels - levels + extreme.values for extreme in (record.lowest, record.highest))
    # What a load between two rails sees is their difference, so where there are such loads, they alone are spots.
    counts = (pairs[:, 1] > 0) | (len(nodes) == len(pairs)) | _has_grounded_loads(circuit)
    size = stimulus.dynamics.matrices.size
    return NodeChanges(
        names=probes.names,
        changes=np.where(up > -down, up, down),
        times=np.where(up > -down, record.highest.times, record.lowest.times),
        levels=levels,
        order=len(nodes) if static else outcome.order,
        full_order=len(nodes) if static else size,
        error=float(outcome.accuracy.errors[0]),
        converged=outcome.converged,
        backend=outcome.backend,
        notes=(*notes, *outcome.notes),
        lowest=levels + down,
        lowest_times=record.lowest.times,
        highest=levels + up,
        highest_times=record.highest.times,
        static_changes=outcome.levels - outcome.unloaded,
        droop_spots=hot_spots(-down * counts, wires),
        rise_spots=hot_spots(up * counts, wires),
        pads=pads,
    )


def _has_grounded_loads(circuit: Circuit) -> bool:
    loads = circuit.elements[of_kind(circuit.elements, "i")]
    return bool((np.minimum(loads["a"], loads["b"]) == 0).any())


def _pads(circuit: Circuit) -> tuple[str, ...]:
    """Other sources of 0 V are vias."""
    sources = circuit.elements[of_kind(circuit.elements, "v")]
    sources = sources[(sources["value"] != 0) | (np.minimum(sources["a"], sources["b"]) == 0)]
    return tuple(map(circuit.nodes.name, np.setdiff1d([sources["a"], sources["b"]], [0]).tolist()))
