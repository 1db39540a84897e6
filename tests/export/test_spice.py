"""An exported subcircuit behaves in ngspice as the original does."""

import re
import warnings

import numpy as np
import pytest
from support import ngspice, oracle

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

TOL = 1e-3


def exported(model, path, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model is not passive")
        ek.export(model, path, **options)
    return path


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("mode", ["block", "per-port"])
@pytest.mark.parametrize("kind", KINDS)
def test_ac_and_transient_in_the_same_bench(tmp_path, load, kind, mode, drive):
    elements, ports = random_network(6, kind, 40)
    model = ek.reduce(load(elements, ports, drive=drive), tol=TOL, mode=mode)
    path = exported(model, tmp_path / "rom.sp")
    instance, vectors = f".include rom.sp\nX1 {' '.join(ports)} rom", [f"v({port})" for port in ports]
    original, reduced = (ngspice.port_matrix(tmp_path, network, ports, drive)[1] for network in (elements, instance))
    assert oracle.relative_error(reduced, original) < TOL
    bench = (
        f"\nVin in 0 pulse(0 1 20p 50p 50p 200p)\nRin in {ports[0]} 30\nRload {ports[1]} 0 80\nCload {ports[2]} 0 50f"
    )
    runs = [ngspice.simulate(tmp_path, network + bench, "tran 0.2p 600p", vectors) for network in (elements, instance)]
    original, reduced = (np.array([np.interp(runs[0][0], t, column) for column in v.T]) for t, v in runs)
    assert abs(reduced - original).max() < TOL * abs(original).max()
    assert oracle.error_of(ek.load(path), model, oracle.HZ[9:]) < 1e-6
    assert {line[0] for line in path.read_text().splitlines()} <= set("*.+RCLVEGH")


def test_supplies_are_kept_on_request(tmp_path, load):
    elements = "V1 s 0 1.8\nR1 s a 2\nR2 a b 3\nI1 b 0 0.1\nC1 b 0 1p"
    for drive in ("current", "voltage"):
        model = ek.reduce(load(elements, ["a", "b"], drive=drive))
        for keep_dc, expected in ((True, [1.6, 1.3]), (False, [0, 0])):
            exported(model, tmp_path / "rom.sp", keep_dc=keep_dc)
            _, volts = ngspice.simulate(tmp_path, ".include rom.sp\nX1 a b rom", "op", ["v(a)", "v(b)"])
            assert np.allclose(volts, expected, atol=1e-9)


def test_mixed_drives_and_a_one_pin_net_read_back(tmp_path, load):
    mixed = load("V1 s 0 1\nR1 s a 5\nC1 a 0 1p\nL1 a b 1n\nR2 b 0 9", ["a", "V1"])
    dangling = load("R1 a b 1\nC1 b 0 0.1f\nR2 b c 2\nC2 c 0 0.1f", ["a"], drive="voltage")
    for system in (mixed, dangling):
        back = ek.load(exported(ek.reduce(system, tol=1e-6), tmp_path / "rom.sp"))
        assert back.drives == system.drives and oracle.error_of(back, system, oracle.HZ[18:]) < 1e-5


def test_a_system_without_ports_becomes_a_signal_block(tmp_path):
    system = ek.DescriptorSystem(None, np.diag([-1e6, -1e9]), [1e6, 1e9], np.eye(2))
    exported(ek.reduce(system, tol=1e-6), tmp_path / "rom.sp")
    hz, volts = ngspice.simulate(
        tmp_path, ".include rom.sp\nX1 u p q rom\nV1 u 0 ac 1", "ac dec 1 1e3 1e11", ["v(p)", "v(q)"]
    )
    assert np.allclose(volts, system.frequency_response(hz)[:, :, 0], rtol=1e-6)


def test_names_cannot_break_out(tmp_path):
    names = ["a\n.control\nshell touch x", "0", "GND", "A b", "a_b", "zy0", "back\\\\", "r=1;$", "00"]
    system = ek.DescriptorSystem(1e-9 * np.eye(9), -np.diag(np.arange(1.0, 10)), np.eye(9), input_names=names)
    path = exported(ek.reduce(system), tmp_path / "my rom.v2.sp").rename(tmp_path / "rom.sp")
    assert re.findall(r"(?m)^\.\w+", path.read_text()) == [".subckt", ".ends"]
    pins = [f"p{at}" for at in range(9)]
    hz, Z = ngspice.port_matrix(tmp_path, f".include rom.sp\nX1 {' '.join(pins)} my_rom_v2", pins)
    assert oracle.relative_error(Z, system.frequency_response(hz)) < 1e-6


def test_a_model_that_is_not_passive_warns_and_an_unstable_one_must_be_forced(tmp_path, load):
    with pytest.warns(ek.EkmorWarning, match="block mode"):
        ek.export(
            ek.reduce(load(*random_network(2, "rc", 12, 5)), "mm", order_per_port=2, mode="per-port"), tmp_path / "a.sp"
        )
    unstable = ek.reduce(load("R1 a 0 -5\nC1 a 0 1p", ["a"]))
    with pytest.raises(ek.EkmorError, match="--force"):
        ek.export(unstable, tmp_path / "b.sp")
    assert not (tmp_path / "b.sp").exists()
    with pytest.warns(ek.EkmorWarning, match="unstable"):
        ek.export(unstable, tmp_path / "b.sp", force=True)
    assert oracle.error_of(ek.load(tmp_path / "b.sp"), unstable) < 1e-9
