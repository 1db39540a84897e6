"""NetModels.timing: the right driver, large nets, conditions, and the gradients of circuits."""

from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek

pytestmark = pytest.mark.usefixtures("kernels")
FAULTS = Path(__file__).parents[1] / "nets" / "faults"


def delays_by_pin(nets, *arguments, **options):
    return dict(zip(nets.pin_names, nets.timing(*arguments, **options).delays, strict=True))


@pytest.mark.parametrize("name", ["driver_last.spf", "driver_bidir.spef", "open_pin.spef"])
def test_the_right_pin_drives(name):
    expected = pytest.approx(110e-12 * np.log(2), rel=1e-4)
    assert delays_by_pin(ek.reduce_nets(FAULTS / name), 100, 1e-12, 0)["u2:A"] == expected
    found = ek.delays(FAULTS / name, driver_ohms=100, input_slew=1e-12)
    assert found.pin[0] == "u2:A" and found.delay[0] == expected


def test_open_pins_and_rival_drivers_are_counted(tmp_path):
    for name, key in (("open_pin", "open_pins"), ("two_drivers", "guessed_drivers")):
        facts = ekmor("reduce", FAULTS / f"{name}.spef", "--each-net", "-o", tmp_path / "nets.npz", "--json").json()
        assert facts[key] == facts["open_pins"] + facts["guessed_drivers"] == 1 and "in 1 net" in facts["notes"][-1]
    assert np.isnan(delays_by_pin(ek.reduce_nets(FAULTS / "open_pin.spef"), 100, 0)["u3:A"])


def test_a_driver_can_be_chosen():
    nets = ek.reduce_nets(FAULTS / "two_drivers.spef")
    for drivers in ({"a": "u3:Z"}, [2]):
        assert delays_by_pin(nets, 100, 1e-7, drivers=drivers)["u2:A"] == pytest.approx(43e-12, rel=1e-5)
    with pytest.raises(ek.EkmorError, match="has no pin u9:Z"):
        nets.timing(100, 0, drivers={"a": "u9:Z"})


def test_names_that_differ_by_their_escapes_are_two_nets():
    assert list(ek.reduce_nets(FAULTS / "escaped_twin.spef")) == ["q[1]", r"q\[1\]"]
    assert ek.delays(FAULTS / "escaped_twin.spef").net == ["q[1]", r"q\[1\]"]


def one_net(nodes, pins, resistor_nodes, ohms, capacitor_nodes, farads):
    arrays = {
        "resistor_nodes": resistor_nodes,
        "resistances": ohms,
        "capacitor_nodes": capacitor_nodes,
        "capacitances": farads,
    }
    offsets = {"node": nodes, "pin": pins, "resistor": len(ohms), "capacitor": len(farads)}
    return ek.reduce_nets(ek.NetArrays(**arrays, **{f"{name}_offsets": [0, end] for name, end in offsets.items()}))


def test_awkward_arrays():
    wires, ends = np.array([[0, 2], [2, 3], [3, 1]]), np.array([[2, -1], [3, -1], [1, -1], [0, -1]])
    with pytest.raises(ek.EkmorError, match="Transpose"):
        one_net(4, 2, wires, [100.0] * 3, ends.T, [1e-14] * 4)
    for nodes in (2**31, 2**62):
        with pytest.raises(ek.EkmorError, match="far more nodes"):
            one_net(nodes, 2, wires, [100.0] * 3, ends, [1e-14] * 4)
    found = one_net(3, 3, [[0, 1]], [100.0], [[1, -1], [2, -1]], [1e-14, 1e-15]).timing(100, 0).delays
    assert np.allclose(found, [0, 2e-12 * np.log(2), np.nan], 1e-6, 1e-20, equal_nan=True)
    assert abs(one_net(2, 1, [[0, 1], [1, -1]], [10.0, 1e12], [[1, -1]], [1e-14]).timing(0, 0).delays[0]) < 1e-18


def test_conditions_and_a_ramp_that_is_too_fast():
    nets = ek.reduce_nets(FAULTS / "driver_last.spf", band=(1, 1e10))
    found = nets.timing([[100], [200]], 1e-7, np.array([[[0, 0]], [[1e-13, 0]]]))
    assert found.delays.shape == (2, 2, 2) and np.allclose(
        found.delays[..., 0], [[110e-12, 120e-12], [220e-12, 240e-12]], 1e-5, 0
    )
    with pytest.warns(ek.EkmorWarning, match="faster than the band"):
        nets.timing(100, 1e-12)


