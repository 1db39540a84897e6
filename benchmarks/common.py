"""What the benchmarks share. Timings are noisy, so each reports ratios from one run."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import ekmor_gpu as ek
from benchmarks.circuits import plane
from ekmor_gpu._bench.cases import ibm_cases
from ekmor_gpu._bench.machine import hardware

EKMOR = (sys.executable, "-m", "ekmor_gpu")


def data_folder() -> Path:
    if not os.path.isdir(folder := os.environ.get("EKMOR_DATA", "")):
        sys.exit("Set EKMOR_DATA to the folder of real circuits: see docs/development.md.")
    return Path(folder)


def ibm_grid(name: str, ports: int | None = None) -> ek.DescriptorSystem:
    """With the paper's number of ports, and capacitors if it has none."""
    (case,) = ibm_cases(str(data_folder()), [name], ports, None)
    return ek.load(case.path, **case.loading)


def generated_grid(nodes: int, ports: int, inductive: bool = False) -> ek.DescriptorSystem:
    with tempfile.TemporaryDirectory() as folder:
        ek.generate_grid(path := Path(folder, "grid.sp"), nodes, loads=ports, inductive=inductive)
        return ek.load(path)


def loaded_plane(cells: int, ports: int) -> ek.DescriptorSystem:
    elements, sites = plane(cells, ports)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "plane.sp")).write_text(f"* plane\n{elements}")
        return ek.load(path, sites)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = perf_counter()
        result = work()
        seconds.append(perf_counter() - start)
    return median(seconds), result


def run(*command: object, repeats: int = 1, **options: Any) -> tuple[float, str]:
    words = list(map(str, command))
    return timed(lambda: subprocess.run(words, capture_output=True, text=True, check=True, **options).stdout, repeats)


def show_machine() -> None:
    print("{cpu}, {cores} cores, {kernels} kernels".format(**hardware()), flush=True)


def judge(what: str, value: float, at_least: float | None = None, at_most: float | None = None) -> None:
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{what}: {value:.4g} (target {target}: {'met' if met else 'MISSED'})", flush=True)


def with_install(install: str | None) -> dict[str, Any]:
    """Options of `run` under which ekmor_gpu is the one in that folder, or else the checkout's."""
    root = str(Path(__file__).resolve().parents[1])
    paths = [str(Path(install).resolve()), root] if install else [root]
    return {"env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, "cwd": tempfile.gettempdir()}
