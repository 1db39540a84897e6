"""Large nets, clock trees and crosstalk on the stand-in device, against exact solves, all modes and ngspice."""

import numpy as np
import pytest
from support import oracle
from support.nets import admittance, as_arrays, random_net

import ekmor_gpu as ek
from benchmarks.trees import exact_timing, random_trees
from ekmor_gpu._backends.cuda import sources

pytestmark = pytest.mark.usefixtures("kernels")


def test_a_block_takes_a_middling_net_and_the_host_a_large_one(device):
    import cupy

    nets, hz = [random_net(seed, nodes) for seed, nodes in enumerate([5, 300, 40, 900, 9, 270])], [1e8, 3e10, 1e12]
    found = ek.reduce_nets(as_arrays(nets, cupy.asarray), tol=1e-3)
    responses, offsets = found.frequency_response(hz).get(), found.pair_offsets.get()
    for at, net in enumerate(nets):
        exact = admittance(net, hz)
        assert oracle.relative_error(responses[:, offsets[at] : offsets[at + 1]].reshape(exact.shape), exact) < 1e-3
    assert device.launched["reduce_nets_by_blocks"] and found["2"].report.backend == "cuda"


def tree_as_a_net(tree):
    """Its root comes first, and every node is a pin."""
    order = np.argsort(tree["parents"] >= 0, kind="stable")
    number, below = np.argsort(order), order[1:]
    resistors = np.c_[number[below], number[tree["parents"][below]], tree["ohms"][below]]
    capacitors = np.c_[number, -np.ones(len(order)), tree["farads"]]
    return (len(order), len(order), resistors, capacitors), order


def test_a_net_of_many_pins_is_timed_through_its_network(device, monkeypatch):
    import cupy

    monkeypatch.setattr("ekmor_gpu._nets.timing.device_stages._FIRST_CELLS", 8)
    tree = random_trees(3, np.array([14]))
    net, order = tree_as_a_net(tree)
    found = ek.reduce_nets(as_arrays([net], cupy.asarray)).timing(tree["ohms"][order[0]], tree["slews"][0])
    exact = exact_timing(tree["parents"], tree["ohms"], tree["farads"], tree["slews"][0], order)
    assert np.allclose([found.delays.get(), found.slews.get()], exact, 1e-3, 0) and device.launched["time_networks_32"]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_large_tree_is_shared_by_the_warps_of_a_block(device, monkeypatch, kind):
    import cupy

    monkeypatch.setattr("ekmor_gpu._nets.timing.tree_kernels._MOST_NODES_OF_A_WARP", 0)
    tree, random = random_trees(7, np.array([30])), np.random.default_rng(0)
    sinks, given = tree["sinks"][[0, 1, 2, 1]], [tree[name] for name in ("ohms", "farads", "slews")]
    kernels, on_device = ek.RCTrees(tree["parents"], sinks)._kernels, [cupy.asarray(x[None], kind) for x in given]
    results = kernels.forward(on_device, (0.1, 0.9))

    def exact(ohms, farads, slews):
        return np.array(exact_timing(tree["parents"], ohms, farads, slews[0], sinks))

    assert np.allclose([each.get()[0] for each in results[:2]], exact(*given), 1e-3, 0)
    wanted = [cupy.asarray(np.full(each.shape, at < 2, kind)) for at, each in enumerate(results[:3])]
    gradients = kernels.backward([*on_device, *results], wanted, (0.1, 0.9))
    for at, gradient in enumerate(gradients):
        step = 1e-4 * given[at] * random.random(len(given[at]))
        after, before = (exact(*given[:at], given[at] + way, *given[at + 1 :]).sum() for way in (step, -step))
        assert gradient.get()[0] @ step == pytest.approx((after - before) / 2, rel=0.01, abs=0)


@pytest.mark.parametrize("kernel", ["trees", "networks"])
def test_a_broken_timing_kernel_fails_its_self_test(device, monkeypatch, kernel):
    import cupy

    sound, right = sources.cuda_source, "const V size = 1 / (re * re + im * im);"
    monkeypatch.setattr(sources, "cuda_source", lambda name: sound(name).replace(right, right.replace("1 /", "0.9f /")))
    with pytest.raises(ek.EkmorError, match=f"failed its self-test for the timing of {kernel}"):
        if kernel == "trees":
            ek.RCTrees([-1], [0]).timing(cupy.ones(1), cupy.ones(1), cupy.ones(1))
        ek.delays(as_arrays([random_net(0, 3)]), backend="cuda")
