"""`ekmor delays` against ngspice, on generated and on real coupled nets."""

import csv
import lzma

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor
from support.spef_block import Block

import ekmor_gpu as ek

pytestmark = pytest.mark.usefixtures("kernels")
HEADER = '*SPEF "IEEE 1481-1999"\n*DESIGN "t"\n*DIVIDER /\n*DELIMITER :\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n'


def random_spef(seed, count=7):
    """Trees with a loop now and then. A coupling is listed under both its nets, or under one."""
    random = np.random.default_rng(seed)
    nets = [
        [
            f"d{net}:Y",
            *(f"s{net}_{at}:A" for at in range(random.integers(1, 4))),
            *(f"n{net}:{at}" for at in range(random.integers(5))),
        ]
        for net in range(count)
    ]
    capacitors = [[f"{node} {random.uniform(0.1, 4):.3f}" for node in nodes] for nodes in nets]
    pairs = {
        tuple(sorted((int(net), str(random.choice(nets[net]))) for net in random.choice(count, 2, replace=False)))
        for _ in range(3 * count)
    }
    for pair in sorted(pairs):
        entry = f"{pair[0][1]} {pair[1][1]} {10 ** random.uniform(-1, 0.5):.3f}"
        for net, _ in pair[: random.integers(1, 3)]:
            capacitors[net].append(entry)
    text = HEADER
    for net, nodes in enumerate(nets):
        order = [nodes[0], *random.permutation(nodes[1:])]
        wires = [(order[random.integers(at)], order[at]) for at in range(1, len(order))] + [(order[0], order[-1])] * (
            net == 2
        )
        text += f"*D_NET n{net} 0\n*CONN\n" + "".join(
            f"*I {pin} {'IO'[pin[0] == 'd']}\n" for pin in nodes[::-1] if pin[0] != "n"
        )
        text += "*CAP\n" + "".join(f"{at + 1} {entry}\n" for at, entry in enumerate(capacitors[net]))
        text += (
            "*RES\n"
            + "".join(f"{at + 1} {a} {b} {10 ** random.uniform(1, 3):.2f}\n" for at, (a, b) in enumerate(wires))
            + "*END\n"
        )
    return text


def assert_agrees(block, found, folder, victim, ohms, slew):
    rows = [at for at, net in enumerate(found.net) if net == victim]
    expected = block.expected(folder, victim, [found.pin[at] for at in rows], ohms, lambda net: slew(net) / 0.8)
    ours = np.array([found.delay, found.early, found.late, found.glitch])[:, rows]
    assert (abs(ours - expected) <= 0.02 * expected[[0, 0, 2, 3]]).all(), (victim, ours / expected)


def test_crosstalk_on_the_stand_in_device_against_ngspice(tmp_path, monkeypatch, device):
    # Too little room at first, so that nets are tried again.
    monkeypatch.setattr("ekmor_gpu._nets.timing.device_stages._FIRST_MEMBERS", 2)
    (tmp_path / "chip.spef").write_text(text := random_spef(1, 3))
    found = ek.delays(tmp_path / "chip.spef", driver_ohms=2e3, input_slew=3e-11, crosstalk=True, backend="cuda")
    assert device.launched["time_networks_32"]
    assert_agrees(Block(text), found, tmp_path, "n2", lambda net: 2e3, lambda net: 3e-11)


