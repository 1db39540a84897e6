"""The default job and the paper's table, on every back end and solver that works here."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil

from ekmor_gpu._backends.self_test import all_self_tests, feature_self_tests
from ekmor_gpu._bench.cases import Case, generated_case, ibm_cases
from ekmor_gpu._bench.machine import gpu, hardware, packages, peak_bytes
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._load import load
from ekmor_gpu._nets.arrays import uniform_wires
from ekmor_gpu._nets.checks import device_namespace, nets_self_test
from ekmor_gpu._nets.entrance import reduce_nets
from ekmor_gpu._nets.launch import MOST_NODES
from ekmor_gpu._reduce import prepare
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._types import Array

# The errors are taken over this many evenly spaced inputs, and all outputs.
ERROR_INPUTS = 64
_BAND = (1.0, 1e12)
_BATCH_NETS = 100_000

Row = dict[str, Any]


def run_suite(
    folder: str | None,
    nodes: Sequence[int],
    grids: Sequence[str] | None,
    port_count: int | None,
    order_per_port: int | None,
    methods: Sequence[str],
    backends: Sequence[str],
    points: int,
    time_limit: float,
    show_row: Callable[[str, Row], None],
) -> dict[str, Any]:
    cases = ibm_cases(folder, grids, port_count, order_per_port) if folder else []
    tests = [test for test in all_self_tests() if not backends or test["backend"] in backends]
    engines = [(test["backend"], test["solver"]) for test in tests if test["passed"]]
    failures = {test["message"]: test["backend"] for test in tests if not test["passed"]}
    if missing := [
        f"{name}: {why}" for why, name in failures.items() if name in backends and name not in dict(engines)
    ]:
        raise EkmorError(missing[0])
    notes = [f"Left out, {backend}: {message}" for message, backend in failures.items()]
    # The first solver of a back end is its default.
    methods, defaults = methods or ("mm", "eks", "aeks"), dict(reversed(engines))
    results: dict[str, list[Row]] = {"default_jobs": [], "net_batches": [], "runs": []}
    hz = np.geomspace(*_BAND, points)

    def attempt(table: str, what: str, work: Callable[..., Row], *arguments: Any) -> None:
        """Adds a row to a table, or else a note."""
        try:
            row = _in_new_process(time_limit, work, *arguments)
        except EkmorError as error:
            notes.append(f"{what}: {error}")
            return
        results[table].append(_beside_the_others(row, results[table]))
        show_row(table, results[table][-1])

    with tempfile.TemporaryDirectory() as scratch:
        sizes = nodes or [20_000] * (not folder)
        cases += [generated_case(Path(scratch), size, port_count, order_per_port) for size in sizes]
        # The CPU comes first, so that each later row has its ratio at once.
        in_turn = sorted(defaults.items(), key=lambda engine: engine[0] != "cpu")
        for case, (backend, solver) in product(cases, in_turn):
            attempt("default_jobs", f"{case.name}, the default job on {backend}", _default_job, case, backend, solver)
        for backend in (name for name, _ in in_turn if name != "scipy"):
            attempt("net_batches", f"the batch of nets on {backend}", _net_batch, backend)
        for case in cases:
            exact = _in_new_process(None, _exact_columns, case, hz) if points else None
            for (backend, solver), method in product(engines, methods):
                what = f"{case.name}, {method} on {backend} ({solver})"
                attempt("runs", what, _measure, case, method, backend, solver, hz, exact)
    runs = results["runs"]
    runs[:] = [_beside_the_others(run, runs) for run in runs]
    if not runs:
        raise EkmorError(notes[-1])
    notes.append(
        f"The methods run in per-port mode. Their error is absolute, in ohms, at {points} frequencies from 1 Hz to"
        f" 1 THz, over up to {ERROR_INPUTS} inputs. Its reduction is against MM. Times include factoring, but not"
        " reading."
    )
    return {
        "machine": hardware(),
        "cuda": gpu(),
        "packages": packages(),
        "self_tests": [*tests, nets_self_test(), *feature_self_tests()],
        **results,
        "notes": notes,
    }


def _beside_the_others(row: Row, others: Sequence[Row]) -> Row:
    """The row with its speed as a multiple of the CPU's, and its error's reduction against MM's."""
    alike = [other for other in (*others, row) if other.get("grid") == row.get("grid")]
    on_cpu = (other for other in alike if other["backend"] == "cpu" and other.get("method") == row.get("method"))
    base = next((other["seconds"] for other in on_cpu), None)
    row = row | {"times_the_cpu": base and base / row["seconds"]}
    if "method" not in row:
        return row
    error = next((other["error"] for other in alike if other["method"] == "mm"), None)
    return row | {"error_reduction": 1 - row["error"] / error if error and row["method"] != "mm" else None}


