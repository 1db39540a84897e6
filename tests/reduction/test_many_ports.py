"""The default call gives a passive model at any number of ports."""

import re

import numpy as np
import pytest
from support import oracle
from support.command import ekmor

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network
from benchmarks.tolerance import loaded_error

HZ = np.geomspace(3e5, 9.7e11, 23)


def assert_passive_form(model):
    E, A, B, L, D = oracle.dense(model)
    for matrix in (E, -A - A.T, D + D.T):
        scale = np.sqrt(abs(matrix.diagonal())) + 1e-150
        assert np.linalg.eigvalsh(matrix / scale / scale[:, None]).min(initial=0) > -1e-6
    assert np.allclose(L, B.T, rtol=0, atol=1e-9 * abs(B).max()) and model.report.passivity_method == "structure"


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("inductive", [False, True])
def test_a_grid(grid, inductive, tol):
    system = ek.load(grid(3000, loads=80, inductive=inductive))
    model = ek.reduce(system, tol=tol)
    assert (model.report.method, model.report.mode, model.report.converged) == ("auto", "block", True)
    assert oracle.error_of(model, system, HZ) < tol and oracle.error_of(model, system, [0.0]) < 1e-6
    assert_passive_form(model)


@pytest.mark.parametrize(("kind", "drive"), [("rc", "current"), ("floating", "current"), ("rc", "voltage")])
def test_random_networks(load, kind, drive):
    system = load(*random_network(4, kind, 2600, 70), drive=drive)
    model = ek.reduce(system)
    assert model.report.converged and oracle.error_of(model, system, np.r_[3.0, HZ]) < 1e-2
    assert_passive_form(model)


@pytest.mark.parametrize("kind", KINDS)
def test_block_mode_never_has_more_states_than_the_system(load, kind):
    system = load(*random_network(1, kind, 20, 15))
    assert ek.reduce(system, tol=1e-7).order <= system.order


def test_a_model_larger_than_its_circuit_gets_a_note(load):
    report = ek.reduce(load(*random_network(1, "rc", 20, 15)), order_per_port=4, mode="per-port").report
    assert any("larger than its circuit" in note for note in report.notes)


def test_only_memory_makes_auto_go_port_by_port(grid, monkeypatch):
    monkeypatch.setattr("ekmor_gpu._reduction.running.budget.available_bytes", lambda: 9e7)
    report = ek.reduce(ek.load(grid(2600, loads=250)), tol=0.1).report
    assert report.mode == "per-port" and any("does not fit in memory" in note for note in report.notes)


def test_a_resistive_network_is_a_constant(load):
    system = load("".join(f"R{at} n{at} n{at + 1} 2\n" for at in range(300)) + "R n0 0 1", ["n0", "n100", "n300"])
    model = ek.reduce(system)
    assert model.order == 0 and np.allclose(model.D.toarray(), [[1, 1, 1], [1, 201, 201], [1, 201, 601]])


def test_huge_default_ports_are_announced_before_the_work(grid, tmp_path, monkeypatch):
    def stop(*arguments, **options):
        raise ek.EkmorError("stopped")

    monkeypatch.setattr("ekmor_gpu._reduce.reduce", stop)
    warning = ekmor("reduce", grid(20000, loads=3000), "-o", tmp_path / "rom.npz").err.splitlines()[0]
    assert "3,000" in warning and "GB" in warning and "--port-count" in warning


@pytest.mark.parametrize(("inductive", "drive"), [(False, "current"), (True, "current"), (False, "voltage")])
def test_a_large_model_evaluates_and_simulates_through_its_modes(grid, inductive, drive):
    model = ek.reduce(ek.load(grid(2000, loads=50, inductive=inductive), drive=drive), order_per_port=6)
    expected = oracle.response(oracle.dense(model), HZ)
    assert oracle.relative_error(model.frequency_response(HZ), expected) < 1e-8
    assert oracle.relative_error(model._modal_forms[0].response(HZ), expected) < 1e-5


def separate_nets(count, kinds):
    nets = [random_network(seed, kinds[seed % len(kinds)], 12, 3) for seed in range(count)]
    text = "".join(re.sub(r"\b([RCLKnm])(?=\d)", rf"\g<1>{at}_", text) for at, (text, _) in enumerate(nets))
    return text, [f"n{at}_{port[1:]}" for at, (_, ports) in enumerate(nets) for port in ports]


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("kinds", [("rc",), ("rlc", "floating", "singular")])
def test_many_separate_nets_get_small_blocks(load, tmp_path, kinds, drive):
    text, ports = separate_nets(30, kinds)
    system = load(text, list(np.random.default_rng(0).permutation(ports)), drive=drive)
    model = ek.reduce(system, tol=1e-3, checkpoint=tmp_path / "kept")
    assert model.report.converged and model.order <= system.order and oracle.error_of(model, system, HZ) < 1e-3
    assert max(len(block.inputs) for block in model._blocks) < 30
    assert_passive_form(model)
    resumed = ek.reduce(system, tol=1e-3, checkpoint=tmp_path / "kept")
    assert oracle.error_of(resumed, model, HZ) < 1e-12
    # A checkpoint changes neither the route nor its promise. The batch of RC nets has no work to keep.
    assert model.report.error_method == ek.reduce(system, tol=1e-3).report.error_method
    assert any("Resumed" in note for note in resumed.report.notes) != ("proved" in model.report.error_method)
    with ek.prepare(system) as prepared:
        some = prepared.reduce(tol=1e-3, ports=range(0, 90, 2))
    expected = oracle.response(oracle.dense(system), HZ)[:, ::2, ::2]
    assert oracle.relative_error(some.frequency_response(HZ), expected) < 1e-3


