"""ibmpg1t with its loads and decaps between its rails: chip power models in ngspice, and a sparse model of 400
ports.
"""

import lzma
import re
import tempfile
from pathlib import Path

import numpy as np

import ekmor_gpu as ek
from benchmarks.common import data_folder, judge, run, show_machine, timed

# The package of the bench, in henries and ohms on each rail.
PACKAGE = "V1 s 0 1.8\nRd s d 5m\nLd d vdd 20p\nRs 0 g 5m\nLs g vss 20p\n"


def rewired() -> tuple[str, list[tuple[str, str]]]:
    """The netlist, and the two nodes of each load. IBM's file has a load and a decap from each of those to node 0."""
    text = lzma.decompress((data_folder() / "ibmpg/ibmpg1t.spice.xz").read_bytes()).decode()
    low = dict(re.findall(r"(?m)^i(\S+)_g 0 (\S+)", text))
    loads = [(node, low[name]) for name, node in re.findall(r"(?m)^i(\S+)_v (\S+)", text)]
    text = re.sub(r"(?m)^(i|ri|ci)\S+_g .*\n|^\.print.*\n", "", text)
    return re.sub(r"(?m)^(c?i(\S+)_v \S+) 0 ", lambda match: f"{match[1]} {low[match[2]]} ", text), loads


def chip_power_models(text: str, folder: Path) -> None:
    """The reference is `ekmor tran` on the whole die, since ngspice's solver takes too long over it."""
    volts = dict(re.findall(r"(?mi)^v\S+ (_Y_\S+) 0 (\S+)", text))
    coils = re.findall(r"(?mi)^l\S+ (\S+) (\S+)", text)
    bumps = {pin: [b for a, b in coils if (float(volts[a]) > 0) == (pin == "vdd")] for pin in ("vdd", "vss")}
    die = re.sub(r"(?mi)^(l\S+ |v\S+ _Y_|\.end).*\n?", "", text)
    ties = "".join(f"Vt{node} {node} {pin} 0\n" for pin, nodes in bumps.items() for node in nodes)
    (folder / "die.sp").write_text(die)
    (folder / "whole.sp").write_text(die + ties + PACKAGE)
    whole = ek.tran(folder / "whole.sp", nodes=["vdd", "vss"], tol=1e-4)
    system = ek.load(folder / "die.sp", ports_file=pins_file(folder, bumps), keep_sources=True)
    for kind, sparse in (("dense", False), ("sparse", True)):
        seconds, model = timed(lambda sparse=sparse: ek.reduce(system, sparse=sparse))
        ek.export(model, folder / "rom.sp")
        control = ".control\nset wr_singlescale\ntran 2p 10n\nwrdata out.txt v(vdd) v(vss)\nquit\n.endc\n"
        (folder / "bench.cir").write_text(f"* bench\n{PACKAGE}.include rom.sp\nX1 vdd vss rom\n{control}.end\n")
        run("ngspice", "-b", "bench.cir", cwd=folder)
        t, *found = np.loadtxt(folder / "out.txt").T
        missed = np.array([np.interp(whole.t, t, each) for each in found]).T - whole.volts
        print(f"{kind}: {model.order} states in {seconds:.1f} s; it states {model.report.error:.2%}")
        assert model.report.converged, model.report.notes
        judge(
            "  error in ngspice, in percent of the swing",
            100 * abs(missed).max() / np.ptp(whole.volts, axis=0).min(),
            at_most=1,
        )


def pins_file(folder: Path, bumps: dict[str, list[str]]) -> Path:
    (folder / "pins.txt").write_text("".join(f"{pin} = {' '.join(nodes)}\n" for pin, nodes in bumps.items()))
    return folder / "pins.txt"


def sparse_model(text: str, loads: list[tuple[str, str]], folder: Path) -> None:
    pairs = list({low: (high, low) for high, low in dict(loads).items()}.values())
    ports = [node for at in np.linspace(0, len(pairs) - 1, 200).astype(int) for node in pairs[at]]
    (folder / "grid.sp").write_text(text)
    system = ek.load(folder / "grid.sp", ports)
    seconds, model = timed(lambda: ek.reduce(system, sparse=True, tol=0.03))
    print(f"400 ports: {model.order:,} states in {seconds:.0f} s; it states {model.report.error:.2%}")
    hz = 10 ** np.random.default_rng(0).uniform(np.repeat([0, 7], [2, 12]), 12)
    found, exact = ek.DescriptorSystem(model.E, model.A, model.B).frequency_response(hz), system.frequency_response(hz)
    for name, drives in (("at the pins", np.eye(400)), ("from rail to rail", np.kron(np.eye(200), [[1], [-1]]))):
        missed, sizes = (abs(drives.T @ Z @ drives).max(axis=1) for Z in (found - exact, exact))
        judge(f"  error {name}, in percent", 100 * (missed / sizes).max(), at_most=4)


if __name__ == "__main__":
    show_machine()
    netlist, load_nodes = rewired()
    with tempfile.TemporaryDirectory() as scratch:
        chip_power_models(netlist, Path(scratch))
        sparse_model(netlist, load_nodes, Path(scratch))
