"""The default job and the paper's table, on every back end and solver that works here."""

import multiprocessing
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ekmor_gpu._backends.self_test import all_self_tests
from ekmor_gpu._bench.cases import Case, generated_case, ibm_cases
from ekmor_gpu._bench.machine import gpu, hardware, packages, peak_bytes
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._load import load
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.prepared import prepare
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._types import Array

# The errors are taken over this many evenly spaced inputs, and all outputs.
ERROR_INPUTS = 64
_BAND = (1.0, 1e12)


def run_suite(
    folder: str | None,
    nodes: Sequence[int],
    grids: Sequence[str] | None,
    port_count: int | None,
    order_per_port: int | None,
    methods: Sequence[str],
    backends: Sequence[str],
    points: int,
    progress: bool,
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
    runs, default_jobs = list[dict[str, Any]](), list[dict[str, Any]]()
    hz = np.geomspace(*_BAND, points)
    with tempfile.TemporaryDirectory() as scratch:
        cases += [
            generated_case(Path(scratch), n, port_count, order_per_port) for n in nodes or [20_000] * (not folder)
        ]
        with progress_bar("bench", len(cases) * (len(engines) * len(methods) + len(defaults)), "run", progress) as step:

            def attempt(what: str, work: Any, case: Case, *arguments: Any) -> list[dict[str, Any]]:
                """Its result, or none and a note."""
                try:
                    return [_in_new_process(work, case, *arguments)]
                except EkmorError as error:
                    notes.append(f"{case.name}, {what}: {error}")
                    return []
                finally:
                    step(1)

            for case in cases:
                exact = _in_new_process(_exact_columns, case, hz) if points else None
                for backend, solver in engines:
                    own = []
                    for method in methods:
                        what = f"{method} on {backend} ({solver})"
                        own += attempt(what, _measure, case, method, backend, solver, hz, exact)
                    runs += _with_error_reduction(own)
                for backend, solver in defaults.items():
                    default_jobs += attempt(f"the default job on {backend}", _default_job, case, backend, solver)
    if not runs:
        raise EkmorError(notes[-1])
    notes.append(
        f"The methods run in per-port mode. Their error is absolute, in ohms, at {points} frequencies from 1 Hz to"
        f" 1 THz, over up to {ERROR_INPUTS} inputs. Its reduction is against MM. Times include factoring, but not"
        " reading."
    )
    results = {"runs": runs, "default_jobs": default_jobs, "notes": notes}
    return {"machine": hardware(), "cuda": gpu(), "packages": packages()} | results


def _with_error_reduction(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    base = next((run["error"] for run in runs if run["method"] == "mm"), None)
    return [r | {"error_reduction": 1 - r["error"] / base if base and r["method"] != "mm" else None} for r in runs]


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


def _in_new_process(work: Any, *arguments: Any) -> Any:
    """So that each run has its own peak memory, and nothing cached."""
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(work, *arguments).result()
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
        **{"dimension": system.order, "ports": ports, "order": model.order, "error": error},
        **{"seconds_per_port": model.report.times["total"] / ports, "times": model.report.times, "peak_bytes": peak},
    }
