"""The timing of trees with gradients: against Elmore in PyTorch, against all modes, and for a million nets."""

import sys
from time import process_time

import numpy as np

import ekmor_gpu as ek
from benchmarks.common import judge, run, show_machine
from benchmarks.trees import Elmore, exact_timing, placer_sizes, random_trees

MILLION = """
import numpy as np, torch, ekmor_gpu as ek
from benchmarks.tree_timing import loss_and_gradients, placer_nets
from ekmor_gpu._bench.machine import peak_bytes
found, values = placer_nets(1_000_000)
loss_and_gradients(ek.RCTrees(found["parents"], found["sinks"]), values)
print(peak_bytes())
"""


def placer_nets(count: int):
    import torch

    found = random_trees(0, placer_sizes(count), ohms=(0, 2))
    both = (np.stack([found[name], 1.2 * found[name]]) for name in ("ohms", "farads", "slews"))
    return found, [torch.tensor(each, dtype=torch.float32, requires_grad=True) for each in both]


def loss_and_gradients(trees, values) -> None:
    timing = trees.timing(*values)
    (timing.delays.sum() + timing.slews.sum()).backward()


def against_elmore() -> None:
    import torch

    torch.set_num_threads(1)
    found, values = placer_nets(100_000)
    trees, elmore = ek.RCTrees(found["parents"], found["sinks"]), Elmore(found["parents"], found["sinks"])
    seconds, peers = [], {"Elmore's": elmore.delays, "Elmore's with a tensor a level": elmore.sorted_delays}
    for peer in (None, *peers.values()) * 9:
        start = process_time()
        peer(*values[:2]).sum().backward() if peer else loss_and_gradients(trees, values)
        seconds.append(process_time() - start)
    ours, *others = np.median(np.reshape(seconds, (-1, 3)), axis=0)
    for name, theirs in zip(peers, others, strict=True):
        judge(f"{trees}: CPU time ({ours:.3f} s) over {name} ({theirs:.3f} s)", ours / theirs, at_most=10)


def against_all_modes() -> None:
    """The gradient is that of a random mix of the results, by the logarithms of the values, along random directions."""
    import torch

    worst, random = np.zeros(3), np.random.default_rng(0)
    for seed in range(150):
        tree = random_trees(seed, random.integers(2, 151, 1))
        given = [tree[name] for name in ("ohms", "farads", "slews")]
        values = [torch.tensor(each, dtype=torch.float32, requires_grad=True) for each in given]
        timing = ek.RCTrees(tree["parents"], tree["sinks"]).timing(*values)
        ours = torch.stack([timing.delays, timing.slews])
        exact = np.array(exact_timing(tree["parents"], given[0], given[1], given[2][0], tree["sinks"]))
        worst[:2] = np.maximum(worst[:2], abs(ours.detach().numpy() / exact - 1).max(axis=1))
        mix = random.random(exact.shape) / exact
        (ours * torch.tensor(mix)).sum().backward()
        gradients = [value.grad.numpy() * each for value, each in zip(values, given, strict=True)]
        direction = [random.normal(size=len(each)) for each in given]
        ends = [
            [each * np.exp(step * way) for each, way in zip(given, direction, strict=True)] for step in (1e-4, -1e-4)
        ]
        after, before = (np.array(exact_timing(tree["parents"], r, c, s[0], tree["sinks"])) for r, c, s in ends)
        missed = sum(map(np.dot, gradients, direction)) - (mix * (after - before)).sum() / 2e-4
        worst[2] = max(worst[2], abs(missed) / np.linalg.norm(np.concatenate(gradients)))
    for name, error, limit in zip(("delay", "slew", "gradient"), worst, (0.005, 0.005, 0.01), strict=True):
        judge(f"150 resistive trees in float32: the worst {name}", error, at_most=limit)


if __name__ == "__main__":
    show_machine()
    against_elmore()
    against_all_modes()
    judge("a million nets with their gradients, GB", int(run(sys.executable, "-c", MILLION)[1]) / 1e9, at_most=2)