@pytest.mark.parametrize("seed", range(8))
def test_generated_nets_against_ngspice(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("ekmor_gpu._readers.spef.stream.PIECE_BYTES", 500)
    random, text = np.random.default_rng(seed), random_spef(seed)
    (tmp_path / "chip.spef").write_text(text)
    ohms, slews = (
        {f"n{net}": 10 ** random.uniform(*decades) for net in range(7)} for decades in ((2, 3.7), (-11.3, -9.7))
    )
    found = ek.delays(
        tmp_path / "chip.spef", driver_ohms=ohms, input_slew=slews, crosstalk=True, tol=[0.01, 1e-4][seed % 2]
    )
    for victim in ("n0", "n2"):
        assert_agrees(Block(text), found, tmp_path, victim, ohms.get, slews.get)


@pytest.mark.parametrize("victims", [2, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_weak", [False, True])
@pytest.mark.parametrize("name", ["caravel_clocking", "caravan"])
def test_real_victims_against_ngspice(data, tmp_path, name, is_weak, victims):
    path = data / f"timing/{name}.spef.xz"
    block, equal = Block(lzma.decompress(path.read_bytes()).decode()), ek.delays(path, crosstalk=True)
    nets = sorted({net for net, glitch in zip(equal.net, equal.glitch, strict=True) if glitch > 0})
    for victim in np.random.default_rng(1).permutation(nets)[:victims].tolist():
        own, others, slew = (8000, 300, 3e-11) if is_weak else (2000, 2000, 1e-10)
        ohms = dict.fromkeys(block.driver, others) | {victim: own}
        found = ek.delays(path, driver_ohms=ohms, input_slew=slew, crosstalk=True)
        assert_agrees(block, found, tmp_path, victim, ohms.get, lambda _, slew=slew: slew)


PAIR = HEADER + "".join(
    (
        f"*D_NET {net} 0\n*CONN\n*I {net}d:Y O\n*I {net}s:A I\n*CAP\n1 {net}s:A {farads}\n2"
        f" as:A =vs:A 10\n*RES\n1 {net}d:Y {net}s:A 1e-3\n*END\n"
    )
    for net, farads in (("a", 10), ("=v", "1:2:3"))
)


def test_the_command_with_windows_values_corners_and_a_failure(tmp_path):
    (chip := tmp_path / "chip.spef").write_text(PAIR)
    (tmp_path / "values.csv").write_text("\ufeffNet;Driver_Ohms;pin_load\r\na;0,001;\r\n=vd:Y;1meg;\r\n")
    flags = [
        "--crosstalk",
        "--input-slew",
        "1p",
        "--values",
        tmp_path / "values.csv",
        "-o",
        tmp_path / "out.csv",
        "--json",
    ]
    run = ekmor("delays", chip, *flags, "--corner", "min", "--corner", "max", "--plot", tmp_path / "d.png")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["net", "pin", "delay", "slew", "early", "late", "glitch", "corner"] and rows[1][0] == "'=v"
    assert [float(row[6]) for row in rows[1::2]] == pytest.approx([10 / 11, 10 / 13], rel=2e-3)
    assert run.json()["glitch_failures"] == ["=v"] and list(run.json()["aggressors"]["=v"]) == ["a"]
    (tmp_path / "windows.csv").write_text("net,start,end\na,0,1n\n=v,1.5n,2n\n")
    assert not ekmor("delays", chip, *flags, "--windows", tmp_path / "windows.csv").json()["glitch_failures"]


def test_couplings_stay_in_a_file_of_nets_in_arrays_and_in_dspf(tmp_path):
    (chip := tmp_path / "chip.spef").write_text(PAIR)
    ekmor("reduce", chip, "--each-net", "--crosstalk", "-o", tmp_path / "nets.npz")
    offsets = dict.fromkeys(("node_offsets", "pin_offsets"), (0, 2, 4)) | dict.fromkeys(
        ("resistor_offsets", "capacitor_offsets"), (0, 1, 2)
    )
    arrays = ek.NetArrays(
        **offsets,
        resistor_nodes=[[0, 1]] * 2,
        resistances=[1e-3] * 2,
        capacitor_nodes=[[1, -1]] * 2,
        capacitances=[1e-14, 2e-15],
        coupling_nodes=[[1, 3]],
        couplings=[1e-14],
    )
    dspf = "".join(
        (
            f"*|NET {net} 0\n*|I ({net}s:A {net}s A I 0)\n*|I ({net}d:Y {net}d Y O 0)\nR{net}"
            f" {net}d:Y {net}s:A 1m\nC{net} {net}s:A 0 {farads}f\n"
        )
        for net, farads in (("a", 10), ("v", 2))
    )
    (tmp_path / "chip.spf").write_text(f"*|DSPF 1.0\n.SUBCKT top\n{dspf}Cc as:A vs:A 10f\n.ENDS\n")
    for source in (chip, tmp_path / "nets.npz", arrays, ek.reduce_nets(arrays), tmp_path / "chip.spf"):
        # Under a slow ramp, the glitch is R C dv/dt.
        found = ek.delays(source, input_slew=8e-9, crosstalk=True)
        assert found.glitch == pytest.approx([1e-3, 1e-3], rel=1e-3) and found.delay == pytest.approx(
            [2e-11, 1.2e-11], rel=1e-3, abs=0
        )
    assert ek.reduce_nets(arrays).timing(1000, 8e-9).delays[3] == pytest.approx(1.2e-11, rel=1e-4, abs=0)


def test_a_victim_and_its_aggressors_as_a_subcircuit(tmp_path):
    (chip := tmp_path / "chip.spef").write_text(PAIR.replace("=v", "v").replace("1e-3", "100"))
    ekmor("delays", chip, "--crosstalk", "--victim", "v", tmp_path / "cluster.sp")
    bench = ".include cluster.sp\nX1 vd vs ad as cluster\nV1 ad 0 PWL(0 0 1n 1)\nR1 vd 0 900"
    assert ngspice.simulate(tmp_path, bench, "tran 5p 1n", ["v(vs)"])[1][-1, 0] == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"driver_ohms": -1}, "not negative"),
        ({"pin_load": {"nowhere": 1e-15}}, "neither a net nor a pin"),
        ({"windows": {"a": (0, 1)}}, "--crosstalk"),
        ({"windows": {"a": (2, 1)}, "crosstalk": True}, "ends before it starts"),
        ({"liberty": __file__}, "not a Liberty file"),
        ({"values": __file__}, "needs a header"),
    ],
)
def test_refusals(tmp_path, options, message):
    (tmp_path / "chip.spef").write_text(PAIR)
    with pytest.raises(ek.EkmorError, match=message):
        ek.delays(tmp_path / "chip.spef", **options)
