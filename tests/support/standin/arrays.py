"""Device arrays that allow only what is listed here, and never mix with host arrays."""

import ctypes
import weakref
from functools import partial
from types import SimpleNamespace

import numpy as np

from support.standin.state import device_call, state


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"


def host(value):
    """The storage behind a device array, in any nesting."""
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed into device work")
    if isinstance(value, tuple | list):
        return type(value)(map(host, value))
    return value._values if isinstance(value, ndarray) else value


def on_device(values):
    if isinstance(values, tuple):
        return tuple(map(on_device, values))
    values = owner = np.asarray(values)
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if owner.nbytes and (address := owner.ctypes.data) not in state.allocations:
        if state.used + owner.nbytes > state.capacity:
            state.counts["out of memory"] += 1
            raise OutOfMemoryError
        state.allocations[address] = owner.nbytes
        state.peak = max(state.peak, state.used)
        weakref.finalize(owner, state.allocations.pop, address, None)
    return ndarray(values)


def lifted(function, is_launch=True, waits=False):
    def on_arrays(*arguments, **options):
        state.counts["synchronisation"] += waits
        assert set(options) <= {"axis", "order", "posinf", "neginf"}, "CuPy lacks some of NumPy's keywords"
        with np.errstate(all="ignore"):
            result = function(*host(arguments), **options)
        return on_device(tuple(result) if isinstance(result, tuple) else result)

    return device_call(on_arrays, is_launch)


def elementwise(function):
    """CuPy's results are in C order, whatever the order of the operands."""

    def in_c_order(*arguments, **options):
        result = function(*arguments, **options)
        return result if result is NotImplemented else np.asarray(result, order="C")

    return lifted(in_c_order)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, values):
        self._values, self._device = values, state.thread.device

    shape = property(lambda self: self._values.shape)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: self._values.flags)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    ndim = property(lambda self: self._values.ndim)
    T, real, imag = (property(lifted(part, is_launch=False)) for part in (np.transpose, np.real, np.imag))

    @device_call
    def copy(self, order="C"):
        return on_device(self._values.copy(order))

    @device_call
    def get(self):
        state.counts["download"] += 1
        state.counts["synchronisation"] += 1
        state.counts["bytes down"] += self._values.nbytes
        return self._values.copy()

    def __len__(self):
        return len(self._values)

    def __dlpack_device__(self):
        return 2, self._device

    @device_call
    def __setitem__(self, index, value):
        self._values[host(index)] = host(value)

    @partial(device_call, is_launch=False)
    def __getitem__(self, index):
        parts = host(index if isinstance(index, tuple) else (index,))
        state.counts["operation"] += any(isinstance(part, np.ndarray) for part in parts)
        assert not any(getattr(part, "dtype", None) == np.dtype(bool) for part in parts), "a mask makes the host wait"
        return on_device(self._values[parts])

    def _refuse(self, *arguments, **options):
        raise TypeError("this would copy to the host, or wait for the device, without saying so")

    __array__ = __bool__ = __float__ = __int__ = __iter__ = _refuse


_ELEMENTWISE = "add radd sub rsub mul rmul truediv rtruediv pow neg abs eq ne gt lt le and or invert matmul"
for _name in [f"__{operator}__" for operator in _ELEMENTWISE.split()]:
    setattr(ndarray, _name, elementwise(getattr(np.ndarray, _name)))
for _name in (
    "__iadd__",
    "__isub__",
    "__imul__",
    "__itruediv__",
    "sum",
    "max",
    "min",
    "argmax",
    "all",
    "any",
    "conj",
    "astype",
):
    setattr(ndarray, _name, lifted(getattr(np.ndarray, _name)))
for _name in ("transpose", "swapaxes", "reshape", "view", "diagonal"):
    setattr(ndarray, _name, lifted(getattr(np.ndarray, _name), is_launch=False))


@device_call
def empty(shape, dtype=float, order="C"):
    """Full of NaN, so that reading before writing shows."""
    return on_device(np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype, order))


@device_call
def asarray(a, dtype=None, order=None):
    a = a.__cuda_array_interface__["array"] if hasattr(a, "__cuda_array_interface__") else a
    if isinstance(a, ndarray):
        return on_device(np.asarray(a._values, dtype, order))
    state.counts["upload"] += 1
    return on_device(np.array(a, dtype, order=order or "K"))


def asnumpy(a):
    return a.get()


def from_dlpack(array):
    """A test's foreign array hands over the device array that it wraps."""
    return array.__dlpack__()


def memory_at(pointer, count, dtype):
    """What a bare pointer points to, which must lie within one live allocation."""
    size = count * np.dtype(dtype).itemsize
    inside = any(start <= pointer <= start + held - size for start, held in list(state.allocations.items()))
    assert inside, "a pointer is not to live device memory"
    return np.frombuffer((ctypes.c_char * size).from_address(pointer), dtype)
