"""The timing of trees as an operator of PyTorch, with a backward kernel. Only a call with a tensor imports this."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ekmor_gpu._errors import EkmorError, import_extra
from ekmor_gpu._nets.timing.tree_kernels import KEPT
from ekmor_gpu._nets.timing.trees import KERNELS, NAMES


def as_tensors(given: Sequence[Any]) -> tuple[Any, list[Tensor]]:
    """On the device of the first tensor. The resistances and capacitances decide the type."""
    tensors = [each for each in given if isinstance(each, Tensor)]
    for name, each in zip(NAMES, given, strict=True):
        if isinstance(each, Tensor) and (each.is_complex() or (each.ndim and each.device != tensors[0].device)):
            raise EkmorError(f"{name} must be a tensor of real numbers, on the same device as the others.")
    typed = [each for each in given[:2] if isinstance(each, Tensor)] or tensors
    kind = (
        torch.float32
        if all(each.is_floating_point() and each.dtype != torch.float64 for each in typed)
        else torch.float64
    )
    place: dict[str, Any] = {"dtype": kind, "device": tensors[0].device}
    return torch, [
        torch.full((1,), each, **place) if isinstance(each, float | int) else torch.as_tensor(each, **place)
        for each in given
    ]


@contextmanager
def _sharing(like: Tensor) -> Iterator[Callable[[Tensor], Any]]:
    """Gives the way to a tensor's memory as an array. Within, kernels run on PyTorch's device and stream."""
    if like.device.type == "cpu":
        yield lambda tensor: tensor.detach().contiguous().numpy()
        return
    if like.device.type != "cuda":
        raise EkmorError("a tensor is on a device that is neither the CPU nor a CUDA GPU. Move it to one of those.")
    cupy = import_extra("cupy", "cupy-cuda12x", "a tensor on a GPU")
    with (
        cupy.cuda.Device(like.device.index),
        cupy.cuda.ExternalStream(torch.cuda.current_stream(like.device).cuda_stream),
    ):
        yield lambda tensor: cupy.from_dlpack(tensor.detach().contiguous())


@torch.library.custom_op("ekmor::time_trees", mutates_args=())
def time_trees(
    ohms: Tensor, farads: Tensor, input_slews: Tensor, trees: int, sinks: int, low: float, high: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    with _sharing(ohms) as array:
        found = KERNELS[trees].forward([array(each) for each in (ohms, farads, input_slews)], (low, high))
        delays, slews, pis, kept = map(torch.from_dlpack, found)
    return delays, slews, pis, kept


@torch.library.custom_op("ekmor::time_trees_backward", mutates_args=())
def _time_trees_backward(
    saved: Sequence[Tensor], wanted: Sequence[Tensor], trees: int, low: float, high: float
) -> tuple[Tensor, Tensor, Tensor]:
    with _sharing(saved[0]) as array:
        found = KERNELS[trees].backward(list(map(array, saved)), list(map(array, wanted)), (low, high))
        ohms, farads, input_slews = map(torch.from_dlpack, found)
    return ohms, farads, input_slews


@time_trees.register_fake
def _results_like(
    ohms: Tensor, farads: Tensor, input_slews: Tensor, trees: int, sinks: int, low: float, high: float
) -> Any:
    delays, slews = (ohms.new_empty(ohms.shape[0], sinks) for _ in range(2))
    return delays, slews, ohms.new_empty(3, *input_slews.shape), ohms.new_empty(*delays.shape, KEPT)


@_time_trees_backward.register_fake
def _gradients_like(saved: Sequence[Tensor], wanted: Sequence[Tensor], trees: int, low: float, high: float) -> Any:
    return tuple(each.new_empty(each.shape) for each in saved[:3])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:3], *output)
    # Zeros for what is only kept would cost as much as a sweep.
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(output[3])
    # The trees must outlive the graph.
    ctx.settings, ctx.kernels = (inputs[3], *inputs[5:]), KERNELS[int(inputs[3])]


def _backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
    saved = list(ctx.saved_tensors)
    wanted = [torch.zeros_like(result) if own is None else own for result, own in zip(saved[3:6], given, strict=False)]
    return *_time_trees_backward(saved, wanted, *ctx.settings), None, None, None, None


time_trees.register_autograd(_backward, setup_context=_save)
