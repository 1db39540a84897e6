"""A result of ours as a tensor, through which PyTorch's gradients reach the numbers that it came from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ekmor_gpu._linalg.foreign import is_tensor
from ekmor_gpu._types import Array


class Knob(NamedTuple):
    """A tensor of one number, the value that it had, and what is proportional to it: elements, or a model's group."""

    tensor: Any
    value: float
    moved: Array


def without_tensors(given: Any) -> tuple[Any, dict[str, Any]]:
    """A user's dict with no gradients in it, and its tensors."""
    tensors = {key: value for key, value in given.items() if is_tensor(value)} if isinstance(given, Mapping) else {}
    return ({**given} | {key: value.detach() for key, value in tensors.items()} if tensors else given), tensors


def differentiable(result: Array, knobs: Sequence[Knob], by_logarithms: Callable[[Array], Array]) -> Any:
    """`by_logarithms` takes weights, and gives the derivatives of Re sum(weights * result) by each knob's logarithm."""
    import torch

    class Adjoint(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *tensors: Any) -> Any:
            return torch.from_numpy(result).to(tensors[0].device)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx: Any, wanted: Any) -> Any:
            found = by_logarithms(wanted.cpu().resolve_conj().numpy().conj()).tolist()
            return tuple(
                torch.full_like(knob.tensor, own / (knob.value or 1)) for knob, own in zip(knobs, found, strict=True)
            )

    return Adjoint.apply(*(knob.tensor for knob in knobs))
