"""The largest change of every node, and the circuit's own stepping, against ngspice and IBM's answers."""

import csv
import lzma
import re

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek
from benchmarks.circuits import rlc_line
from ekmor_gpu._analysis.transient import engine


@pytest.mark.parametrize(("small", "start"), [(0, ""), (1000, ""), (0, " uic")])
def test_every_node_agrees_with_ngspice(grid, tmp_path, monkeypatch, backend, small, start):
    monkeypatch.setattr(engine, "DENSE_MODEL_SIZE", small)
    monkeypatch.setattr("ekmor_gpu._analysis.transient.model._MANY_OUTPUTS", 0)
    network = re.sub(r"(?m)^\..*\n", "", grid(200, loads=9, inductive=True).read_text())
    (tmp_path / "run.sp").write_text(f"{network}.tran 10p 2n{start}\n")
    found = ek.tran_all_nodes(tmp_path / "run.sp", backend=backend)
    vectors = [f"v({name})" for name in found.names[::9]]
    t, volts = ngspice.simulate(tmp_path, network.partition("\n")[2], f"tran 0.5p 2n{start}", vectors)
    # From rest, ngspice's first rows are still on their way to the values of the first instant.
    changes = (volts - found.levels[::9])[t >= 1e-13 * bool(start)].T
    expected = changes[np.arange(len(changes)), abs(changes).argmax(axis=1)]
    at_its_time = [np.interp(when, t, own) for when, own in zip(found.times[::9], volts.T, strict=True)] - found.levels[
        ::9
    ]
    assert any("was stepped" in note for note in found.notes) == bool(small or start)
    assert found.converged and (start or np.allclose(found.levels[::9], volts[0], atol=1e-6))
    for own in (found.changes[::9], at_its_time):
        assert abs(own - expected).max() < 3e-3 * abs(expected).max()


def test_ibms_waveforms_and_the_heat_map(data, tmp_path):
    out = tmp_path / "nodes.csv"
    run = ekmor(
        "tran", data / "ibmpg/ibmpg1t.spice.xz", "--all-nodes", "-o", out, "--plot", tmp_path / "map.png", "--json"
    )
    header, *rows = csv.reader(out.read_text().splitlines())
    changes = {name: float(change) for name, change, *_ in rows}
    assert header[:3] == ["node", "change", "time"] and (tmp_path / "map.png").stat().st_size > 10_000
    assert run.json()["worst_droops"][0]["volts"] == -min(changes.values())
    published = lzma.decompress((data / "ibmpg/ibmpg1t.output.xz").read_bytes()).decode()
    waveforms = re.findall(r"Node: (\S+)(.*?)END", published, re.S)
    assert len(waveforms) == 20
    for name, table in waveforms:
        volts = np.array(table.split(), float)[1::2]
        assert changes[name] == pytest.approx(max(volts - volts[0], key=abs), abs=2e-4)


def test_a_dc_grid_gives_its_static_drop(write):
    found = ek.tran_all_nodes(write("* dc\nV1 s 0 1.8\nR1 s a 2\nR2 a b 3\nI1 b g 0.1\nR3 g 0 1\n"))
    expected = {"s": 0, "a": -0.2, "b": -0.5, "g": 0.1, "b:g": -0.6}
    assert dict(zip(found.names, found.changes, strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize("call", [ek.tran, ek.tran_all_nodes, ek.operating_point])
@pytest.mark.parametrize("decap", ["", "C1 m2 0 1p\n"])
def test_a_loaded_piece_without_a_dc_path_is_refused_with_its_nodes(write, call, decap):
    text = (
        f"* island\nV1 s 0 1.8\nR1 s a 1\nR2 m1 m2 1\nR3 m2 m3 2\nI2 m3 0 5m\n{decap}.tran 1n 9n\n.print tran v(m3)\n"
    )
    with pytest.raises(ek.EkmorError, match="m1, m2, m3 draws a current"):
        call(write(text))


@pytest.mark.parametrize(
    "source", ["PULSE(0 1 0 0.1n 0.1n 0.3n 40n)", pytest.param("SIN(0 1 8g 0.5n)", marks=pytest.mark.slow)]
)
def test_a_line_that_does_not_reduce_is_stepped(write, tmp_path, source):
    network = f"{rlc_line(400)[0]}Vin in 0 {source}\nRin in n0 30\n"
    found = ek.tran(write(f"* line\n{network}.tran 10p 12n\n.print tran v(n400)\n"))
    t, volts = ngspice.simulate(tmp_path, network, "tran 0.1p 12n", ["v(n400)"])
    assert found.converged and "was stepped" in " ".join(found.notes)
    assert abs(found.volts[:, 0] - np.interp(found.t, t, volts[:, 0])).max() < 3e-3 * abs(volts).max()
