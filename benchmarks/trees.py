"""Generated RC trees, their exact delays, and Elmore's as placers compute them."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq


def random_trees(seed: int, sizes: np.ndarray, ohms: tuple[float, float] = (0.5, 2.5)) -> dict[str, np.ndarray]:
    """Long branches, shuffled numbers, and values spread over these decades. Leaves and a few more nodes are sinks."""
    random, total = np.random.default_rng(seed), int(sizes.sum())
    place = np.arange(total) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    back = np.where(random.random(total) < 0.5, 1, 1 + (random.random(total) * place).astype(int))
    numbers, parents = random.permutation(total), np.empty(total, int)
    parents[numbers] = np.where(place > 0, numbers[np.arange(total) - back], -1)
    is_sink = ~np.isin(np.arange(total), parents) | ((random.random(total) < 0.1) & (parents >= 0))
    return {
        "parents": parents,
        "sinks": random.permutation(np.flatnonzero(is_sink)),
        "ohms": np.where(parents < 0, 10 ** random.uniform(1, 3.5, total), 10 ** random.uniform(*ohms, total)),
        "farads": 10 ** random.uniform(-16, -14.5, total),
        "slews": 10 ** random.uniform(np.log10(3e-12), np.log10(160e-12), len(sizes)),
    }


def placer_sizes(count: int) -> np.ndarray:
    """Five nodes on average: most nets have two or three pins, and a few have hundreds."""
    return np.minimum(1 + (1.85 * np.random.default_rng(0).pareto(1.5, count) + 1).astype(int), 500)


def exact_timing(parents, ohms, farads, slew, sinks, thresholds=(0.1, 0.9)):
    """One tree's delays and slews, from all its modes. The capacitances must be positive."""
    paths = np.linalg.inv(np.eye(len(parents)) - (np.asarray(parents)[:, None] == np.arange(len(parents))))
    roots = np.sqrt(farads)
    taus, modes = la.eigh(roots[:, None] * (paths * ohms @ paths.T) * roots)
    shares, taus = modes / roots[:, None] * (roots @ modes), np.maximum(taus, 1e-40)
    ramp = max(slew / (thresholds[1] - thresholds[0]), 1e-35)

    def crossing(sink: int, level: float) -> float:
        def short_of(t: float) -> float:
            areas = -taus * np.expm1(-min(t, ramp) / taus) * np.exp(-max(t - ramp, 0) / taus)
            return (min(t, ramp) - shares[sink] @ areas) / ramp - level

        return brentq(short_of, 0, ramp + 50 * taus.max(), xtol=1e-30, rtol=1e-14)

    low, middle, high = np.array([[crossing(sink, level) for sink in sinks] for level in np.insert(thresholds, 1, 0.5)])
    return middle - ramp / 2, high - low


class Elmore:
    """Elmore's delays in PyTorch, level by level."""

    def __init__(self, parents: np.ndarray, sinks: np.ndarray) -> None:
        import torch

        depth, above = np.zeros(len(parents), int), parents.copy()
        while (has_more := above >= 0).any():
            depth, above = depth + has_more, np.where(has_more, parents[above], -1)
        order, self._counts = np.argsort(depth, kind="stable"), np.bincount(depth).tolist()
        place = np.argsort(order)
        in_level = place - (np.cumsum(self._counts) - self._counts)[depth]
        self._order, self._sinks = torch.from_numpy(order), torch.from_numpy(sinks)
        self._sorted_sinks = torch.from_numpy(place[sinks])
        self._parents, self._sorted_parents = (
            torch.from_numpy(each).split(self._counts) for each in (parents[order], in_level[parents[order]])
        )

    def delays(self, ohms, farads):
        """On the nodes as the caller numbers them."""
        levels, loads = list(zip(self._order.split(self._counts), self._parents, strict=True))[1:], farads.clone()
        for nodes, parents in reversed(levels):
            loads.index_add_(-1, parents, loads.index_select(-1, nodes))
        found = ohms * loads
        for nodes, parents in levels:
            found.index_add_(-1, nodes, found.index_select(-1, parents))
        return found.index_select(-1, self._sinks)

    def sorted_delays(self, ohms, farads):
        """With a tensor for each level, which spares the backward pass a full array a level."""
        import torch

        ohms, loads = (list(each.index_select(-1, self._order).split(self._counts, -1)) for each in (ohms, farads))
        for level in range(len(loads) - 1, 0, -1):
            loads[level - 1] = loads[level - 1].index_add(-1, self._sorted_parents[level], loads[level])
        found = [ohms[0] * loads[0]]
        for level in range(1, len(loads)):
            found.append(found[-1].index_select(-1, self._sorted_parents[level]) + ohms[level] * loads[level])
        return torch.cat(found, -1).index_select(-1, self._sorted_sinks)
