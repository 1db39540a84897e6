"""The default call, timed up to a checked and passive model, then measured at frequencies that it never saw.

Name jobs to run only those. `--against FOLDER` also times the install of another version in that folder.
"""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import ekmor_gpu as ek
from benchmarks.circuits import stiff_structure
from benchmarks.common import (
    data_folder,
    generated_grid,
    ibm_grid,
    judge,
    loaded_plane,
    run,
    show_machine,
    timed,
    with_install,
)
from ekmor_gpu._bench.machine import peak_bytes


@dataclass(frozen=True)
class Job:
    system: Callable[[], ek.DescriptorSystem]
    tol: float = 1e-2
    band: tuple[float, float] | None = None
    most_states: int | None = None
    has_peer: bool = False  # pyMOR's balanced truncation applies

    def reduce(self, system: ek.DescriptorSystem, backend: str = "cpu") -> ek.ReducedModel:
        return ek.reduce(system, tol=self.tol, band=self.band, backend=backend)


def from_data(name: str) -> Callable[[], ek.DescriptorSystem]:
    return lambda: ek.load(data_folder() / name)


JOBS = {
    "ibmpg2": Job(lambda: ibm_grid("ibmpg2"), most_states=3200),
    "ibmpg2-32": Job(lambda: ibm_grid("ibmpg2", 32), 1e-3, most_states=350),
    "ibmpg2-900": Job(lambda: ibm_grid("ibmpg2", 900), 1e-3),
    "ibmpg2-960": Job(lambda: ibm_grid("ibmpg2", 960), 1e-3),
    "ibmpg2t": Job(lambda: ibm_grid("ibmpg2t"), most_states=1900),
    "ibmpg1t": Job(lambda: ibm_grid("ibmpg1t")),
    "generated": Job(lambda: generated_grid(250_000, 16), 1e-3),
    "plane": Job(lambda: loaded_plane(484, 144), band=(1e8, 2e10)),
    "MNA_1": Job(from_data("matrices/MNA_1.mat"), 1e-3, (1e3, 1e12)),
    "mesh2": Job(from_data("spice/xyce_RLC_mesh2.cir")),
    "asu": Job(from_data("spice/asu_testcase12.sp.xz")),
    "rail": Job(from_data("matrices/rail_5177.mat"), 1e-4, (1e-6, 1e3), has_peer=True),
    "CDplayer": Job(from_data("matrices/CDplayer.mat"), 1e-3, (0.01, 1e5), has_peer=True),
    "structure": Job(stiff_structure, 1e-3, has_peer=True),
}
LARGE = {"large": Job(lambda: generated_grid(2_500_000, 1000))}


def unseen_error(system: ek.DescriptorSystem, model: ek.ReducedModel) -> float:
    """Three quarters of the frequencies lie in the top four decades. A small system's resonances count too."""
    (low, high), count = model.report.band, 1 if system.order > 10**6 or not model.order else 4
    count = 50 if system.order < 10_000 and model.order else count
    lows = np.repeat([low, max(low, high / 1e4)], [count, 3 * count])
    hz = np.exp(np.random.default_rng(1).uniform(np.log(lows), np.log(high)))
    comparisons = [ek.compare(system, model, hz=hz), *([ek.compare(system, model)] if system.order < 3000 else [])]
    return max(max(found.relative_error, found.loaded_error or 0) for found in comparisons)


def balanced_truncation(system: ek.DescriptorSystem, job: Job) -> tuple[float, int]:
    """pyMOR's time for one reduction, at the smallest of 30 orders that holds the tolerance. The search is free."""
    from pymor.core.logger import set_log_levels
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    band = job.band or system.band
    hz = np.geomspace(*band, 600 if system.order < 1000 else 100)
    exact, reductor = system.frequency_response(hz), BTReductor(full := ek.to_pymor(system))
    for order in np.unique(np.geomspace(10, min(system.order, len(full.hsv())), 30).astype(int)).tolist():
        response = ek.from_pymor(reductor.reduce(order)).frequency_response(hz)
        if (abs(response - exact).max(axis=1) / abs(exact).max(axis=1)).max() <= job.tol:
            break
    return timed(lambda: BTReductor(ek.to_pymor(system)).reduce(order))[0], order


def measure(name: str, checked: bool) -> dict[str, float]:
    job = (JOBS | LARGE)[name]
    system = job.system()
    seconds, model = timed(lambda: job.reduce(system))
    found = {"seconds": seconds, "states": model.order, "peak": peak_bytes()}
    if checked:
        assert model.report.converged and model.report.stable
        assert not system.drives or (model.report.passive and model.report.passivity_method == "structure")
        found["error"] = unseen_error(system, model)
    if checked and job.has_peer:
        found["peer seconds"], found["peer states"] = balanced_truncation(system, job)
    return found


def in_own_process(name: str, install: str | None = None, checked: bool = True) -> dict[str, float]:
    command = (
        sys.executable,
        "-m",
        "benchmarks.default_call",
        name,
        "--checked" if checked and not install else "--unchecked",
    )
    return json.loads(run(*command, **with_install(install))[1])


def report(name: str, against: str | None, turns: int) -> None:
    job, found = (JOBS | LARGE)[name], in_own_process(name)
    print(f"{name}: {found['seconds']:.2f} s, {found['states']:,} states, {found['peak'] / 1e9:.1f} GB", flush=True)
    judge("  error over tolerance", found["error"] / job.tol, at_most=1.2)
    if job.most_states:
        judge("  states", found["states"], at_most=job.most_states)
    if job.has_peer:
        judge(f"  states over pyMOR's {found['peer states']}", found["states"] / found["peer states"], at_most=1.1)
        judge(f"  time over pyMOR's {found['peer seconds']:.2f} s", found["seconds"] / found["peer seconds"], at_most=3)
    if against:
        others, own = [in_own_process(name, against)], [found]
        for _ in range(turns - 1):
            own.append(in_own_process(name, checked=False))
            others.append(in_own_process(name, against))
        best, other = (min(run["seconds"] for run in runs) for runs in (own, others))
        print(f"  {best:.2f} s is {other / best:.2f} times as fast as {other:.2f} s for {others[0]['states']:,} states")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS | LARGE))
    parser.add_argument("--against")
    parser.add_argument("--turns", type=int, default=3, help="of each version, of which the best counts")
    parser.add_argument("--checked", action="store_true", help="one job in this process, as JSON")
    parser.add_argument("--unchecked", action="store_true", help="the same without measuring its error")
    given = parser.parse_args()
    if given.checked or given.unchecked:
        print(json.dumps(measure(given.jobs[0], given.checked)))
    else:
        show_machine()
        for job_name in given.jobs or JOBS:
            report(job_name, given.against, given.turns)
