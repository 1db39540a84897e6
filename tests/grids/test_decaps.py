"""Dies with two rails, and the choice of decaps, against ngspice."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek
from benchmarks.decaps import worst_by_stepping

FAULTS = Path(__file__).parent / "faults"


def elements_of(path):
    return re.sub(r"(?m)^[.*].*\n", "", path.read_text())


def worst_in_ngspice(folder, elements, names):
    vectors = [f"v({name.replace(':', ',')})" for name in names]
    volts = ngspice.simulate(folder, f"{elements}.options reltol=1e-6", "tran 1p 2n", vectors)[1]
    return abs(volts - volts[0]).max()


@pytest.mark.parametrize(
    ("seed", "rail_to_rail", "ohms"), [(0, False, 0), (1, True, 0), (2, True, 0.05), (3, False, 0.3)]
)
def test_decaps_meet_the_limit_and_beat_an_even_spread(grid, tmp_path, seed, rail_to_rail, ohms):
    path = grid(100, loads=12, inductive=seed > 1, rail_to_rail=rail_to_rail, seed=seed)
    before = ek.tran_all_nodes(path, stop=2e-9)
    limit, options = 0.7 * abs(before.changes).max(), ["--series-ohms", ohms] * bool(ohms)
    run = ekmor(
        "decap",
        path,
        "--limit",
        limit,
        "--stop",
        "2n",
        *options,
        "-o",
        tmp_path / "decaps.sp",
        "--json",
        "--plot",
        tmp_path / "d.png",
    )
    assert run.status == 0 and (":" in before.names[before.droop_spots[0]]) == rail_to_rail
    assert (
        0.97 * limit
        < worst_in_ngspice(tmp_path, f"{elements_of(path)}.include decaps.sp\n", before.names)
        < 1.002 * limit
    )
    sites, each = re.findall(r"(?m)^I\S+ (\S+) (\S+)", path.read_text()), run.json()["farads"] / 12
    even = "".join(f"Re{at} {a} e{at} {ohms or 1e-6}\nCe{at} e{at} {b} {each}\n" for at, (a, b) in enumerate(sites))
    assert worst_in_ngspice(tmp_path, elements_of(path) + even, before.names) > 0.995 * limit


@pytest.mark.parametrize(("seed", "rail_to_rail", "ohms"), [(4, True, 0), (6, False, 0.2)])
def test_every_back_end_searches_through_models(grid, write, monkeypatch, backend, seed, rail_to_rail, ohms):
    """Judged by SciPy's stepping. At this size, ngspice takes a minute."""
    monkeypatch.setattr("ekmor_gpu._analysis.decap.runs.by_stepping", lambda *_: pytest.fail("stepped"))
    deck = grid(600, loads=10, inductive=True, rail_to_rail=rail_to_rail, seed=seed).read_text()

    def deck_with(lines):
        return write(deck.replace(".tran 10p 5n", f"{lines}\n.tran 10p 1.5n"))

    slopes = ek.decap(deck_with(""), sensitivity=True, backend=backend)
    one, other = slopes.sites[slopes.sensitivities.argmin()]
    more, less = (worst_by_stepping(deck_with(f"Cx {one} {other} {step}"), 3000) for step in (5e-14, -5e-14))
    assert slopes.sensitivities.min() == pytest.approx((more - less) / 1e-13, rel=0.01)
    limit, path = 0.8 * slopes.worst, deck_with("")
    ek.decap(path, limit=limit, series_ohms=ohms, backend=backend).save(path.with_name("decaps.sp"))
    assert 0.97 * limit < worst_by_stepping(deck_with(".include decaps.sp")) < 1.002 * limit


def test_sensitivities_of_a_peak_just_after_a_corner(data):
    """The values are differences of SciPy's stepping, by the second-order backward difference in 16,000 steps."""
    found = ek.decap(data / "ibmpg/ibmpg1t.spice.xz", sensitivity=True)
    by_node = {node: value for (node, _), value in zip(found.sites, found.sensitivities, strict=True)}
    exact = {"n1_11583_10799": -4.990e6, "n1_11771_13607": -4.848e6, "n1_13833_11264": -1.146e6}
    assert {node: by_node[node] for node in exact} == pytest.approx(exact, rel=0.01)


def test_one_resistor_needs_the_capacitor_of_the_closed_form(write):
    found = ek.decap(write("* t\nV1 s 0 1\nR1 s a 1\nI1 a 0 PULSE(0 1 1n 10p 10p 0.99n)\n.tran 10p 4n\n"), limit=0.1)
    assert found.met and found.farads[0] == pytest.approx(-1e-9 / np.log(0.9), rel=0.01)


