"""The public way to a grid's decaps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from numbers import Real

import numpy as np

from ekmor_gpu._analysis.decap.runs import Runs
from ekmor_gpu._analysis.decap.search import ROUNDS, RUNS_A_ROUND, Search
from ekmor_gpu._analysis.transient.all_nodes import NodeChanges, node_changes, watched_pairs
from ekmor_gpu._analysis.transient.engine import Settings, parts_of
from ekmor_gpu._analysis.transient.initial import has_initial_conditions
from ekmor_gpu._analysis.transient.probes import Probes
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._analysis.transient.window import is_static, window_of
from ekmor_gpu._backends.choice import choose_backend, cpu_seconds
from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, Transient, of_kind, plain_row
from ekmor_gpu._circuit.groups import with_patterns_spelled_out
from ekmor_gpu._circuit.ports import choose_ports
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, write_csv, write_lines
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._linalg.parallel import in_threads, single_threaded_blas
from ekmor_gpu._load import netlist_at
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._types import Array

# The tolerance of the transients that judge the grid before and after.
_TOL = 1e-3
# Equal steps are halved until they give those transients' worst change within the first share, or for sensitivities
# the second.
_SEARCH_AGREEMENT, _SENSITIVITY_AGREEMENT = 0.02, 2e-4
# Sensitivities must also change by less than this share of the largest, from one halving to the next.
_GRADIENT_AGREEMENT = 5e-3
_FEWEST_STEPS, _MOST_STEPS = 500, 32_000
_VERIFICATIONS = 4


@dataclass(frozen=True, kw_only=True)
class Decaps:
    """`before` and `after` are transients of the full circuit. With sensitivities, there are no decaps and no
    `after`.
    """

    sites: tuple[tuple[str, str], ...] = field(repr=False)
    farads: Array = field(repr=False)
    sensitivities: Array | None = field(repr=False)  # volts of the worst change for each farad
    series_ohms: float
    limit: float | None
    met: bool
    worst: float  # the largest change that is left, in volts
    worst_node: str
    before: NodeChanges = field(repr=False)
    after: NodeChanges | None = field(repr=False)

    def save(self, path: PathLike) -> None:
        """Write SPICE lines to include in the deck, or the sensitivities as CSV."""
        if self.sensitivities is None:
            write_lines(path, self._lines())
            return
        rows = ((*site, value) for site, value in zip(self.sites, self.sensitivities.tolist(), strict=True))
        write_csv(path, [("node", "other_node", "volts_per_farad"), *rows])

    def _lines(self) -> Iterator[str]:
        yield f"* Decaps by ekmor-gpu: {self.farads.sum():.4g} F, which leave a worst change of {self.worst:.4g} V"
        for at in np.flatnonzero(self.farads).tolist():
            one, other = self.sites[at]
            if self.series_ohms:
                yield f"Rdecap{at} {one} {(one := f'decap_{at}')} {self.series_ohms!r}"
            yield f"Cdecap{at} {one} {other} {self.farads[at]:.5g}"


def decap(
    path: PathLike,
    *,
    limit: float | None = None,
    sites: Sequence[str] | None = None,
    max_per_site: float | None = None,
    series_ohms: float = 0.0,
    sensitivity: bool = False,
    stop: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    progress: bool = False,
    dialect: str | None = None,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> Decaps:
    """Find the least added capacitance that keeps every node's change within `limit`, in volts.

    sites: nodes, patterns or pairs as "a:b". By default they are the loads, each across its own two nodes.
    max_per_site, series_ohms: the most farads at one site, and the resistance in series with each decap.
    sensitivity: only find by how many volts a farad at each site changes the worst change.
    """
    if (limit is None) != sensitivity:
        raise EkmorError("give either the limit in volts (--limit), or ask for the sensitivities (--sensitivity).")
    for name, value in (("limit", limit), ("max_per_site", max_per_site), ("series_ohms", series_ohms or None)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < inf):
            raise EkmorError(f"{name} must be a positive number, not {value!r}.")
    with netlist_at(path, dialect, params, scale) as circuit, guarded(), single_threaded_blas():
        if circuit.lines or has_initial_conditions(circuit) or is_static(circuit):
            raise EkmorError(
                f"{circuit.files[0]}: decaps need a source that varies, and no lines or initial conditions."
            )
        ends = _site_nodes(circuit, [sites] if isinstance(sites, str) else sites)
        grid = _Grid(
            circuit, window_of(circuit, None, stop), ends, float(series_ohms), Settings(_TOL, backend, solver, progress)
        )
        farads, after = np.zeros(len(ends)), None
        if limit is not None:
            with progress_bar("search", len(grid.parts) * ROUNDS * RUNS_A_ROUND, "run", progress) as advance:
                farads, after = grid.least_decaps(limit, max_per_site or inf, advance)
        sensitivities = grid.sensitivities() if sensitivity else None
    last = after or grid.before
    worst = int(abs(last.changes).argmax())
    return Decaps(
        sites=tuple((circuit.nodes.name(one), circuit.nodes.name(other)) for one, other in ends.tolist()),
        farads=farads,
        sensitivities=sensitivities,
        series_ohms=float(series_ohms),
        limit=limit,
        met=last.converged and (limit is None or bool(abs(last.changes[worst]) <= limit)),
        worst=abs(float(last.changes[worst])),
        worst_node=last.names[worst],
        before=grid.before,
        after=after,
    )


def _site_nodes(circuit: Circuit, sites: Sequence[str] | None) -> Array:
    if sites is None:
        loads = circuit.elements[of_kind(circuit.elements, "i")]
        ends = np.c_[loads["a"], loads["b"]]
    else:
        ends = np.array(
            [
                (port.plus, port.minus)
                for port in choose_ports(circuit, with_patterns_spelled_out(circuit, sites), None, None)
            ],
            int,
        ).reshape(-1, 2)
    ends = np.where(ends[:, :1] == 0, ends[:, ::-1], ends)[ends[:, 0] != ends[:, 1]]
    if not len(ends):
        raise EkmorError(f"{circuit.files[0]} has no loads to put decaps at. Name the sites with --sites.")
    return ends[np.sort(np.unique(np.sort(ends), axis=0, return_index=True)[1])]


class _Grid:
    """The circuit's parts that have sites, each with the numbers of its watched voltages and of its sites."""

    def __init__(self, circuit: Circuit, window: Transient, ends: Array, ohms: float, settings: Settings) -> None:
        self._circuit, self._window, self._ends, self._ohms, self._settings = circuit, window, ends, ohms, settings
        self._watched = watched_pairs(circuit)
        self.before, count = node_changes(circuit, self._watched, window, settings), len(self._watched)
        pairs = np.r_[self._watched, ends]
        probes = Probes.across([""] * len(pairs), pairs[:, 0], pairs[:, 1], np.ones(len(pairs)), is_current=False)
        stimulus, is_reciprocal = stimulus_of(circuit, probes, window, []), not of_kind(circuit.elements, "efgh").any()
        whole = stimulus.dynamics.matrices
        seconds = ROUNDS * RUNS_A_ROUND * cpu_seconds(whole.size, whole.B.shape[1])
        self._backend = choose_backend(settings.backend, settings.solver, whole, seconds)[0]
        self.parts: list[tuple[Runs, Array, Array]] = []
        for dynamics, inputs, outputs in map(stimulus.of_part, parts_of(stimulus)):
            sites = outputs[outputs >= count] - count
            if len(sites) and dynamics.matrices.B.nnz:
                runs = Runs(dynamics.matrices, inputs, len(sites), ohms, is_reciprocal, self._backend)
                self.parts.append((runs, outputs[outputs < count], sites))

    def _fit_steps(self, runs: Runs, stop: float, agrees: Callable[[], bool]) -> None:
        """The rows of the .tran line often are the sources' corners too, so the steps start from them."""
        rows = max(round(stop / self._window.step), 1)
        steps = int(np.ceil(rows * 2.0 ** np.ceil(np.log2(_FEWEST_STEPS / rows))))
        while steps <= _MOST_STEPS:
            runs.set_grid(stop, steps)
            if agrees():
                return
            steps *= 2
        raise EkmorError(
            f"{self._circuit.files[0]}: the run is too long beside its edges to choose decaps. Stop earlier."
        )

    def sensitivities(self) -> Array:
        worst, found = int(abs(self.before.changes).argmax()), np.zeros(len(self._ends))
        change, when = self.before.changes[worst], float(self.before.times[worst])
        for runs, watched, sites in (part for part in self.parts if worst in part[1] and when > 0):
            found[sites] = self._settled_gradient(runs, int(watched.searchsorted(worst)), change, when)
        return found

    def _settled_gradient(self, runs: Runs, at: int, change: float, when: float) -> Array:
        """Just after a corner of the loads, the slopes need far shorter steps than the voltage does."""
        volts, gradients = [inf], [np.full(runs.sites, inf)]

        def agrees() -> bool:
            volts.append(float(runs.forward(np.zeros(runs.sites), slice(at, at + 1)).values()[0, -1]))
            gradients.append(runs.gradient(np.array([at]), np.sign(change) * np.eye(1, runs.steps, runs.steps - 1)))
            off = min(abs(volts[-1] - change), abs(volts[-1] - volts[-2]))
            has_settled = abs(gradients[-1] - gradients[-2]).max() <= _GRADIENT_AGREEMENT * abs(gradients[-1]).max()
            return off <= _SENSITIVITY_AGREEMENT * abs(change) and bool(has_settled)

        self._fit_steps(runs, when, agrees)
        return gradients[-1]

    def least_decaps(self, limit: float, most: float, advance: Callable[[int], None]) -> tuple[Array, NodeChanges]:
        """The search's own steps are a little off, so its limits are corrected by each transient of the full
        circuit.
        """
        farads, judged = np.zeros(len(self._ends)), self.before
        parts = [part for part in self.parts if abs(judged.changes[part[1]]).max(initial=0) > limit]
        searches = [Search(runs, most, advance) for runs, _, _ in parts]

        def improve(at: int) -> None:
            (runs, watched, sites), search = parts[at], searches[at]
            true = abs(judged.changes[watched])
            if judged is self.before:
                self._fit_steps(
                    runs,
                    self._window.stop,
                    lambda: abs(search.peaks(farads[sites]).max() / true.max() - 1) < _SEARCH_AGREEMENT,
                )
                require_memory(12 * runs.steps * len(watched), "the search", "Stop earlier")
            elif true.max() <= limit:
                return
            limits = np.maximum(limit * (1 - _TOL) + search.peaks(farads[sites]) - true, limit / 2)
            if judged is self.before:
                search.optimize(limits)
            search.scale_to(limits)
            farads[sites] = [float(f"{value:.5g}") for value in search.farads.tolist()]

        for _ in range(_VERIFICATIONS if parts else 0):
            earlier = farads.copy()
            in_threads(improve, range(len(parts)), self._backend.threads)
            self._backend.trim()
            if np.array_equal(farads, earlier):
                break
            judged = node_changes(self._with_decaps(farads), self._watched, self._window, self._settings)
        return farads, judged

    def _with_decaps(self, farads: Array) -> Circuit:
        circuit, rows = self._circuit, []
        for at in np.flatnonzero(farads).tolist():
            one, other = self._ends[at].tolist()
            if self._ohms:
                outer, one = one, circuit.nodes.add(f"decap#{at}")
                rows.append(plain_row("r", outer, one, self._ohms))
            rows.append(plain_row("c", one, other, farads[at]))
        return replace(circuit, elements=np.concatenate([circuit.elements, np.array(rows, ELEMENT)], dtype=ELEMENT))
