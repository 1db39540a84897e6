"""An upper bound on what any GPU can gain on the default call. It is never a GPU timing.

The bound is the `cpu` back end's time on all cores, over the host's share of the `cuda` back end's work. The device's
own work runs on the tests' stand-in, and counts as free. The host is charged with the time outside device calls, with
each ordering and each symbolic analysis that cuDSS does on the CPU, and with each launch and each synchronisation.
`--json` prints the bounds, the seconds and the counts.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import ibm_grid, judge, show_machine, timed
from benchmarks.default_call import JOBS, Job

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from support import standin

from ekmor_gpu._backends.self_test import all_self_tests, feature_self_tests
from ekmor_gpu._linalg.ordering import Ordering, fill_reducing_order
from ekmor_gpu._linalg.packed import SymmetricPattern
from ekmor_gpu._linalg.sparse import canonical, submatrix

BOUNDED = {name: JOBS[name] for name in ("ibmpg2", "ibmpg2t", "generated")}
COUNTED = {"ibmpg1t": JOBS["ibmpg1t"], "ibmpg1t-16": Job(lambda: ibm_grid("ibmpg1t", 16))}
# Assumed, not measured: one operation through CuPy's Python layer, and one wait for an idle device.
LAUNCH_SECONDS, SYNCHRONISATION_SECONDS = 10e-6, 20e-6
MOST = {"operation": 5000, "synchronisation": 300, "factor": 100}


def analysis_seconds(analyses: list[tuple[Any, Ordering | None]]) -> tuple[float, float]:
    """What the orderings and the symbolic analyses take here, on one core.

    Our greedy order stands for cuDSS's minimum degree order, and METIS for its dissection.
    """
    ordering = symbolic = 0.0
    for matrix, kind in analyses:
        pattern = canonical(matrix + matrix.T)
        seconds, order = timed(lambda: fill_reducing_order(pattern, kind or "greedy"))  # noqa: B023
        ordered = canonical(submatrix(pattern, order))
        ordering += seconds * bool(kind)
        symbolic += timed(lambda: SymmetricPattern(ordered, np.ones(len(order))))[0]  # noqa: B023
    return ordering, symbolic


def measure(job: Job) -> dict[str, Any]:
    system = job.system()
    on_cpu, _ = timed(lambda: job.reduce(system))
    with standin.installed() as device:
        # The self-test is a process's start-up, not the job's.
        assert all(test["passed"] for test in (*all_self_tests(), *feature_self_tests()))
        device.capacity, device.seconds, device.analyses = 24 * 2**30, 0.0, []
        device.counts.clear()
        total, model = timed(lambda: job.reduce(system, "cuda"))
        assert model.report.converged and model.report.backend == "cuda"
        counts = {name: device.counts[name] for name in (*MOST, "factored matrix", "symbolic", "upload", "download")}
        seconds = {"steering": total - device.seconds}
        seconds["ordering"], seconds["symbolic"] = analysis_seconds(device.analyses)
    seconds["calls"] = LAUNCH_SECONDS * counts["operation"] + SYNCHRONISATION_SECONDS * counts["synchronisation"]
    return {"cpu": on_cpu, "host": seconds, "counts": counts, "bound": on_cpu / sum(seconds.values())}


if __name__ == "__main__":
    jobs = BOUNDED | COUNTED
    found = {name: measure(jobs[name]) for name in [name for name in sys.argv[1:] if name in jobs] or jobs}
    if "--json" in sys.argv:
        print(json.dumps({"bounds": {name: own["bound"] for name, own in found.items()}, "jobs": found}))
        sys.exit()
    show_machine()
    for job_name, own in found.items():
        shares = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in own["host"].items())
        print(f"{job_name}: cpu {own['cpu']:.2f} s; on the host: {shares}; {own['counts']}")
        if job_name in BOUNDED:
            judge("  the bound", own["bound"], at_least=8)
        for name, most in MOST.items() if job_name in COUNTED else ():
            judge(f"  {name}s", own["counts"][name], at_most=most)