def test_a_limit_that_cannot_be_met(grid, tmp_path):
    run = ekmor("decap", grid(100, loads=5), "--limit", "1u", "--max-per-site", "1p", "-o", tmp_path / "decaps.sp")
    values = [float(line.split()[-1]) for line in (tmp_path / "decaps.sp").read_text().splitlines()[1:]]
    assert run.status == 1 and "is left at n0_" in run.err and max(values) == 1e-12


@pytest.mark.parametrize("extra", ["", "G1 n0_2_2 0 n0_7_7 n0_0_0 0.5\n"])
def test_sensitivities_against_differences_in_ngspice(grid, tmp_path, extra):
    path = grid(100, loads=6, inductive=True)
    path.write_text(path.read_text().replace(".tran 10p 5n", f"{extra}.tran 10p 2n"))
    worst = ekmor(
        "decap", path, "--sensitivity", "--sites", "n0_?_3,n0_1_1:n0_8_8", "-o", tmp_path / "s.csv", "--json"
    ).json()["worst_node"]
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    largest = max(abs(float(row["volts_per_farad"])) for row in rows)
    for row in rows[-5::2]:
        more, less = (
            worst_in_ngspice(tmp_path, f"{elements_of(path)}Cx {row['node']} {row['other_node']} {step}\n", [worst])
            for step in (2e-13, -2e-13)
        )
        assert float(row["volts_per_farad"]) == pytest.approx((more - less) / 4e-13, abs=0.01 * largest)


@pytest.mark.parametrize("flags", [[], ["--sparse", "--band", "1k", "20G"]])
def test_a_floating_die_in_its_package(tmp_path, flags):
    ekmor(
        "reduce",
        FAULTS / "floating_die.sp",
        "--ports",
        "vdd=bump_d*,vss=bump_s*",
        "--keep-sources",
        *flags,
        "-o",
        tmp_path / "die.npz",
    )
    ekmor("export", tmp_path / "die.npz", "-o", tmp_path / "die.sp")
    package = "V1 sup 0 1\nL1 sup p 50p\nR1 p vdd 0.02\nL2 q 0 50p\nR2 q vss 0.02\n"
    own = re.sub(r"bump_s\d", "vss", re.sub(r"bump_d\d", "vdd", elements_of(FAULTS / "floating_die.sp")))
    (t, expected), (at, found) = (
        ngspice.simulate(tmp_path, package + die, "tran 2p 4n", ["v(vdd,vss)"])
        for die in (own, ".include die.sp\nX1 vdd vss die")
    )
    assert abs(np.interp(t, at, found[:, 0]) - expected[:, 0]).max() < 0.01 * np.ptp(expected)


def test_patterns_and_pairs_of_groups_as_ports():
    path = FAULTS / "floating_die.sp"
    assert sorted(ek.load(path, ports=["d_1_?:s_1_?"]).input_names) == [f"d_1_{at}:s_1_{at}" for at in range(6)]
    paired, grouped = (ek.load(path, ports=ports) for ports in (["core=bump_d*:bump_s*"], ["a=bump_d*", "b=bump_s*"]))
    assert paired.input_names == ("core_p:core_n",) and ek.load(path, ports=["bump_*"]).order > 100
    assert paired.frequency_response([1e3])[0, 0, 0] == pytest.approx(
        grouped.frequency_response([1e3])[0, 0, 0], rel=1e-6
    )


@pytest.mark.parametrize(
    ("name", "ports", "tol"),
    [
        ("rail_to_rail_decap", "d_2_2,s_2_2,d_4_1,s_4_1", 0.01),
        ("two_rails", "n210,n194,n177,n8,n174,n16,n241,n94,n116,n64", 0.03),
    ],
)
def test_a_sparse_model_of_two_rails(tmp_path, name, ports, tol):
    run = ekmor(
        "reduce",
        FAULTS / f"{name}.sp",
        "--ports",
        ports,
        "--sparse",
        "--tol",
        tol,
        "--band",
        "1k",
        "20G",
        "-o",
        tmp_path / "die.sp",
    )
    ports, hz = ports.split(","), np.geomspace(1e3, 2e10, 40)
    found, exact = (
        ek.load(path, ports=ports).frequency_response(hz) for path in (tmp_path / "die.sp", FAULTS / f"{name}.sp")
    )
    assert run.status == 0 and (abs(found - exact).max(axis=1) / abs(exact).max(axis=1)).max() < tol
