"""`ekmor reduce --each-net`, its reader, and the files that it writes."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import ngspice, oracle
from support.command import ROOT, ekmor

import ekmor_gpu as ek
from ekmor_gpu._readers.spef import stream

pytestmark = pytest.mark.usefixtures("kernels")
EXAMPLE = ROOT / "examples/net.spef"
HEADER = '*SPEF "x"\n*DELIMITER :\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*NAME_MAP\n*1 bus\\[0\\]\n*GROUND_NETS vss\n'
ODD_NETS = """*D_NET *1 4 /* a comment
that holds *D_NET nothing 1 */
*CONN
*I u:A I *L 0.5
*I w:A I
*P in I // the driver
*CAP
1 other:1 *1:1 1:2:3
2 *1:1 u:A 0.5
3 *1:7 vss 1.5
*RES
1 in bus\\[0\\]:1 10:20:30
2 *1:1 u:A 40
3 u:A w:A 0
*END
*D_NET only_total 6 *CONN *P a I *P b O *RES 1 a b 7 *END
*D_NET lumped 2 *CONN *P c I *P d O *CAP 1 c 1 2 lumped:1 1 *END
*D_NET spaced 2 *CONN *P e I *P f O *CAP 1 f 1 : 2 : 3 *RES 1 e f 9 *END
*D_NET wrong_total 10 *CONN *P g I *P h O *X *CAP 1 h 6 *RES 1 g h 9 *END
*D_NET also_wrong 10 *CONN *P i I *P j O *CAP 1 j 6 *RES 1 i j 9 *END
"""


def assert_as_load_reads_them(path, nets, **options):
    hz = np.geomspace(1e9, 1e12, 4)
    for name, model in nets.items():
        system = ek.load(path, nets=[name], **options)
        assert model.input_names == system.input_names and set(model.report.notes) == set(system.notes)
        assert oracle.error_of(model, system, hz) <= model.report.error + 1e-9


@pytest.mark.parametrize("piece_bytes", [7, 64, 2**20])
@pytest.mark.parametrize("saved", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode())])
def test_the_stream_reads_what_load_reads_wherever_it_is_cut(write, monkeypatch, piece_bytes, saved):
    monkeypatch.setattr(stream, "PIECE_BYTES", piece_bytes)
    path = write(saved(HEADER + ODD_NETS), "chip.spef")
    nets = ek.reduce_nets(path, corner="max")
    assert list(nets) == ["bus[0]", "only_total", "lumped", "spaced", "wrong_total", "also_wrong"]
    assert nets.drivers[0] == 2 and nets.pin_names[:3] == ["u:A", "w:A", "in"] and list(nets.pin_ports[:3]) == [0, 0, 1]
    assert "total capacitance differs" in " ".join(nets["also_wrong"].report.notes)
    assert_as_load_reads_them(path, nets, corner="max")


def test_a_bad_net_is_named_with_its_line_and_the_others_go_on(write, tmp_path):
    path = write(HEADER + ODD_NETS.replace("1 a b 7", "1 a b seven").replace("1 i j 9", "1 i *5 9"), "chip.spef")
    run = ekmor("reduce", path, "--each-net", "-o", tmp_path / "chip.npz")
    assert run.status == 2 and "line 23" in run.err and "only_total" in run.err and "*5 is not in" in run.err
    nets = ek.load_nets(tmp_path / "chip.npz")
    assert len(nets) == 4 and set(nets.failures) == {"only_total", "also_wrong"}


@pytest.mark.parametrize(
    ("text", "words"),
    [(HEADER + ODD_NETS[:-9], "truncated"), (HEADER + 2 * ODD_NETS, "line 28: .* twice"), (HEADER, "no .D_NET")],
)
def test_a_damaged_file_is_refused_and_nothing_is_written(write, tmp_path, text, words):
    with pytest.raises(ek.EkmorError, match=words):
        ek.reduce_nets(write(text, "chip.spef"))
    assert ekmor("reduce", tmp_path / "chip.spef", "--each-net", "-o", tmp_path / "chip.npz").status == 2
    assert [path.name for path in tmp_path.iterdir()] == ["chip.spef"]


@pytest.mark.parametrize("flags", [["--ports", "a"], ["--method", "eks"], ["--order-per-port", "3"], ["--no-compress"]])
def test_options_that_do_not_apply_are_refused(tmp_path, flags):
    run = ekmor("reduce", EXAMPLE, "--each-net", "-o", tmp_path / "chip.npz", *flags)
    assert run.status == 2 and flags[0] in run.err


def test_the_library_runs_in_ngspice_and_reads_back(write, tmp_path):
    path = write(HEADER + ODD_NETS, "chip.spef")
    for source, net, subcircuit in ((path, "bus[0]", "bus_0_"), (EXAMPLE, "clk", "clk")):
        assert ekmor("reduce", source, "--each-net", "-o", tmp_path / "chip.sp", "--tol", 1e-3).status == 0
        system, pins = ek.load(source, nets=[net]), ["a", "b", "c"]
        ports = pins if len(system.input_names) == 3 else ["a", "c"]
        hz, found = ngspice.port_matrix(tmp_path, f".include chip.sp\nX1 a b c {subcircuit}", ports, "voltage")
        assert oracle.relative_error(found, system.frequency_response(hz)) < 1e-3
        assert oracle.error_of(ek.load(tmp_path / "chip.sp", subckt=subcircuit), system, hz) < 1e-3


def test_a_saved_file_is_described_exported_and_compared(tmp_path):
    saved = tmp_path / "chip.npz"
    assert ekmor("reduce", EXAMPLE, "--each-net", "-o", saved, "--json").json()["reduced"] == 2
    assert "proved bound" in ekmor("info", saved).out
    assert ekmor("export", saved, "-o", tmp_path / "all.sp").status == 0
    assert ekmor("export", saved, "--net", "clk", "-o", tmp_path / "clk.npz").status == 0
    assert ekmor("compare", EXAMPLE, tmp_path / "clk.npz", "--json").json()["loaded_error"] < 0.01
    assert "Did you mean clk" in ekmor("export", saved, "--net", "clock", "-o", tmp_path / "clk.sp").err
    assert "many nets" in ekmor("compare", EXAMPLE, saved).err


def test_format_2_keeps_its_couplings():
    found = ek.delays(Path(__file__).with_name("format_2.npz"), crosstalk=True)
    assert found.glitch.all() and np.allclose(found.late, ek.delays(EXAMPLE, crosstalk=True).late, 1e-4, 0)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens(version):
    nets = ek.load_nets(Path(__file__).with_name(f"format_{version}.npz"))
    assert list(nets) == ["clk", "data"]
    assert_as_load_reads_them(EXAMPLE, nets)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [("ekmor_nets_format", 2, "Upgrade"), ("pole_counts", 1, "damaged"), ("pin_ports", 7, "damaged")],
)
def test_a_later_or_damaged_file_is_refused(tmp_path, name, change, words):
    with np.load(Path(__file__).with_name("format_1.npz")) as arrays:
        np.savez(tmp_path / "changed.npz", **{**arrays, name: arrays[name] + change})
    with pytest.raises(ek.EkmorError, match=words):
        ek.load_nets(tmp_path / "changed.npz")


def test_dspf_nets_take_the_same_path(write):
    net = "*|NET {0} 3f\n*|P ({0} I 0)\n*|I (u{0}:A u{0} A I 0)\nR1{0} {0} {0}:1 50\nR2{0} {0}:1 u{0}:A 70\n"
    text = "*|DSPF 1.3\n.subckt top a b\n*|GROUND_NET 0\n" + net.format("a") + "C1 a:1 b:1 1f\nC2 a:1 0 2f\n"
    path = write(text + net.format("b") + "C3 b:1 0 2f\n.ends\n", "chip.dspf")
    nets = ek.reduce_nets(path)
    assert list(nets) == ["a", "b"] and "proved bound" in nets["b"].report.error_method
    assert_as_load_reads_them(path, nets)


def test_dask_workers_and_the_device_give_the_same_models(write, monkeypatch, device):
    monkeypatch.setattr(stream, "PIECE_BYTES", 100)
    path = write(HEADER + ODD_NETS, "chip.spef")
    expected = ek.reduce_nets(path).frequency_response([1e11])
    for options in ({"scheduler": "local:2"}, {"backend": "cuda"}):
        assert np.allclose(ek.reduce_nets(path, **options).frequency_response([1e11]), expected, 1e-10, 0)
    assert device.counts["launch"]


def test_a_whole_file_as_one_system_takes_the_batch(data):
    system = ek.load(data / "spef/tau15_c432.spef")
    model, hz = ek.reduce(system), np.array([1e10, 1e12])
    found, exact = model.frequency_response(hz), system.frequency_response(hz)
    assert "proved bound" in model.report.error_method and oracle.loaded_error(found, exact) <= model.report.error


@pytest.mark.parametrize("nets", [None, ["bus[0]"], ["lumped", "*1", "spaced"]])
def test_load_reads_the_same_with_and_without_the_native_scanner(write, monkeypatch, nets):
    path = write(HEADER + ODD_NETS, "chip.spef")
    scanned = ek.load(path, nets=nets)
    monkeypatch.setattr("ekmor_gpu._readers.spef.listing.native", None)
    parsed = ek.load(path, nets=nets)
    assert (scanned.input_names, scanned.notes) == (parsed.input_names, parsed.notes)
    assert all(map(np.array_equal, oracle.dense(scanned), oracle.dense(parsed)))


def test_load_takes_plain_nets_without_python_and_holds_only_those_asked_for(write, monkeypatch):
    net = "*D_NET n{0} 6 *CONN *P a{0} I *P b{0} O *CAP 1 b{0} 6 *RES 1 a{0} b{0} 7 *END" + " " * 10_000 + "\n"
    path = write(HEADER + "".join(map(net.format, range(1000))), "chip.spef")
    monkeypatch.setattr("ekmor_gpu._readers.spef.listing.parse_net", None)
    monkeypatch.setattr(stream, "PIECE_BYTES", 2**16)
    ek.load(path, nets=["n0"])
    tracemalloc.start()
    system = ek.load(path, nets=["n700"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(system.frequency_response([1e9])[0, 1], [-1 / 7, 1 / 7 + 2j * np.pi * 6e-6], rtol=1e-12)
    assert peak < path.stat().st_size / 4