def test_a_large_circuit_that_is_mostly_ports_is_kept_as_it_is(load):
    system = load(*random_network(1, "rc", 800, 520), drive="voltage")
    model = ek.reduce(system)
    assert model.order == system.order and oracle.error_of(model, system, [1e6, 1e11]) < 1e-9
    assert model.report.passive and any("kept as it is" in note for note in model.report.notes)
    t = np.linspace(0, 1e-6, 5)
    settled = model.simulate(t, np.outer(t > 0, np.eye(520)[0]))[-1]
    assert np.allclose(settled, oracle.response(oracle.dense(system), [0.0])[0, :, 0].real, atol=1e-8)


def test_a_floating_net_is_a_capacitor_at_the_bottom_of_a_wide_band(load):
    text, ports = random_network(4, "floating", 2600, 70)
    farads = sum(float(value) for value in re.findall(r"(?m)^C\S+ \S+ 0 (\S+)", text))
    model = ek.reduce(load(text, ports, drive="current"), band=(1e-3, 1e12))
    assert model.report.converged
    assert abs(model.frequency_response([1e-3]) * 2j * np.pi * 1e-3 * farads - 1).max() < 1e-2


@pytest.mark.parametrize(("kind", "hz", "ohms", "quality"), [("rc", 314.0, 6.7, 2000), ("floating", 703.0, 20, 250)])
def test_a_series_resonance_that_shorts_a_port(load, kind, hz, ohms, quality):
    """The network damps its pole, so only the response's zero is sharp."""
    text, ports = random_network(2, kind, 2600, 50)
    omega = 2 * np.pi * hz
    text += f"Lq {ports[1]} qa {ohms / omega}\nCq qa qb {1 / ohms / omega}\nRq qb 0 {ohms / quality}\n"
    system = load(text, ports, drive="current")
    model = ek.reduce(system, tol=1e-3, band=(1, 1e10))
    assert model.report.converged and oracle.error_of(model, system, hz * (1 + np.linspace(-1, 1, 5) / quality)) < 1e-3


def test_the_error_is_that_of_the_model_after_it_was_made_passive(load):
    text, ports = random_network(105, "floating", 2700, 60)
    text += "Lq n1723 qa 3.7p\nCq qa qb 0.97p\nRq qb 0 5.7m\nRs n7 z 3.85k\nCs z 0 10.7n\n"
    system = load(text, ports, drive="current")
    model = ek.reduce(system, tol=1e-4, band=(100, 1e9))
    assert model.report.converged and oracle.error_of(model, system, [1e9]) <= 1e-4
    assert_passive_form(model)


def test_ports_behind_series_capacitors_get_a_feedthrough_and_no_states_for_it(load):
    resistors = "".join(line + "\n" for line in random_network(3, "rc", 2600, 1)[0].splitlines() if line[0] == "R")
    ports = [f"n{at}" for at in range(0, 2600, 52)]
    system = load(resistors + "".join(f"Cd{port} {port} d{port} 1p\nRd{port} d{port} 0 5\n" for port in ports), ports)
    model = ek.reduce(system)
    assert model.order <= len(ports) and oracle.error_of(model, system, HZ) < 1e-2


@pytest.mark.parametrize(
    ("nodes", "ports", "tol", "kind"), [(600, 10, 1e-2, "rc"), (2600, 12, 1e-4, "floating"), (600, 170, 1e-4, "rc")]
)
def test_a_model_from_responses_holds_under_any_load_between_its_samples(load, force_route, nodes, ports, tol, kind):
    force_route("LOEWNER")
    system = load(*random_network(6, kind, nodes, ports), drive="current")
    model = ek.reduce(system, tol=tol)
    assert any("without a basis" in note for note in model.report.notes) and model.report.converged
    assert loaded_error(model.frequency_response(HZ[2:]), system.frequency_response(HZ[2:]), tol) < tol


def test_a_basis_takes_over_where_the_responses_have_too_few_digits(load, force_route):
    force_route("LOEWNER", "KRYLOV")
    system = load(*random_network(6, "floating", 600, 12), drive="current")
    model = ek.reduce(system, tol=1e-4)
    assert model.report.converged and oracle.error_of(model, system, HZ) < 1e-4


def test_a_checkpoint_of_a_basis_resumes_where_the_route_is_now_another(load, tmp_path, force_route):
    system = load(*random_network(6, "rc", 200, 10))
    force_route("KRYLOV")
    first = ek.reduce(system, checkpoint=tmp_path / "kept")
    force_route("LOEWNER", "KRYLOV")
    resumed = ek.reduce(system, checkpoint=tmp_path / "kept")
    assert oracle.error_of(resumed, first, HZ) < 1e-12 and any("1 panel" in note for note in resumed.report.notes)


def test_a_blunt_resonance_between_two_decades_does_not_hide_the_error(load):
    random = np.random.default_rng(0)
    text, ports = random_network(0, "rc", 2600, 50)
    for at in range(25):
        a, b = random.integers(2600, size=2)
        text += f"Lx{at} n{a} x{at} {10 ** random.uniform(-10, -8)}\nRx{at} x{at} n{b} {10 ** random.uniform(0, 1.7)}\n"
    system, hz = load(text, ports, drive="current"), np.geomspace(1e8, 1e12, 41)
    model = ek.reduce(system, tol=1e-3)
    assert any("without a basis" in note for note in model.report.notes) and model.report.converged
    assert loaded_error(model.frequency_response(hz), system.frequency_response(hz), 1e-3) < 1e-3
