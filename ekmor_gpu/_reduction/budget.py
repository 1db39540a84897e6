"""Refusing a reduction that cannot fit in memory, before it starts."""

from collections.abc import Sequence
from dataclasses import replace

from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.memory import available_bytes, factor_entries, factoring_bytes, require_memory
from ekmor_gpu._reduction.partition import Partition, Share
from ekmor_gpu._reduction.points import MAX_RATIONAL_POINTS
from ekmor_gpu._reduction.recipe import Recipe

# A tolerance is refused if there is no room for this many steps. With less room than its limit, it gets a lower one.
_FEWEST_STEPS = 8
_NOT_WORTH_ASKING = 2**26


def held_panels(recipe: Recipe, eliminates: bool) -> int:
    return min(recipe.steps, 32 if recipe.tol else recipe.steps) * (1 + eliminates) + 3


def fit_in_memory(partition: Partition, shares: Sequence[Share], recipe: Recipe, backend: Backend | None) -> Recipe:
    """The recipe with the most steps that fit. Without a back end, only the model is kept here."""
    needs = _Needs(partition, shares, recipe, backend)
    if needs.total(recipe.steps) < _NOT_WORTH_ASKING:
        return recipe
    free, fewest = available_bytes(), min(recipe.steps, _FEWEST_STEPS) if recipe.tol else recipe.steps
    if needs.model(fewest) > needs.total(fewest) / 2 and not recipe.joint:
        way_out = "The model grows with the square of the ports: choose fewer (--ports, --port-count, --nets)"
    elif recipe.joint and len(shares[0].inputs) > 16:
        way_out = "Block mode holds the whole basis: use --mode per-port, fewer ports or a lower order"
    else:
        way_out = "Use a lower order, a method with one factor (mm, eks), or a machine with more memory"
    require_memory(needs.total(fewest), "this reduction", way_out, free)
    if backend is not None and recipe.joint:
        require_memory(needs.basis(fewest), f"the basis on the {backend.name} back end", way_out, backend.spare_bytes())
    steps = recipe.steps
    while needs.total(steps) > free:
        steps = max(steps * 7 // 8, fewest)
    return replace(recipe, steps=steps)


class _Needs:
    """In bytes, by the number of steps."""

    def __init__(self, partition: Partition, shares: Sequence[Share], recipe: Recipe, backend: Backend | None) -> None:
        self._recipe, self._backend = recipe, backend
        self._shapes = [(partition.size_of(share), len(share.outputs), len(share.inputs)) for share in shares]
        size, largest = sum(shape[0] for shape in self._shapes), self._shapes[0][0]
        density = max(partition.matrices.entries) / partition.matrices.size
        kept = 2 + MAX_RATIONAL_POINTS if recipe.method == "rational" else 2
        self._factors = 0.0
        if backend is not None:
            self._factors = 10 * kept * factor_entries(size, int(density * size))
            self._factors += factoring_bytes(largest, int(density * largest)) * (2 if recipe.tol else 1)

    def model(self, steps: int) -> float:
        total = 0.0
        for size, outputs, inputs in self._shapes:
            if self._recipe.joint:
                order = min(steps * inputs, size)
                total += 8 * (12 * order * order + 3 * order * outputs) + 1600 * outputs * inputs * bool(
                    self._recipe.tol
                )
            else:
                order = min(steps, size)
                total += 8 * inputs * (2 * order * order + 2 * (order + 1) * outputs)
        return total

    def basis(self, steps: int) -> float:
        if self._backend is None:
            return 0.0
        size, _, inputs = self._shapes[0]
        width = inputs if self._recipe.joint else 8
        at_once = min(self._backend.threads, len(self._shapes)) if self._recipe.joint else self._backend.threads
        return 8.0 * size * width * at_once * (1.5 * min(steps, 4 * size) + 6)

    def total(self, steps: int) -> float:
        return self._factors + self.model(steps) + self.basis(steps)
