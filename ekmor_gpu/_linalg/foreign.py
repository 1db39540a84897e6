"""Arrays of other libraries: PyTorch's tensors, and whatever else speaks DLPack."""

import sys
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._errors import EkmorError, EkmorWarning, import_extra
from ekmor_gpu._linalg.arrays import is_on_device, to_host

# DLPack's kinds of device: plain and pinned host memory, and plain and managed CUDA memory.
_HOST, _CUDA = (1, 3), (2, 13)


def _library(array: Any) -> str:
    return type(array).__module__.partition(".")[0]


def is_tensor(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("torch"), "Tensor", ()))


def warn_of_lost_gradient(value: Any) -> None:
    if is_tensor(value) and value.requires_grad and sys.modules["torch"].is_grad_enabled():
        caution = (
            "no gradient passes from this result back to the tensor that wants one. Gradients pass through"
            " RCTrees.timing, and through frequency_response after with_values or at. Detach the tensor if none is"
            " needed."
        )
        warnings.warn(caution, EkmorWarning, stacklevel=3)


def adopted(array: Any) -> Any:
    """As `_shared`, for an array that is to be worked on where it is."""
    array = _shared(array)
    return _on_the_current_gpu(array) if is_on_device(array) else array


def _shared(array: Any) -> Any:
    """A dense array as NumPy's or CuPy's, whichever can share its memory. Anything else is left as it is."""
    if isinstance(array, np.ndarray) or is_on_device(array):
        return array
    if not hasattr(array, "__dlpack_device__"):
        return _cupy().asarray(array) if hasattr(array, "__cuda_array_interface__") else array
    if is_tensor(array):
        warn_of_lost_gradient(array)
        # DLPack carries neither gradients, lazy conjugates nor, into NumPy, bfloat16.
        array = array.detach().resolve_conj().resolve_neg()
        array = array.double() if array.is_floating_point() else array
    kind = array.__dlpack_device__()[0]
    if kind not in _HOST + _CUDA:
        raise EkmorError("an array is on a device that is neither the CPU nor a CUDA GPU. Move it to one of those.")
    return (np if kind in _HOST else _cupy()).from_dlpack(array)


def _cupy() -> Any:
    return import_extra("cupy", "cupy-cuda12x", "an array on a GPU")


def _on_the_current_gpu(array: Any) -> Any:
    """CuPy would copy from another GPU without a word, and the results would come back on the wrong one."""
    if (own := array.__dlpack_device__()[1]) != (current := _cupy().cuda.runtime.getDevice()):
        raise EkmorError(
            f"an array is on GPU {own}, but GPU {current} is current. Make the call under `with"
            f" cupy.cuda.Device({own}):`, or move the array."
        )
    return array


def host_matrix(matrix: Any) -> Any:
    """As NumPy's or SciPy's, from any library and any device."""
    if not is_tensor(matrix):
        return to_host(_shared(matrix))
    warn_of_lost_gradient(matrix)
    matrix = matrix.detach().cpu()
    if str(matrix.layout) == "torch.strided":
        return adopted(matrix)
    entries = matrix.to_sparse_coo().coalesce()
    if entries.sparse_dim() != 2 or entries.dense_dim():
        return adopted(entries.to_dense())
    return sp.coo_array((adopted(entries.values()), tuple(adopted(entries.indices()))), shape=tuple(entries.shape))


def returned_like(given: Any, result: Any) -> Any:
    """A result on a device, as an array of the library that `given` is from, if that can take it."""
    if isinstance(given, np.ndarray | np.generic | list | tuple):
        return to_host(result)
    # JAX's arrays belong to jaxlib, and name their functions' module themselves.
    library = given.__array_namespace__() if hasattr(given, "__array_namespace__") else sys.modules.get(_library(given))
    take = getattr(library, "from_dlpack", None)
    return take(result) if take and is_on_device(result) and not is_on_device(given) else result
