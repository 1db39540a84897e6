"""The batch's models against exact solves, and its delays against ngspice."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import ngspice, oracle
from support.needs import needed_module
from support.nets import admittance, as_arrays, random_net

import ekmor_gpu as ek
from ekmor_gpu._load import Loading, build_system, read_source

pytestmark = pytest.mark.usefixtures("kernels")
NETS = [random_net(seed, nodes) for seed, nodes in enumerate([1, 2, 3, 5, 8, 13, 21, 34, 90] * 5)]
FILES = ["tau15_simple.spef", "tau15_c432.spef", "tau15_wb_dma.spef.xz", "openroad_escape_slash.spef"]
FILES += ["openroad_rcx_gcd.spef.xz", "openroad_grt_est_rc4.spef.xz"]


def error(found, exact):
    return max(oracle.relative_error(found, exact), oracle.loaded_error(found, exact, q=3000))


@pytest.mark.parametrize(("tol", "top"), [(1e-2, 1e12), (1e-2, 1e10), (0.3, 1e11), (1e-5, 1e11)])
def test_the_bound_holds_and_is_not_idle(tol, top):
    nets, hz = ek.reduce_nets(as_arrays(NETS), tol=tol, band=(0, top)), np.geomspace(top / 100, top, 7)
    flat, shares = nets.frequency_response(hz), []
    for at, (net, model) in enumerate(zip(NETS, nets.values(), strict=True)):
        found, bound = model.frequency_response(hz), model.report.error
        assert np.allclose(flat[:, slice(*nets.pair_offsets[at : at + 2])], found.reshape(len(hz), -1), 1e-8, 1e-15)
        assert error(found, admittance(net, hz)) <= bound + 1e-6 and bound <= tol
        shares += [error(found, admittance(net, hz)) / bound] if bound > tol / 10 else []
        E, A = model.E.toarray(), model.A.toarray()
        assert np.linalg.eigvalsh(E).min() >= -1e-15 * E.max() and np.linalg.eigvalsh(A + A.T).max() <= 1e-14
    assert np.median(shares) > 0.3 and "proved bound" in model.report.error_method


def test_resistances_capacitances_and_elmore_delays_are_exact_whatever_is_dropped():
    nets = ek.reduce_nets(as_arrays(NETS), tol=0.9, band=(0, 1e6))
    assert len(nets.poles) < sum(net[0] for net in NETS) / 20
    for at, net in enumerate(NETS):
        Y, own = admittance(net, [1e3]).ravel(), slice(*nets.pair_offsets[at : at + 2])
        assert np.allclose(nets.conductances[own], Y.real, 1e-9, 1e-15)
        assert np.allclose(nets.capacitances[own], Y.imag / (2e3 * np.pi), 1e-8, 1e-27)


def test_the_flat_poles_and_residues_follow_their_formula():
    nets, s = ek.reduce_nets(as_arrays(NETS[7:8]), tol=1e-9), 2e11j * np.pi
    r = nets.residues.reshape(len(nets.poles), -1)
    Y = (nets.conductances + s * nets.capacitances).reshape(len(r.T), -1)
    Y -= r.T * ((s / nets.poles) ** 2 / (s - nets.poles)) @ r
    assert np.allclose(Y, admittance(NETS[7], [1e11])[0], 1e-8, 0)


@pytest.mark.parametrize("name", FILES)
def test_every_real_net_is_within_its_bound(data, name):
    path, hz = str(data / "spef" / name), np.array([1e10, 2e11, 1e12])
    nets, design = ek.reduce_nets(path), read_source(path)
    assert len(nets) == len(design.nets) and not nets.failures
    for net, model in zip(design.nets, nets.values(), strict=True):
        system = build_system(path, design, Loading(nets=[net]))
        assert model.input_names == system.input_names and set(system.notes) == set(model.report.notes)
        exact = oracle.response(oracle.dense(system), hz)
        if exact.any():
            assert error(model.frequency_response(hz), exact) <= model.report.error + 1e-6, net


def crossings(t, volts, levels):
    after = [np.argmax(volts >= level, axis=0) for level in levels]
    columns = np.arange(volts.shape[1])
    return [
        t[at - 1]
        + (t[at] - t[at - 1]) * (level - volts[at - 1, columns]) / (volts[at, columns] - volts[at - 1, columns])
        for at, level in zip(after, levels, strict=True)
    ]


def timed_by_ngspice(folder, path, nets, ohms, slew, load, stop):
    design, lines, probes = read_source(str(path)), [f"Vin in 0 pwl(0 0 {slew / 0.8} 1)"], []
    for at, name in enumerate(nets):
        circuit = design.circuit([name])
        for index, (value, a, b, kind) in enumerate(circuit.elements[["value", "a", "b", "kind"]].tolist()):
            ends = " ".join(f"n{at}_{node}" if node else "0" for node in (a, b))
            lines.append(f"{chr(kind)}{at}_{index} {ends} {value or 1e-30}")
        pins = [f"n{at}_{node}" for _, node in circuit.pins]
        lines += [f"Rd{at} in {pins[nets.drivers[at]]} {ohms}", *(f"Cl{pin} {pin} 0 {load}" for pin in pins)]
        probes += pins
    netlist = "\n".join([*lines, ".options reltol=1e-5 chgtol=1e-20 abstol=1e-15"])
    vectors = [f"v({pin})" for pin in probes]
    t, volts = ngspice.simulate(folder, netlist, f"tran {stop / 2000} {stop}", vectors)
    start, middle, end = crossings(t, volts, (0.1, 0.5, 0.9))
    return middle - slew / 1.6, end - start


@pytest.mark.parametrize(("name", "ohms", "slew"), [("tau15_c432.spef", 800, 5e-12), (FILES[4], 300, 4e-12)])
def test_delays_and_slews_agree_with_ngspice(data, tmp_path, name, ohms, slew):
    path = data / "spef" / name
    nets = ek.reduce_nets(path, nets=list(ek.reduce_nets(path))[:170])
    found = nets.timing(ohms, slew, 1e-15)
    delays, slews = timed_by_ngspice(tmp_path, path, nets, ohms, slew, 1e-15, 3 * found.slews.max())
    assert len(nets) == 170 and np.allclose(found.delays, delays, 0.01, 0) and np.allclose(found.slews, slews, 0.01, 0)


def test_a_step_into_one_section_follows_the_closed_form():
    nets = ek.reduce_nets(as_arrays([(2, 2, np.array([[0, 1, 100.0]]), np.array([[1, -1, 1e-15]]))]))
    found = nets.timing(0, 0, [0, 2e-15], thresholds=(0.2, 0.8))
    assert np.allclose([found.delays[1], found.slews[1]], 3e-13 * np.log([2, 4]), 1e-6, 0)


def test_an_inductive_net_and_a_very_large_one_take_the_general_path_in_the_same_call(write, tmp_path):
    header = '*SPEF "x"\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*L_UNIT 1 NH\n'
    short = "*D_NET short 3\n*CONN\n*I u:A I\n*I v:Z O\n*CAP\n1 u:A 3\n*RES\n1 u:A v:Z 50\n*END\n"
    coil = "*D_NET coil 40\n*CONN\n*P a I\n*P b O\n*CAP\n1 b 40\n*RES\n1 a coil:1 20\n*INDUC\n1 coil:1 b 0.5\n*END\n"
    long = "*D_NET long 90\n*CONN\n*P long:0 I\n*P long:900 O\n*CAP\n"
    long += "".join(f"{at} long:{at} 0.1\n" for at in range(1, 901)) + "*RES\n"
    long += "".join(f"{at} long:{at - 1} long:{at} 0.2\n" for at in range(1, 901)) + "*END\n"
    path = write(header + coil + short + long, "chip.spef")
    ek.reduce_nets(path, tol=1e-3).save(tmp_path / "chip.npz")
    nets, hz = ek.load_nets(tmp_path / "chip.npz"), np.geomspace(1e9, 1e12, 5)
    assert list(nets) == ["coil", "short", "long"] and "coil, long" in nets.notes[-1] and nets.drivers[1] == 1
    for at, name in enumerate(nets):
        flat = nets.frequency_response(hz)[:, slice(*nets.pair_offsets[at : at + 2])].reshape(-1, 2, 2)
        assert error(flat, ek.load(path, nets=[name]).frequency_response(hz)) < 1e-3
    found = nets.timing(60, 4e-12, 1e-15)
    assert np.allclose(
        [found.delays, found.slews], timed_by_ngspice(tmp_path, path, nets, 60, 4e-12, 1e-15, 8e-11), 0.01, 0
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda nets: {"resistances": -nets.resistances}, "numbered 0, 1 cannot"),
        (lambda nets: {"capacitor_nodes": nets.capacitor_nodes + 2**32}, "cannot be reduced"),
        (lambda nets: {"capacitances": nets.capacitances * np.nan}, "cannot be reduced"),
        (lambda nets: {"resistances": nets.resistances[1:]}, "resistor_offsets ends at"),
        (lambda nets: {"node_offsets": nets.node_offsets[::-1]}, "node_offsets must rise"),
        (lambda nets: {"resistor_nodes": nets.resistor_nodes + 0.5}, "whole numbers"),
        (lambda nets: {"drivers": [0, 9]}, "as its driver"),
    ],
)
def test_bad_arrays_are_refused(change, words):
    nets = as_arrays(NETS[3:5])
    with pytest.raises(ek.EkmorError, match=re.escape(words)):
        ek.reduce_nets(replace(nets, **change(nets)))


def test_a_batch_from_device_arrays_makes_no_transfer_of_its_size(device):
    import cupy

    def traffic(copies):
        arrays = as_arrays(NETS[:6] * copies, cupy.asarray)
        device.counts.clear()
        nets = ek.reduce_nets(arrays)
        results = nets.poles, nets.frequency_response([1e9]), nets.timing(100, 1e-11).delays
        assert all(isinstance(each, cupy.ndarray) for each in results)
        return [device.counts[name] for name in ("bytes down", "upload", "launch")]

    traffic(1)
    assert traffic(2) == traffic(60)


def test_a_device_that_fails_its_self_test_is_refused(device, monkeypatch):
    from ekmor_gpu._backends.cuda import sources

    sound = sources.cuda_source
    monkeypatch.setattr(sources, "cuda_source", lambda name: sound(name).replace("= -rate", "= -1.001 * rate"))
    with pytest.raises(ek.EkmorError, match="failed its self-test"):
        ek.reduce_nets(as_arrays(NETS[:3]), backend="cuda")


def test_a_batch_from_pytorch_tensors():
    torch = needed_module("torch")
    arrays = {"node_offsets": [0, 3], "pin_offsets": [0, 2], "resistor_offsets": [0, 2], "capacitor_offsets": [0, 1]}
    arrays |= {"resistor_nodes": [[0, 2], [2, 1]], "resistances": [100.0, 300.0]}
    arrays |= {"capacitor_nodes": [[2, -1]], "capacitances": [1e-12]}
    nets = ek.reduce_nets(ek.NetArrays(**{name: torch.tensor(values) for name, values in arrays.items()}))
    assert np.allclose(np.asarray(nets.conductances), np.array([1, -1, -1, 1]) / 400)
    # Under a slow ramp, the delay is Elmore's.
    assert float(nets.timing(100.0, 1e-7, 0.0).delays[1]) == pytest.approx(200e-12, rel=1e-3)


def test_numpy_arrays_that_are_reduced_on_a_device_come_back_as_numpys(device):
    found = ek.reduce_nets(as_arrays(NETS[:4]), backend="cuda")
    assert isinstance(found.poles, np.ndarray) and isinstance(found.timing(100, 1e-11).delays, np.ndarray)
