"""A chip power model keeps its loads, and droops in a package as the chip does."""

import lzma
import re

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek

DIE = "R1 pad a 0.05\nC1 a 0 1n\nR2 a b 0.05\nC2 b 0 1n\n"
PACKAGE = "V1 s 0 1\nLp s m 0.5n\nRp m pad 20m\n"


def pad_voltage(folder, die):
    t, volts = ngspice.simulate(folder, PACKAGE + die, "tran 2p 8n", ["v(pad)"])
    return np.interp(np.linspace(0, 8e-9, 400), t, volts[:, 0])


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize(
    "sources",
    [
        "I1 b 0 PWL(0 0 1n 0 1.2n 0.3 3n 0.3 3.2n 0)",
        "I1 b 0 0.2\nI2 a 0 PULSE(0.1 0.4 1n 0.2n 0.2n 1n 3n)\nI3 b 0 PULSE(0 -0.1 1n 0.2n 0.2n 1n 3n)",
        "I1 b 0 SIN(0.1 0.2 300meg)\nV2 x 0 PULSE(1 0.5 2n 0.1n 0.1n 1n 9n)\nR3 x b 2\nV3 y 0 0.7\nR4 y a 3",
        "\n".join(f"I{k} {'ab'[k % 2]} 0 PWL(0 1m {1 + k / 30:.3f}n 1m {2 + k / 30:.3f}n 6m)" for k in range(90)),
    ],
    ids=["pwl", "pulses", "supplies", "many"],
)
def test_the_pad_droops_as_with_the_die_itself(write, tmp_path, sources, drive):
    path = write(f"* die\n.subckt die pad\n{DIE}{sources}\n.ends\n.tran 10p 8n\n")
    assert ekmor("reduce", path, "--keep-sources", "--drive", drive, "-o", tmp_path / "die.npz").status == 0
    assert ekmor("export", tmp_path / "die.npz", "-o", tmp_path / "rom.sp").status == 0
    exact, found = pad_voltage(tmp_path, DIE + sources), pad_voltage(tmp_path, ".include rom.sp\nX1 pad rom")
    assert abs(found - exact).max() < 0.01 * np.ptp(exact)
    assert ekmor("compare", path, tmp_path / "die.npz", "--json").json()["relative_error"] < 0.01


@pytest.mark.slow
def test_ibmpg1t_cut_at_its_package_inductors(data, write, tmp_path):
    text = lzma.decompress((data / "ibmpg/ibmpg1t.spice.xz").read_bytes()).decode()
    coils = re.findall(r"(?mi)^l\S+ (\S+) (\S+) (\S+)", text)
    volts = {node: float(value) for node, value in re.findall(r"(?mi)^v\S+ (_Y_\S+) 0 (\S+)", text)}
    bumps = {
        level: [a if b in volts else b for a, b, _ in coils if volts.get(a, volts.get(b)) == level]
        for level in (0, 1.8)
    }
    die = write(re.sub(r"(?mi)^(l\S+ |v\S+ _Y_|\.print).*\n", "", text), "die.sp")
    groups = write(f"vss = {' '.join(bumps[0])}\nvdd = {' '.join(bumps[1.8])}  # all four nets\n", "pins.txt")
    assert (
        ekmor(
            "reduce", die, "--ports-file", groups, "--drive", "voltage", "--keep-sources", "-o", tmp_path / "rom.sp"
        ).status
        == 0
    )
    henries = {level: float(coils[0][2]) / len(nodes) for level, nodes in bumps.items()}
    package = f"V1 s 0 1.8\nLd s vdd {henries[1.8]}\nLs 0 vss {henries[0]}\n"
    t, found = ngspice.simulate(
        tmp_path, package + ".include rom.sp\nX1 vss vdd rom", "tran 5p 10n", ["v(vss)", "v(vdd)"]
    )
    ties = "".join(f"Vt{node} {node} {pin} 0\n" for pin, level in (("vss", 0), ("vdd", 1.8)) for node in bumps[level])
    whole = ek.tran(
        write(re.sub(r"(?mi)^\.end\b.*", "", die.read_text()) + ties + package, "whole.sp"), nodes=["vss", "vdd"]
    )
    for exact, own in zip(whole.volts.T, found.T, strict=True):
        assert abs(np.interp(whole.t, t, own) - exact).max() < 0.01 * abs(exact - exact[0]).max()


def test_a_group_ties_the_nodes_that_match(load, write):
    elements = "R1 bump_1 x 2\nR2 bump_2 x 2\nR3 BUMP_10 x 1\nR4 x 0 3"
    system = load(elements, ports_file=write("vdd = bump_*\nx\n", "pins.txt"))
    assert system.input_names == ("vdd", "x") and np.allclose(system.frequency_response([0])[0], [[3.5, 3], [3, 3]])
    for ports, words in (
        (["v=pad*"], "no node matches"),
        (["x=bump_1"], "outside its group"),
        (["a=b*1", "b=*_1"], "in the ports"),
    ):
        with pytest.raises(ek.EkmorError, match=words):
            load(elements, ports)


def test_a_sparse_model_keeps_its_loads(grid, write, tmp_path):
    text = grid(1500, loads=60).read_text()
    pins = re.findall(r"(?m)^I\S+ (\S+)", text)[:8]
    path, vectors = write(text, "die.sp"), [f"v({pin})" for pin in pins]
    options = "--ports", ",".join(pins), "--keep-sources", "--sparse", "--tol", 0.05, "--band", 0, 2e10
    assert ekmor("reduce", path, *options, "-o", tmp_path / "die.npz").status == 0
    assert ekmor("export", tmp_path / "die.npz", "-o", tmp_path / "rom.sp").status == 0
    assert ekmor("compare", path, tmp_path / "die.npz", "--json").json()["relative_error"] < 0.05
    package = f"Lp {pins[0]} m 0.1n\nCp m 0 1n\n"
    dies = re.sub(r"(?m)^\..*\n", "", text.partition("\n")[2]), f".include rom.sp\nX1 {' '.join(pins)} rom\n"
    runs = [ngspice.simulate(tmp_path, die + package, "tran 10p 2n", vectors) for die in dies]
    full, reduced = (np.array([np.interp(runs[0][0], t, column) for column in volts.T]) for t, volts in runs)
    assert abs(reduced - full).max() < 0.03 * np.ptp(full, axis=1).max()