def test_a_clock_mesh_with_loops_against_ngspice(tmp_path):
    random, number = np.random.default_rng(0), np.random.default_rng(1).permutation(900).reshape(30, 30)
    wires = np.r_[np.c_[number[1:].ravel(), number[:-1].ravel()], np.c_[number[:, 1:].ravel(), number[:, :-1].ravel()]]
    ends = np.r_[np.c_[np.arange(900), np.full(900, -1)], wires[::50]]
    ohms, farads = random.uniform(5, 50, len(wires)), random.uniform(1e-15, 3e-15, len(ends))
    one_net(900, 70, wires, ohms, ends, farads).save(tmp_path / "nets.npz")
    nets = ek.load_nets(tmp_path / "nets.npz")
    ek.export(nets, tmp_path / "nets.sp")
    name = next(
        line.split()[1] for line in (tmp_path / "nets.sp").read_text().splitlines() if line.startswith(".subckt")
    )
    own = [
        (f"{kind}{at} n{a} {f'n{b}' if b >= 0 else 0} {value}")
        for kind, nodes, values in (("R", wires, ohms), ("C", ends, farads))
        for at, ((a, b), value) in enumerate(zip(nodes, values, strict=True))
    ]
    found = nets.timing(5, 8e-12)
    for network in ("\n".join(own), f".include nets.sp\nX1 {' '.join(f'n{pin}' for pin in range(70))} {name}"):
        t, volts = ngspice.simulate(
            tmp_path,
            (f"{network}\nV1 s 0 PWL(0 0 10p 1)\nRs s n0 5"),
            "tran 0.2p 150p",
            [f"v(n{pin})" for pin in range(1, 9)],
        )
        assert np.allclose(found.delays[1:9], [np.interp(0.5, each, t) - 5e-12 for each in volts.T], 2e-3, 0)
    # Slowly, and with all pins together, it is one capacitor.
    assert nets.frequency_response([1e6]).sum().imag == pytest.approx(2e6 * np.pi * farads[:900].sum(), rel=1e-6)


def test_a_large_clock_tree_arrives_after_elmores_delay_under_a_slow_ramp():
    nets, system = (
        ek.reduce_nets(FAULTS / "clock_5000.spef.xz", tol=1e-4),
        ek.load(FAULTS / "clock_5000.spef.xz", drive="voltage"),
    )
    pins, driver = len(nets.pin_names), int(nets.drivers[0])
    G, C, at_pins = -system.A[:-pins, :-pins].tolil(), system.E[:-pins, :-pins], abs(system.A[:-pins, -pins:])
    node = int(at_pins[:, [driver]].nonzero()[0][0])
    G[node, node] += 0.01
    assert np.allclose(nets.timing(100, 1e-5).delays, at_pins.T @ spsolve(G.tocsc(), C.sum(axis=1)), 1e-5, 0)


RLC = (
    "R1 a b 2\nL1 b c 1n\nL2 c d 2n\nK1 L1 L2 0.3\nC1 c 0 1p\nC2 d 0 3p\nR2 d 0 70\nG1 a 0 d 0 2m\nC3 a 0 1p\nR3 a 0 1k"
)


def test_a_circuits_gradient_against_differences(load):
    torch = pytest.importorskip("torch")
    system, hz = load(RLC, ["a", "d"]), [0.0, 1e9, 4e9]

    def response(ohms, farads, all_coils, coupling, gain):
        changed = system.with_values({"R*": 5.0, "R2": ohms, "C1": 1e-12 * farads}, {"L*": all_coils, "C*": all_coils})
        return changed.with_values({"C2": 2e-12, "K1": coupling}, {"G1": gain}).frequency_response(hz)

    knobs = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (60.0, 1.5, 1.1, 0.4, 0.9)]
    assert torch.autograd.gradcheck(response, knobs)
    with pytest.warns(ek.EkmorWarning, match="no gradient passes"):
        ek.reduce(system.with_values({"R1": knobs[0]}))


def test_a_box_models_gradient_against_differences(load):
    torch = pytest.importorskip("torch")
    model = ek.reduce(load(RLC.replace("G1", "*"), ["a", "d"]), vary={"C*": (0.5, 2), "L1": (0.5, 2), "R*": (0.5, 2)})
    knobs = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (1.2, 0.8, 1.4)]
    assert torch.autograd.gradcheck(
        lambda c, coil, r: model.at({"c*": c, "L1": coil, "R*": r}).frequency_response([1e9, 4e9]), knobs
    )
    with pytest.warns(ek.EkmorWarning, match="no gradient passes"):
        ek.reduce_nets(FAULTS / "driver_last.spf").timing(knobs[0], 0)
