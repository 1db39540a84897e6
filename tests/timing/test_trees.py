"""RCTrees against all modes, against ngspice, and against differences."""

import pickle

import numpy as np
import pytest
from support import ngspice

import ekmor_gpu as ek
from benchmarks.trees import exact_timing, random_trees

pytestmark = pytest.mark.usefixtures("kernels")
VALUES = ("ohms", "farads", "slews")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def built(seed, *sizes):
    tree = random_trees(seed, np.array(sizes))
    return ek.RCTrees(tree["parents"], tree["sinks"]), tree


@pytest.mark.parametrize("isa", ["", "baseline"])
@pytest.mark.parametrize("seed", range(24))
def test_awkward_trees_against_all_modes(seed, isa, monkeypatch):
    monkeypatch.setenv("EKMOR_ISA", isa)
    random = np.random.default_rng(seed)
    tree = random_trees(seed, random.integers(1, 150, 1), ohms=(-2, 3.5))
    ohms, parents, sinks = tree["ohms"], tree["parents"], np.arange(len(tree["ohms"]))
    ohms[(random.random(len(ohms)) < 0.1) | ((parents < 0) & (seed % 2 == 1))] = 0
    slew, thresholds = [0.0, 1e-13, tree["slews"][0], 1e-7][seed % 4], [(0.1, 0.9), (0.2, 0.8), (0.03, 0.45)][seed % 3]
    exact = np.array(exact_timing(parents, ohms, tree["farads"], slew, sinks, thresholds))
    # The reference's own rounding is that of its slowest mode, or of the ramp.
    noise = 1e-11 * max(exact[0].max(), slew)
    for kind, tol in ((np.float32, 5e-3), (np.float64, 2e-5)):
        found = ek.RCTrees(parents, sinks).timing(ohms.astype(kind), tree["farads"].astype(kind), slew, thresholds)
        assert found.delays.dtype == kind and np.allclose([found.delays, found.slews], exact, tol, noise)


def test_against_ngspice_and_the_pi_models_moments(tmp_path):
    trees, tree = built(3, 40)
    parents, ohms, farads = tree["parents"], tree["ohms"], tree["farads"] * (np.arange(40) % 5 > 0)
    lines = [
        (f"R{at} n{at} {f'n{up}' if up >= 0 else 's'} {ohms[at]}\nC{at} n{at} 0 {farads[at]}")
        for at, up in enumerate(parents)
    ]
    found, vectors = trees.timing(ohms, farads, 16e-12), [f"v(n{sink})" for sink in tree["sinks"]]
    t, volts = ngspice.simulate(tmp_path, "\n".join([*lines, "V1 s 0 PWL(0 0 20p 1)"]), "tran 0.05p 1n", vectors)
    low, middle, high = np.array([[np.interp(level, own, t) for own in volts.T] for level in (0.1, 0.5, 0.9)])
    assert np.allclose(found.delays, middle - 1e-11, 1e-3, 0) and np.allclose(found.slews, high - low, 1e-3, 0)
    s, below = 3e8j, farads * 3e8j
    for node in sorted(range(40), key=lambda node: -len(ancestors(parents, node)))[:-1]:
        below[parents[node]] += 1 / (1 / (below[node] + 1e-300) + ohms[node])
    pi = s * found.pi_near + 1 / (found.pi_resistance + 1 / (s * found.pi_far))
    assert pi[0] == pytest.approx(below[parents < 0][0], rel=1e-6)


def ancestors(parents, node):
    return [] if node < 0 else [node, *ancestors(parents, parents[node])]


def test_conditions_broadcast_and_roots_go_in_the_order_of_the_nodes():
    trees = ek.RCTrees([3, -1, 1, -1, -1], [0, 2, 4, 0])
    ohms, farads = np.array([0, 1.0, 0, 2, 3]) * [[[1]], [[2]]], np.array([1.0, 0, 1, 0, 1]) * [[1], [3], [5]]
    found = pickle.loads(pickle.dumps(trees)).timing(ohms, farads, [0, 0, 1e3])
    expected = np.multiply.outer(np.outer([1, 2], [1, 3, 5]), [2 * np.log(2), np.log(2), 3, 2 * np.log(2)])
    assert found.pi_near.shape == (2, 3, 3) and np.allclose(found.delays, expected, 1e-6)


def test_a_chain_of_a_hundred_thousand_nodes_is_a_distributed_line():
    found = ek.RCTrees(np.arange(100_000) - 1, [99_999]).timing(np.full(100_000, 1e-2), np.full(100_000, 1e-17), 0)
    assert found.delays[0] == pytest.approx(0.37875e-9, rel=1e-4)


