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
# With SkyWater's own models. Each prints what a designer signs off, under names that start with m_.
PDK_BENCHES = ("bgr", "rdac", "rcosc", "lpopamp")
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


def place_pdk_bench(bench: str, data: Path, folder: Path) -> Path:
    (folder / "sky130.models").write_bytes(read_text(data / f"sky130/{bench}.models.xz"))
    for name in ("dut.sp", "original.sp"):
        (folder / name).write_bytes(read_text(data / f"postlayout/{bench}.spice.xz"))
    shutil.copy(BENCHES / "spiceinit", folder / ".spiceinit")
    shutil.copy(BENCHES / f"{bench}.cir", folder)
    return folder / "original.sp"


def signed_off(bench: str, folder: Path) -> tuple[float, dict[str, float]]:
    """The seconds that ngspice takes for the folder's dut.sp, and the figures that the bench prints."""
    seconds, text = run("ngspice", "-b", f"{bench}.cir", cwd=folder)
    return seconds, {name: float(value) for name, value in re.findall(r"(?m)^m_(\w+)\s*=\s*([^\s,]+)", text)}


def with_real_models(bench: str, folder: Path) -> None:
    netlist = place_pdk_bench(bench, data_folder(), folder)
    slow, original = signed_off(bench, folder)
    for options in ({}, {"merge_devices": True}, {"digital": True}):
        report = ek.shrink(netlist, folder / "dut.sp", **options)
        fast, shrunk = signed_off(bench, folder)
        print(f"{bench}, {', '.join(options) or 'default'}: {counts_of(report)}; {slow / fast:.3g} times faster")
        print(*(f"  {name}: {value:.7g} -> {shrunk[name]:.7g}" for name, value in original.items()), sep="\n")
        if bench == "bgr" and not options:
            judge("  times faster", slow / fast, at_least=5)
        if bench == "rdac" and not options:
            judge("  change of INL, in percent", 100 * abs(shrunk["inl"] / original["inl"] - 1), at_most=5)
        if bench == "lpopamp" and "merge_devices" in options:
            judge("  devices", report.devices[1], at_most=200)
            judge("  times faster", slow / fast, at_least=15)


def counts_of(report: Any) -> str:
    parts = ("nodes", "resistors", "capacitors", "devices")
    return ", ".join(f"{part} {{:,}} -> {{:,}}".format(*getattr(report, part)) for part in parts)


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
    for bench, name in NETLISTS.items():
        gains = []
        for options in ({"digital": True}, {}):
            with tempfile.TemporaryDirectory() as folder:
                runs = [compared(bench, data_folder().resolve() / name, Path(folder), **options) for _ in range(3)]
            change, _, report = runs[0]
            gains.append(median(each[1] for each in runs))
            print(f"{bench}, {', '.join(options) or 'default'}: {counts_of(report)}; {gains[-1]:.3g} times faster")
            judge("  change of delay, in percent", 100 * change, at_most=1)
        judge("  the default's share of the digital gain", gains[1] / gains[0], at_least=2 / 3)
    for bench in PDK_BENCHES:
        with tempfile.TemporaryDirectory() as folder:
            with_real_models(bench, Path(folder))


if __name__ == "__main__":
    main()
