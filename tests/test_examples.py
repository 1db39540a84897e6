import re
import runpy
import shutil

import pytest
from support import ngspice
from support.command import ROOT
from support.needs import need

EXAMPLES = ROOT / "examples"


def output_of(name, capsys):
    runpy.run_path(str(EXAMPLES / name))
    return capsys.readouterr().out


def test_grid_impedance_peaks_where_ngspice_says(tmp_path, capsys):
    netlist = re.sub(r"(?m)^\.(ac|tran|print|end)\b.*", "", (EXAMPLES / "grid.sp").read_text())
    _, volts = ngspice.simulate(tmp_path, netlist + "Iprobe 0 cpu ac 1", "ac dec 200 1e6 1e11", ["v(cpu)"])
    peak = float(re.search(r"cpu:.*peak (\S+)", output_of("grid_impedance.py", capsys))[1])
    assert peak == pytest.approx(abs(volts).max(), abs=2e-3)


def test_net_delays_lie_below_their_elmore_bounds(capsys):
    need(shutil.which("ngspice"), "ngspice is not installed")
    delays = list(map(float, re.findall(r"(\S+) ps", output_of("net_into_ngspice.py", capsys))))
    shared = 100 * 46 + 40 * 45 + 120 * 39
    elmore = [1e-3 * (shared + 150 * 9 + 90 * 2), 1e-3 * (shared + 200 * 19 + 180 * 10 + 60 * 2)]
    assert all(0.55 * bound < delay < 0.85 * bound for delay, bound in zip(delays, elmore, strict=True))


@pytest.mark.parametrize("backend", ["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)
def test_cupy_pipeline(backend, capsys):
    ohms = f"{1001 * 1000 / 2001:.2f} ohms"
    assert output_of("cupy_pipeline.py", capsys).splitlines() == [
        f"{n} states from 1 factorization: {ohms}" for n in (4, 12)
    ]


def test_the_longest_wire_of_the_pipeline_lies_below_its_elmore_delay(kernels, capsys):
    delay = float(re.search(r"(\S+) ps", output_of("nets_in_a_pipeline.py", capsys))[1])
    elmore = 1e-3 * (500 * 42 + 200 * 5 * 36 + 1600 * 1)
    assert 0.65 * elmore < delay < 0.8 * elmore


def test_sizing_by_our_delays_leaves_less_skew_in_ngspice_than_by_elmores(kernels, capsys, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    need(shutil.which("ngspice"), "ngspice is not installed")
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path / "skew.png")])
    unsized, elmore, ours = map(float, re.findall(r"(\S+) ps", output_of("size_a_clock_tree.py", capsys)))
    assert ours < elmore < unsized / 10
