"""What an analog designer extracts a layout to see survives shrinking, and merged devices carry the same currents."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor
from support.needs import need

import ekmor_gpu as ek
from benchmarks.postlayout import place_pdk_bench, signed_off

pytestmark = pytest.mark.usefixtures("kernels")
FAULTS = Path(__file__).with_name("faults")
MODEL = ".model n nmos level=1 vto=0.5 kp=200u lambda=0.01\n"


def operating_point(path, vectors, bench=""):
    text = re.sub(r"(?ms)^\.control.*", "", path.read_text())
    return ngspice.simulate(path.parent, f"{text}\n{bench}\n.option reltol=1e-9", "op", vectors)[1][0]


def shrunk(name, folder, **options):
    return ek.shrink(FAULTS / name, folder / name, **options), folder / name


def test_a_symmetric_pair_stays_symmetric(tmp_path):
    report, path = shrunk("symmetric_pair.cir", tmp_path)
    minus, plus = operating_point(path, ["i(vm)", "i(vp)"])
    assert abs(minus - plus) < 1e-12 and report.offset_change < 1e-9
    farads = [sum(map(float, re.findall(rf"(?m)^C\d+ {node} 0 (\S+)", path.read_text()))) for node in ("s1", "s2")]
    assert farads[0] == pytest.approx(farads[1], rel=1e-9, abs=0)


def test_an_offset_stays_and_the_digital_trade_owns_up(tmp_path):
    for digital in (False, True):
        report, path = shrunk("offset_pair.cir", tmp_path, digital=digital)
        minus, plus = operating_point(path, ["i(vm)", "i(vp)"])
        assert ((minus - plus) / 400e-6 == pytest.approx(1.273e-3, rel=0.05)) != digital
        assert (report.offset_change > 1e-4) == digital


@pytest.mark.parametrize("seed", range(6))
def test_a_mirror_on_a_supply_mesh_keeps_its_mismatch(write, tmp_path, seed):
    random, side = np.random.default_rng(seed), 14
    lines = [".subckt mirror g o1 o2 o3 vss", "Rpin vss m0_0 0.1"]
    for x, y in np.ndindex(side, side):
        lines += [f"Rx{x}_{y} m{x}_{y} m{x + 1}_{y} {random.uniform(0.2, 2)}"] * (x + 1 < side)
        lines += [f"Ry{x}_{y} m{x}_{y} m{x}_{y + 1} {random.uniform(0.2, 2)}"] * (y + 1 < side)
        lines.append(f"C{x}_{y} m{x}_{y} 0 0.1f")
    for at, drain in enumerate(["g", "o1", "o2", "o3"] * 4):
        source, bulk = (f"m{x}_{y}" for x, y in random.integers(0, side, (2, 2)))
        lines.append(f"M{at} {drain} g {source} {bulk} n w=10u l=2u")
    bench = "X1 g o1 o2 o3 0 mirror\nI1 0 g 400u\nV1 o1 0 1\nV2 o2 0 1\nV3 o3 0 1"
    path = write("\n".join(["* mirror", MODEL, *lines, ".ends\n"]))
    report = ek.shrink(path, tmp_path / "small.sp")
    before, after = (
        operating_point(each, ["i(v1)", "i(v2)", "i(v3)"], bench) for each in (path, tmp_path / "small.sp")
    )
    assert np.ptp(after - before) < 0.05 * np.ptp(before) and report.nodes[1] < report.nodes[0]


def test_a_real_converter_keeps_its_inl(data, tmp_path):
    need(shutil.which("ngspice"), "ngspice is not installed")
    report = ek.shrink(place_pdk_bench("rdac", data, tmp_path), tmp_path / "dut.sp")
    assert signed_off("rdac", tmp_path)[1]["inl"] == pytest.approx(0.00188, rel=0.05)
    assert report.nodes[1] < report.nodes[0] / 10


def test_a_real_amplifier_keeps_its_gain_with_merged_devices(data, tmp_path):
    need(shutil.which("ngspice"), "ngspice is not installed")
    report = ek.shrink(place_pdk_bench("lpopamp", data, tmp_path), tmp_path / "dut.sp", merge_devices=True)
    # The two files name 2,255 and 133 nodes. The pin ib does not count, as only a resistor with a model is on it.
    assert report.nodes == (2254, 132)
    figures = signed_off("lpopamp", tmp_path)[1]
    assert report.devices[0] == 4186 and report.devices[1] <= 200
    assert (figures["av"], figures["pm"]) == pytest.approx((107.539, 69.47), rel=2e-4)
    assert all(m == mult for m, mult in re.findall(r" m=(\d+)(?: mult=(\d+))?", (tmp_path / "dut.sp").read_text()))


@pytest.mark.parametrize("seed", range(3))
def test_fingers_and_stacks_merge_in_any_order(write, tmp_path, seed):
    devices = re.findall(r"(?m)^M.*", (FAULTS / "parallel_devices.cir").read_text())
    path = write(
        "\n".join(["* t", MODEL, ".subckt a d g s", *np.random.default_rng(seed).permutation(devices), ".ends\n"])
    )
    assert ek.shrink(path, tmp_path / "small.sp", merge_devices=True).devices == (8, 3)
    bench = "X1 d g 0 a\nVd d 0 0.4\nVg g 0 1.2"
    before, after = (operating_point(each, ["i(vd)"], bench) for each in (path, tmp_path / "small.sp"))
    assert after == pytest.approx(before, rel=1e-6)
    rows = list(csv.DictReader((tmp_path / "small.sp.devices.csv").read_text().splitlines()))
    assert len(rows) == 8 and {row["new"] for row in rows} == set(
        re.findall(r"(?m)^M\d", (tmp_path / "small.sp").read_text())
    )


def test_junctions_add_up_on_their_own_sides_and_a_named_device_stays(write, tmp_path):
    devices = (
        "M1 d g s 0 n w=1u l=1u ad=1p as=2p\nM2 s g d 0 n w=1u l=1u ad=5p as=3p m=3\nM3 d g s 0 n w=1u l=1u ad=1p as=2p"
    )
    ek.shrink(write(f"* t\n{devices}\n.save @m3[id]\n"), tmp_path / "small.sp", merge_devices=True)
    merged, named = re.findall(r"(?m)^M.*", (tmp_path / "small.sp").read_text())
    values = {key: float(value) for key, value in re.findall(r" (m|ad|as)=(\S+)", merged)}
    assert values == pytest.approx({"m": 4, "ad": (1 + 3 * 3) / 4e12, "as": (2 + 3 * 5) / 4e12}, abs=0, rel=1e-9)
    assert named == devices.splitlines()[2]


def test_the_report_says_what_merging_would_gain(tmp_path):
    run = ekmor("shrink", FAULTS / "parallel_devices.cir", "-o", tmp_path / "small.sp", "-q")
    assert run.status == 0 and "8 devices into 3" in run.out


def test_a_label_survives_and_a_dead_mesh_goes(tmp_path):
    assert re.search(r"(?m)^[RM].* mid ", shrunk("lost_label.cir", tmp_path)[1].read_text())
    assert shrunk("dead_mesh.cir", tmp_path)[0].resistors == (480, 0)


def test_a_resistor_with_a_substrate_is_a_device(write, tmp_path):
    ek.shrink(write("* t\n.subckt c a b\nR9 a m 0 1k\nR1 m n 1\nR2 n b 1\n.ends\n"), tmp_path / "small.sp")
    assert "R9 a m 0 1k" in (tmp_path / "small.sp").read_text()


def test_includes_that_double_are_refused(write, tmp_path):
    for at in range(30):
        write(f".include f{at + 1}.sp\n" * 2, f"f{at}.sp")
    write("R1 a b 1\n", "f30.sp")
    with pytest.raises(ek.EkmorError, match="includes are limited"):
        ek.shrink(tmp_path / "f0.sp", tmp_path / "small.sp")


def test_a_real_bandgap_keeps_its_voltage_with_merged_devices(data, tmp_path):
    need(shutil.which("ngspice"), "ngspice is not installed")
    ek.shrink(place_pdk_bench("bgr", data, tmp_path), tmp_path / "dut.sp", merge_devices=True)
    assert signed_off("bgr", tmp_path)[1]["vref"] == pytest.approx(1.165522, rel=1e-5)
