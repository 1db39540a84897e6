"""An upper bound on what any GPU can gain on the default call. It is never a GPU timing.

The bound is the `cpu` back end's time on all cores, over the time that the `cuda` back end spends outside its
device calls. Those run on the tests' stand-in, and count as free. `--json` prints the bounds alone.
"""

import json
import sys
from pathlib import Path

from benchmarks.common import judge, show_machine, timed
from benchmarks.default_call import JOBS

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from support import standin

import ekmor_gpu as ek

NAMES = ("ibmpg2", "ibmpg2t", "generated")


def seconds_of(name: str) -> tuple[float, float]:
    """On the CPU, and on the host beside a device."""
    job = JOBS[name]
    system = job.system()
    on_cpu, _ = timed(lambda: job.reduce(system))
    with standin.installed() as device:
        # The self-test is a process's start-up, not the job's.
        ek.prepare(system, backend="cuda").close()
        device.capacity, device.seconds = 24 * 2**30, 0.0
        total, model = timed(lambda: job.reduce(system, "cuda"))
        assert model.report.converged and model.report.backend == "cuda"
        return on_cpu, total - device.seconds


if __name__ == "__main__":
    chosen = [name for name in sys.argv[1:] if name in NAMES] or NAMES
    found = {name: seconds_of(name) for name in chosen}
    if "--json" in sys.argv:
        print(json.dumps({"bounds": {name: on_cpu / on_host for name, (on_cpu, on_host) in found.items()}}))
    else:
        show_machine()
        for job_name, (on_cpu, on_host) in found.items():
            judge(f"{job_name}: cpu ({on_cpu:.2f} s) over the host's share ({on_host:.2f} s)", on_cpu / on_host, 10)
