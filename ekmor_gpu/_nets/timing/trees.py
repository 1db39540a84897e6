"""`RCTrees`: the delays of a placer's nets, with gradients."""

from dataclasses import dataclass
from itertools import count
from math import prod
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_on_device, namespace
from ekmor_gpu._linalg.foreign import adopted, is_tensor, returned_like
from ekmor_gpu._nets.timing.forest import forest_of
from ekmor_gpu._nets.timing.tree_kernels import Thresholds, TreeKernels

NAMES = ("resistances", "capacitances", "input_slews")
# PyTorch's operators take only numbers and tensors, so trees go by a number.
KERNELS: WeakValueDictionary[int, TreeKernels] = WeakValueDictionary()
_HANDLES = count()


@dataclass(frozen=True)
class TreeTiming:
    """Each sink's delay and slew in seconds, and the pi model that each root's driver sees, in farads and ohms."""

    delays: Any
    slews: Any
    pi_near: Any
    pi_resistance: Any
    pi_far: Any


class RCTrees:
    """The topology of many RC trees. `parents` has each node's parent, or -1 at a root, and `sinks` lists nodes."""

    def __init__(self, parents: Any, sinks: Any) -> None:
        self.__setstate__(forest_of(parents, sinks))

    def __getstate__(self) -> Any:
        return self._kernels.forest

    def __setstate__(self, forest: Any) -> None:
        self._handle = next(_HANDLES)
        KERNELS[self._handle] = self._kernels = TreeKernels(forest)
        self._counts = self._kernels.counts

    def __repr__(self) -> str:
        return "RCTrees(nets={}, nodes={}, sinks={})".format(*self._counts)

    def timing(
        self, resistances: Any, capacitances: Any, input_slews: Any, thresholds: Thresholds = (0.1, 0.9)
    ) -> TreeTiming:
        """The delay and the slew at every sink, when a ramp drives each root through its resistance.

        The last axis of the resistances and capacitances is the nodes', and that of the slews the roots'. Leading axes
        are conditions, and broadcast. The results have the inputs' library, type and device. Tensors carry gradients.
        """
        given, thresholds = (resistances, capacitances, input_slews), checked_thresholds(thresholds)
        nets, _, sinks = self._counts
        if any(is_tensor(each) for each in given):
            from ekmor_gpu._nets.timing.torch_operator import as_tensors, time_trees

            leading, inputs = self._rows(*as_tensors(given))
            delays, slews, pis, _ = time_trees(
                *[each.contiguous() for each in inputs], self._handle, sinks, *thresholds
            )
        else:
            leading, inputs = self._rows(*_as_arrays(given))
            found = self._kernels.forward(list(map(namespace(inputs[0]).ascontiguousarray, inputs)), thresholds)
            delays, slews, pis = (returned_like(resistances, each) for each in found[:3])
        shape, pis = (*leading, sinks), pis.reshape(3, *leading, nets)
        return TreeTiming(delays.reshape(shape), slews.reshape(shape), pis[0], pis[1], pis[2])

    def check(self, resistances: Any, capacitances: Any, input_slews: Any) -> None:
        """Raise the error that names a negative value or NaN. On a GPU, `timing` does not wait to do so."""
        self._kernels.refuse_unsound(self._rows(*_as_arrays((resistances, capacitances, input_slews)))[1])

    def _rows(self, xp: Any, arrays: list[Any]) -> tuple[tuple[int, ...], list[Any]]:
        """The conditions' shape, and each array with a row for each condition."""
        nets, nodes, _ = self._counts
        for name, array, size in zip(NAMES, arrays, (nodes, nodes, nets), strict=True):
            if array.ndim and array.shape[-1] not in (1, size):
                item = "root" if name == "input_slews" else "node"
                raise EkmorError(
                    f"the last axis of {name} has {array.shape[-1]:,} entries, and needs one for each {item}: {size:,}."
                )
        leading = conditions_of(NAMES, [tuple(array.shape[:-1]) for array in arrays])
        rows = [
            xp.broadcast_to(each, (*leading, size)) for each, size in zip(arrays, (nodes, nodes, nets), strict=True)
        ]
        return leading, [each.reshape(prod(leading), each.shape[-1]) for each in rows]


def conditions_of(names: tuple[str, ...], shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which leading axes broadcast. It is in plain Python, which torch.compile can follow."""
    axes, leading = max([len(shape) for shape in shapes]), []
    for sizes in zip(*[(1,) * (axes - len(shape)) + shape for shape in shapes], strict=True):
        others = [size for size in sizes if size != 1] or [1]
        if any(size != others[0] for size in others):
            raise EkmorError(f"the leading axes of {', '.join(names)} do not broadcast: {', '.join(map(str, shapes))}.")
        leading.append(others[0])
    return tuple(leading)


def checked_thresholds(given: Any) -> Thresholds:
    are_two = hasattr(given, "__len__") and len(given) == 2 and all(isinstance(each, Real) for each in given)
    if not are_two or not 0 < given[0] < given[1] < 1:
        raise EkmorError(f"the thresholds are two rising shares of the swing, such as (0.1, 0.9), not {given!r}.")
    return float(given[0]), float(given[1])


def real_array(name: str, given: Any) -> Any:
    try:
        array = adopted(given)
        array = array if is_on_device(array) else np.asarray(array)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise EkmorError(f"{name} must be an array of real numbers.")
    return array


def _as_arrays(given: tuple[Any, ...]) -> tuple[Any, list[Any]]:
    """The resistances and capacitances decide the type. A plain number is filled in where the arrays are."""
    arrays = list(map(real_array, NAMES, given))
    xp = next((namespace(array) for array in arrays if is_on_device(array)), np)
    typed = [array.dtype for array in arrays[:2] if array.ndim]
    kind = np.float32 if typed and all(each.kind == "f" and each.itemsize <= 4 for each in typed) else np.float64
    return xp, [
        xp.asarray(each, kind) if each.ndim or is_on_device(each) else xp.full(1, each.item(), kind) for each in arrays
    ]
