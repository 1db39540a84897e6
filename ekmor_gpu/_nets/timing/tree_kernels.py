"""The kernels of kernels/timing/tree.h, run on whichever side holds the values."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._backends.cuda.device import current_device
from ekmor_gpu._backends.cuda.sources import compiled
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_on_device, namespace, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.native import core_count, lane_kernels, native, require_native
from ekmor_gpu._nets.arrays import offsets_of
from ekmor_gpu._nets.timing.forest import Forest, forest_of
from ekmor_gpu._nets.timing.weights import host_table, weight_table
from ekmor_gpu._types import Array

Thresholds = tuple[float, float]

KEPT = 9  # three of Crossing in kernels/timing/crossing.h
_WARP, _WARPS_A_BLOCK = 32, 8  # as in kernels/cuda/trees.cu
# One warp would take longer over a net with more nodes than a full GPU does over a hundred thousand small ones.
_MOST_NODES_OF_A_WARP = 512
# So many warps fill the largest GPU, and but for the first, their workspace takes at most so many bytes.
_MOST_WARPS, _WORKSPACE_BYTES = 2**13, 2**29
_LARGEST_VALUE = 1e30  # as is_sound in kernels/timing/tree.h


class TreeKernels:
    """The inputs are resistances, capacitances and slews: contiguous, of one type, with a row for each condition."""

    def __init__(self, forest: Forest) -> None:
        self.forest, self.counts = forest, (len(forest.node_offsets) - 1, len(forest.nodes), len(forest.sinks))
        self._on_devices: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    def forward(self, inputs: Sequence[Any], thresholds: Thresholds) -> tuple[Any, ...]:
        """The delays, the slews, the pi models, and what the backward kernel needs of the crossings."""
        xp, (nets, _, sinks), conditions = namespace(inputs[0]), self.counts, len(inputs[0])
        shapes = (conditions, sinks), (conditions, sinks), (3, conditions, nets), (conditions, sinks, KEPT)
        results = tuple(xp.empty(shape, inputs[0].dtype) for shape in shapes)
        if not self._launch((*inputs, *results), (), thresholds):
            self.refuse_unsound(inputs)
        return results

    def backward(self, saved: Sequence[Any], wanted: Sequence[Any], thresholds: Thresholds) -> tuple[Any, ...]:
        """`saved` are the inputs and the results. From the derivatives by three of those to the inputs'."""
        found = tuple(namespace(each).empty(each.shape, each.dtype) for each in saved[:3])
        self._launch(tuple(saved), (*found, *wanted), thresholds)
        return found

    def refuse_unsound(self, inputs: Sequence[Any]) -> None:
        for name, values in zip(("resistance", "capacitance", "input slew"), map(to_host, inputs), strict=True):
            if (is_unsound := ~((values >= 0) & (values < _LARGEST_VALUE))).any():
                condition, at = map(int, np.unravel_index(is_unsound.argmax(), values.shape))
                value, place = values[condition, at], f" under condition {condition}" * (len(values) > 1)
                cause = "is NaN" if np.isnan(value) else f"is {'negative' if value < 0 else 'too large'}, {value:g}"
                if name == "input slew":
                    raise EkmorError(f"{self.forest.name(at)}: its input slew {cause}{place}.")
                raise EkmorError(f"{self.forest.net_of(at)}: the {name} of node {at} {cause}{place}.")

    def _launch(self, arrays: tuple[Any, ...], gradients: tuple[Any, ...], thresholds: Thresholds) -> bool:
        """False if a value is known to be unsound. A device is not waited for."""
        itemsize, counts = arrays[0].dtype.itemsize, (*self.counts, len(arrays[0]))
        if not counts[-1]:
            return True
        if is_on_device(arrays[0]):
            with guarded():
                _self_test(namespace(arrays[0]), current_device())
                self._on_the_device(counts, arrays, gradients, thresholds)
            return True
        require_native("timing")
        kernel = getattr(native, f"time_trees_{8 * itemsize}")
        return kernel(
            lane_kernels().name,
            core_count(),
            tuple(self.forest),
            counts,
            host_table(itemsize),
            *thresholds,
            arrays,
            gradients,
        )

    def _on_the_device(
        self, counts: tuple[int, ...], arrays: tuple[Any, ...], gradients: tuple[Any, ...], thresholds: Thresholds
    ) -> None:
        xp, itemsize = namespace(arrays[0]), arrays[0].dtype.itemsize
        if (key := (xp, current_device(), itemsize, counts[-1])) not in self._on_devices:
            self._on_devices[key] = self._uploaded(xp, itemsize, counts[-1])
        order, rooms, (crowded, teams, warps), work_size, table, *forest = self._on_devices[key]
        kernel = _module(xp).get_function(f"time_trees{'_backward' * bool(gradients)}_{8 * itemsize}")
        plan = (
            order,
            rooms,
            *map(np.int64, (crowded, teams, warps)),
            xp.empty(work_size),
            *forest,
            *map(np.int64, counts),
        )
        arguments = *plan, table, *map(np.float64, thresholds), *arrays, *gradients
        kernel((teams - (-warps // _WARPS_A_BLOCK), 1, 1), (_WARP * _WARPS_A_BLOCK,), arguments)

    def _uploaded(self, xp: Any, itemsize: int, conditions: int) -> tuple[Any, ...]:
        """The nets by falling size, where each room begins, the workers, the size of all rooms, and the constants."""
        sizes = np.diff(self.forest.node_offsets)
        order, large = np.argsort(-sizes, kind="stable").astype(np.int32), int((sizes > _MOST_NODES_OF_A_WARP).sum())
        node_bytes = 10 * _WARP * itemsize + 64  # Tree::kBytesANode
        teams, warps = (_workers(sizes[nets], conditions, node_bytes) for nets in (order[:large], order[large:]))
        rooms, workers = offsets_of(np.r_[teams, warps]), (large * conditions, len(teams), len(warps))
        table, forest = xp.asarray(weight_table(itemsize, _WARP)), map(xp.asarray, self.forest)
        return xp.asarray(order), xp.asarray(rooms), workers, int(rooms[-1]) * node_bytes // 8, table, *forest


def _workers(sizes: Array, conditions: int, node_bytes: int) -> Array:
    """The nodes of the first task of each worker that there is memory for. The sizes fall."""
    firsts = np.repeat(sizes[:_MOST_WARPS], conditions)[:_MOST_WARPS]
    return firsts[: max(np.cumsum(firsts).searchsorted(_WORKSPACE_BYTES // node_bytes, "right"), 1)]


@cache
def _module(xp: Any) -> Any:
    return compiled("trees.cu")


@cache
def _self_test(xp: Any, device: int) -> None:
    """Once for each device: one resistor and one capacitor under a step, whose delay is RC ln 2."""
    kernels = TreeKernels(forest_of([-1], [0]))
    for kind in (np.float32, np.float64):
        arrays = tuple(
            xp.asarray(np.full(shape, value, kind))
            for shape, value in [(1, 2), (1, 3), (1, 0), (1, 0), (1, 0), (3, 0), (KEPT, 0)]
        )
        gradients = tuple(
            xp.asarray(np.full(shape, value, kind)) for shape, value in [(1, 0)] * 3 + [(1, 1), (1, 0), (3, 0)]
        )
        for given in ((), gradients):
            kernels._on_the_device((1, 1, 1, 1), arrays, given, (0.1, 0.9))
        if not np.allclose(
            [to_host(each)[0] for each in (arrays[3], *gradients[:2])], np.log(2) * np.r_[6, 3, 2], 1e-2
        ):
            raise EkmorError("the GPU failed its self-test for the timing of trees. Move the arrays to the CPU.")
