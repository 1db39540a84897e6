"""The mean, RMS and peak current of every resistor, which electromigration limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._analysis.transient.engine import Settings, run
from ekmor_gpu._analysis.transient.probes import Probes
from ekmor_gpu._analysis.transient.record import Record
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._analysis.transient.window import window_or_static
from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._load import netlist_at
from ekmor_gpu._types import Array


@dataclass(frozen=True, kw_only=True)
class BranchCurrents:
    """Each resistor's current in amperes, from its first node to its second."""

    names: tuple[str, ...] = field(repr=False)
    mean: Array = field(repr=False)
    rms: Array = field(repr=False)
    peak: Array = field(repr=False)  # the largest in size, with its sign
    peak_times: Array = field(repr=False)
    order: int
    full_order: int
    error: float  # in amperes
    converged: bool
    backend: str
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a row for each resistor."""
        columns = (column.tolist() for column in (self.mean, self.rms, self.peak, self.peak_times))
        write_csv(path, [("resistor", "mean", "rms", "peak", "peak_time"), *zip(self.names, *columns, strict=True)])


def tran_all_branches(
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
) -> BranchCurrents:
    """Find the mean, RMS and peak current of every resistor of a SPICE netlist. The arguments are those of `tran`."""
    settings = Settings(tol, backend, solver, progress)
    with netlist_at(path, dialect, params, scale) as circuit:
        notes = circuit.notes + circuit.transient_notes
        resistors = circuit.elements[of_kind(circuit.elements, "r") & (circuit.elements["label"] >= 0)]
        if shorts := int((resistors["value"] == 0).sum()):
            notes.append(f"Left out: {counted(shorts, 'resistor')} of zero ohms, whose current no voltage gives.")
        if not len(resistors := resistors[resistors["value"] != 0]):
            raise EkmorError(f"{circuit.files[0]} has no resistor.")
        names = list(map(circuit.labels.name, resistors["label"].tolist()))
        probes = Probes.across(names, resistors["a"], resistors["b"], 1 / resistors["value"], is_current=True)
        window = window_or_static(circuit, step, stop)
        stimulus = stimulus_of(circuit, probes, window, notes)
    record = Record(len(names), window.start, np.zeros(0), with_integrals=True)
    outcome = run(stimulus, record, settings)
    (mean, square), levels = record.integrals / (window.stop - window.start), outcome.levels
    lowest, highest = levels + record.lowest.values, levels + record.highest.values
    return BranchCurrents(
        names=probes.names,
        mean=levels + mean,
        rms=np.sqrt((levels + mean) ** 2 + np.maximum(square - mean**2, 0)),
        peak=np.where(highest >= -lowest, highest, lowest),
        peak_times=np.where(highest >= -lowest, record.highest.times, record.lowest.times),
        order=outcome.order,
        full_order=stimulus.dynamics.matrices.size,
        error=float(outcome.accuracy.errors[1]),
        converged=outcome.converged,
        backend=outcome.backend,
        notes=(*notes, *outcome.notes),
    )