def _net_sizes() -> Any:
    """As in a routed block: half have under ten sections, and one in a hundred has over a hundred."""
    return np.minimum(2 + np.random.default_rng(0).lognormal(2, 1.15, _BATCH_NETS).astype(int), MOST_NODES - 1)


def _net_batch(backend: str) -> Row:
    """Wires in a real design's mix of sizes, from arrays that are on the back end already."""
    xp = device_namespace() if backend == "cuda" else np
    wires = uniform_wires(_net_sizes(), 20.0, 1e-16)
    nets = wires._moved(xp.asarray)
    start = perf_counter()
    error = float(to_host(reduce_nets(nets).errors.max()))
    return {"backend": backend, "nets": _BATCH_NETS, "error": error, "seconds": perf_counter() - start}


def _default_job(case: Case, backend: str, solver: str) -> dict[str, Any]:
    """Up to a checked, passive model."""
    system = load(case.path, **case.loading)
    with prepare(system, backend=backend, solver=solver) as prepared:
        report = prepared.reduce(band=_BAND).report
    facts = {
        name: getattr(report, name) for name in ("backend", "solver", "order", "tol", "error", "converged", "passive")
    }
    sizes = {"grid": case.name, "dimension": system.order, "ports": len(system.input_names)}
    return sizes | facts | {"seconds": report.times["total"], "peak_bytes": peak_bytes()}


def _in_new_process(time_limit: float | None, work: Any, *arguments: Any) -> Any:
    """Each run has a process of its own, so that it has its own peak memory, caches nothing, and can be stopped."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = psutil.Process(pool.submit(os.getpid).result())
        try:
            return pool.submit(work, *arguments).result(time_limit)
        except TimeoutError:
            worker.kill()
            raise EkmorError(f"it was stopped after {time_limit:g} s. Raise --time-limit.") from None
        except BrokenProcessPool:
            raise EkmorError("the run was killed, most likely for lack of memory.") from None


def _error_inputs(ports: int) -> Array:
    return np.unique(np.linspace(0, ports - 1, ERROR_INPUTS).round().astype(int))


def _exact_columns(case: Case, hz: Array) -> Array:
    matrices = load(case.path, **case.loading)._matrices
    inputs = _error_inputs(matrices.B.shape[1])
    return ExactResponse(replace(matrices, B=matrices.B[:, inputs], D=matrices.D[:, inputs]))(hz)


def _measure(case: Case, method: str, backend: str, solver: str, hz: Array, exact: Array | None) -> dict[str, Any]:
    system = load(case.path, **case.loading)
    # Preparing first keeps a GPU's start-up and self-test out of the time.
    with prepare(system, backend=backend, solver=solver) as prepared:
        model = prepared.reduce(method, order_per_port=case.order_per_port, mode="per-port", band=_BAND)
    peak, ports, error = peak_bytes(), len(system.input_names), None
    if exact is not None:
        blocks, error = {int(block.inputs[0]): block for block in model._blocks}, 0.0
        for column, port in enumerate(_error_inputs(ports)):
            difference = exact[:, :, column].copy()
            difference[:, blocks[port].outputs] -= blocks[port].response(hz)[:, :, 0]
            error = max(error, float(abs(difference).max()))
    return {
        **{"grid": case.name, "backend": backend, "solver": model.report.solver, "method": method},
        "seconds": model.report.times["total"],
        **{"dimension": system.order, "ports": ports, "order": model.order, "error": error},
        **{"seconds_per_port": model.report.times["total"] / ports, "times": model.report.times, "peak_bytes": peak},
    }
