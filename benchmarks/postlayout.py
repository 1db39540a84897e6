"""Post-layout netlists in ngspice, before and after `ekmor shrink` at its defaults. The tests use it too."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import ekmor_gpu as ek
from benchmarks.circuits import post_layout
from benchmarks.common import data_folder, judge, run, show_machine, timed
from ekmor_gpu._readers.text import read_text

BENCHES = Path(__file__).with_name("benches")
NETLISTS = {
    "ihp_inv": "postlayout/ihp_inv.spice.xz",
    "se2diff": "postlayout/se2diff.spice.xz",
    "pll": "spice/magic_pll.pex.spice.xz",
    "dfxtp": "spice/sky130_fd_sc_hd__dfxtp_1.spice",
}
SHRINK = """
import json, sys, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
report = ek.shrink(*sys.argv[1:])
print(json.dumps([report.resistors[0] + report.capacitors[0], peak_bytes()]))
"""


def place_original(netlist: Path, folder: Path) -> Path:
    """As dut.sp, and as original.sp to be shrunk. ngspice refuses some of the parameters that Calibre writes."""
    text = re.sub(rb"(?i)(?<=\s)(R|A|P|MULT)=\S+", b"", read_text(netlist))
    for name in re.findall(rb'(?m)^\.include "(.*)"', text):
        (folder / name.decode()).write_bytes(read_text(netlist.with_name(name.decode())))
    for name in ("dut.sp", "original.sp"):
        (folder / name).write_bytes(text)
    return folder / "original.sp"


def simulate(bench: str, folder: Path) -> tuple[float, dict[str, np.ndarray]]:
    """The seconds that ngspice takes for the folder's dut.sp, and its vectors."""
    for name in ("models.inc", f"{bench}.cir"):
        shutil.copy(BENCHES / name, folder)
    command = ["ngspice", "-b", "-r", "out.raw", f"{bench}.cir"]
    seconds = timed(lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True))[0]
    header, _, values = (folder / "out.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"(?m)^\t\d+\t(\S+)", header.decode())
    return seconds, dict(zip(names, np.frombuffer(values).reshape(-1, len(names)).T, strict=True))


def crossings(t: np.ndarray, volts: np.ndarray, level: float) -> np.ndarray:
    at = np.flatnonzero(np.diff(volts > level))
    return t[at] + (level - volts[at]) * (t[at + 1] - t[at]) / (volts[at + 1] - volts[at])


def delays(bench: str, vectors: dict[str, np.ndarray]) -> np.ndarray:
    """From the input's crossing of half its swing to each of the outputs' last two. For the PLL, its period."""
    t, level = vectors["time"], vectors["v(in)"].max() / 2
    edges, found = crossings(t, vectors["v(in)"], level), []
    for name in sorted(vectors.keys() - {"time", "v(in)"}):
        times = crossings(t, vectors[name], level)
        if bench == "pll":
            return np.array([np.diff(times[times > 4e-9][::2]).mean()])
        found += [time - edges[edges < time][-1] for time in times[-2:]]
    return np.array(found)


def compared(bench: str, netlist: Path, folder: Path, **options: object) -> tuple[float, float, Any]:
    """The worst change of a delay, the gain in time, and the report."""
    netlist = place_original(netlist, folder)
    slow, original = simulate(bench, folder)
    report = ek.shrink(netlist, folder / "dut.sp", **options)
    fast, shrunk = simulate(bench, folder)
    return float(abs(delays(bench, shrunk) / delays(bench, original) - 1).max()), slow / fast, report


def scaling(folder: Path) -> None:
    seconds = []
    for stages in (4_000, 40_000):
        (folder / "chain.sp").write_text(post_layout(stages))
        spent, text = run(sys.executable, "-c", SHRINK, folder / "chain.sp", folder / "small.sp")
        parasitics, peak = json.loads(text)
        print(f"generated, {parasitics:,} parasitics: {spent:.1f} s, {peak / 1e9:.2f} GB", flush=True)
        seconds.append(spent)
    judge("  seconds", seconds[1], at_most=30)
    judge("  GB", peak / 1e9, at_most=3)
    judge("  time for ten times the parasitics", seconds[1] / seconds[0], at_most=12)


def main() -> None:
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder))
    gains = []
    for bench, name in NETLISTS.items():
        with tempfile.TemporaryDirectory() as folder:
            runs = [compared(bench, data_folder().resolve() / name, Path(folder)) for _ in range(3)]
        (change, _, report), gain = runs[0], median(each[1] for each in runs)
        counts = (
            f"{part} {{:,}} -> {{:,}}".format(*getattr(report, part)) for part in ("nodes", "resistors", "capacitors")
        )
        print(f"{bench}: {', '.join(counts)}")
        judge("  change of delay, in percent", 100 * change, at_most=1)
        judge("  times faster", gain, at_least=3)
        gains.append(gain)
    judge("median times faster", median(gains), at_least=5)


if __name__ == "__main__":
    main()