@pytest.mark.parametrize(
    ("parents", "sinks", "values", "message"),
    [
        ([-1, 2, 3, 1, 1], [0], (1, 1, 0), "node [123] has a cycle"),
        ([0], [0], (1, 1, 0), "node 0 has a cycle"),
        ([-1, 7], [0], (1, 1, 0), "node 1 has a bad index"),
        ([-1, 0], [2], (1, 1, 0), "sink 0 has a bad index"),
        ([-1.0], [0], (1, 1, 0), "whole numbers"),
        ([-1, -1, 1], [0], ([1, 1, -2], 1, 0), "net 1, whose root is node 1: the resistance of node 2 is negative"),
        ([-1, -1, 1], [], (1, [np.nan, 1, 1], 0), "net 0.*capacitance of node 0 is NaN"),
        ([-1, -1], [0], (1, 1, [[0, 0], [0, np.inf]]), "net 1.*slew is too large.*condition 1"),
        ([-1, 0, 0], [0], ([1, 1], 1, 0), "resistances has 2 entries"),
        ([-1], [0], (np.ones((2, 1)), np.ones((3, 1)), 0), "do not broadcast"),
    ],
)
def test_refusals(parents, sinks, values, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.RCTrees(parents, sinks).timing(*values)


@pytest.mark.parametrize("slew", [1e-5, 1.0, 30.0])
def test_gradcheck(torch, slew):
    trees, tree = built(1, 1, 2, 6, 14)
    given = tree["ohms"] / 100, np.outer([1e15, 2e15], tree["farads"]), slew * tree["slews"] / 2e-11
    logarithms = [torch.tensor(np.log(each), requires_grad=True) for each in given]
    assert torch.autograd.gradcheck(lambda *own: tuple(vars(trees.timing(*map(torch.exp, own))).values()), logarithms)


def test_the_gradient_of_a_symmetric_trees_skew(torch):
    """The driver excites no mode that tells two twins apart, and yet the gradient depends on those modes."""
    parents = (np.arange(31) - 1) // 2
    ohms, farads = torch.full((31,), 100.0, requires_grad=True), torch.full((31,), 1e-14)
    delays = ek.RCTrees(parents, [15, 30]).timing(ohms, farads, 1e-11).delays
    (delays[0] - delays[1]).backward()
    for node in (1, 3, 4, 15):
        moved = 100 + 1e-3 * (np.arange(31) == node)
        skew = np.subtract(*exact_timing(parents, moved, np.full(31, 1e-14), 1e-11, [15, 30])[0])
        assert ohms.grad[node].item() == pytest.approx(skew / 1e-3, rel=0.01, abs=1e-17)


def test_opcheck_and_compile(torch):
    from ekmor_gpu._nets.timing.torch_operator import time_trees

    trees, tree = built(2, 3, 9)
    values = [torch.tensor(tree[name][None], dtype=torch.float32, requires_grad=True) for name in VALUES]
    torch.library.opcheck(time_trees, (*values, trees._handle, len(tree["sinks"]), 0.1, 0.9))

    def loss(*own):
        timing = trees.timing(*own)
        return 1e12 * (timing.delays.square().sum().sqrt() + timing.slews.mean())

    plain, compiled = (
        torch.autograd.grad(each(*values), values)
        for each in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager"))
    )
    assert all(torch.allclose(one, other, atol=0) and one.any() for one, other in zip(plain, compiled, strict=True))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_the_cuda_kernels_give_the_exact_answers_without_waiting(device, kind):
    import cupy

    trees, tree = built(5, 4)
    on_device = [cupy.asarray(tree[name].astype(kind)[None]) for name in VALUES]
    trees.timing(*on_device)
    waits = device.counts["synchronisation"]
    found = trees.timing(*on_device)
    assert device.counts["synchronisation"] == waits and found.delays.dtype == kind

    def exact(ohms):
        return np.array(exact_timing(tree["parents"], ohms, tree["farads"], tree["slews"][0], tree["sinks"]))

    assert np.allclose([found.delays.get()[0], found.slews.get()[0]], exact(tree["ohms"]), 1e-3, 0)
    results = trees._kernels.forward(on_device, (0.1, 0.9))
    wanted = [cupy.asarray(np.full(each.shape, at < 2, kind)) for at, each in enumerate(results[:3])]
    gradient = trees._kernels.backward([*on_device, *results], wanted, (0.1, 0.9))[0].get()[0]
    steps = [(exact(tree["ohms"] + step) - exact(tree["ohms"] - step)).sum() / 2e-3 for step in 1e-3 * np.eye(4)]
    assert np.allclose(gradient, steps, 0.01, 0)
