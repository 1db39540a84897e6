"""A shrunk netlist takes the original's place in its bench."""

import lzma
import re
import shutil

import numpy as np
import pytest
from support import ngspice
from support.command import ROOT, ekmor
from support.needs import need

import ekmor_gpu as ek
from benchmarks.circuits import post_layout
from benchmarks.postlayout import BENCHES, NETLISTS, compared

pytestmark = pytest.mark.usefixtures("kernels")


def devices(path):
    """Each device's line but for its nodes."""
    lines = re.sub(r"\n\+", " ", path.read_text()).splitlines()
    found = [line.split() for line in lines if re.match(r"[MXD](?!_PM)", line)]
    ends = [next((at for at, word in enumerate(line) if "=" in word), len(line)) - 1 for line in found]
    return [(line[0], end, line[end:]) for line, end in zip(found, ends, strict=True)]


@pytest.mark.parametrize(("bench", "digital"), [(bench, bench == "pll") for bench in NETLISTS])
def test_real_netlists_keep_their_delays_and_devices(data, tmp_path, bench, digital):
    need(shutil.which("ngspice"), "ngspice is not installed")
    change, _, report = compared(bench, data / NETLISTS[bench], tmp_path, digital=digital)
    assert change < 0.01 and report.nodes[1] < report.nodes[0] / 4 and report.error <= 0.01
    assert devices(tmp_path / "dut.sp") == devices(tmp_path / "original.sp") != []
    assert ".include" not in (tmp_path / "dut.sp").read_text()


@pytest.mark.parametrize("keep_terminals", [False, True])
@pytest.mark.parametrize(("stages", "fingers"), [(20, 1), (5, 8)])
def test_generated_chains_keep_their_delays(write, tmp_path, stages, fingers, keep_terminals):
    need(shutil.which("ngspice"), "ngspice is not installed")
    path = write(post_layout(stages, fingers))
    change, _, report = compared("chain", path, tmp_path, keep_terminals=keep_terminals)
    assert change < (0.002 if keep_terminals else 0.01)
    terminals = {node for line in re.findall(r"(?m)^M.*", path.read_text()) for node in line.split()[1:5]}
    kept = len(terminals) if keep_terminals else 0
    assert report.nodes[1] - kept < 0.6 * (report.nodes[0] - kept)
    lines = [re.findall(r"(?m)^M.*", each.read_text()) for each in (path, tmp_path / "dut.sp")]
    assert (lines[0] == lines[1]) == keep_terminals


def test_an_analog_filter_keeps_its_operating_point(data, tmp_path):
    bench = f'.include "{BENCHES}/models.inc"\n.include dut.sp\n.option rshunt=1e12\nvdd vdd 0 1.5\nvp p 0 0.77\n'
    bench += "vn n 0 0.73\nx1 op p on n vdd 0 vdd iqmod_mfb_lpf_pex"
    vectors, path = ["v(op)", "v(on)", "i(vdd)"], data / "postlayout/lpf.spice.xz"
    (tmp_path / "dut.sp").write_bytes(lzma.decompress(path.read_bytes()))
    before = ngspice.simulate(tmp_path, bench, "op", vectors)[1]
    report = ek.shrink(path, tmp_path / "dut.sp")
    assert report.nodes[1] < report.nodes[0] / 4
    assert np.allclose(ngspice.simulate(tmp_path, bench, "op", vectors)[1], before, rtol=3e-3, atol=0)


def test_the_example_runs_as_it_is(tmp_path):
    delays = []
    assert ekmor("shrink", ROOT / "examples/inverters.sp", "-o", tmp_path / "small.sp").status == 0
    for path in (ROOT / "examples/inverters.sp", tmp_path / "small.sp"):
        text = re.sub(r"(?m)^\.(tran|print|end$).*", "", path.read_text())
        t, volts = ngspice.simulate(tmp_path, text, "tran 0.5p 0.4n", ["v(out)"])
        delays.append(np.interp(0.75, np.maximum.accumulate(volts[:, 0]), t) - 115e-12)
    assert delays[1] == pytest.approx(delays[0], rel=0.01)
