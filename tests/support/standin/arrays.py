"""Device arrays that allow only what is listed here, and never mix with host arrays."""

import weakref
from types import SimpleNamespace

import numpy as np

from support.standin.state import state


class OutOfMemoryError(MemoryError):
    pass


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
        weakref.finalize(owner, state.allocations.pop, address, None)
    return ndarray(values)


def lifted(function):
    def on_arrays(*arguments, **options):
        with np.errstate(all="ignore"):
            result = function(*host(arguments), **options)
        return on_device(tuple(result) if isinstance(result, tuple) else result)

    return on_arrays


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    shape = property(lambda self: self._values.shape)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: self._values.flags)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    T = property(lifted(np.transpose))
    sum, transpose = lifted(np.ndarray.sum), lifted(np.ndarray.transpose)

    def copy(self, order="C"):
        return on_device(self._values.copy(order))

    def get(self):
        state.counts["download"] += 1
        return self._values.copy()

    def __len__(self):
        return len(self._values)

    def __setitem__(self, index, value):
        self._values[host(index)] = host(value)

    def __getitem__(self, index):
        parts = host(index if isinstance(index, tuple) else (index,))
        assert not any(getattr(part, "dtype", None) == np.dtype(bool) for part in parts), "a mask makes the host wait"
        return on_device(self._values[parts])

    def _refuse(self, *arguments, **options):
        raise TypeError("this would copy to the host, or wait for the device, without saying so")

    __array__ = __bool__ = __float__ = __int__ = __iter__ = _refuse


for _name in (
    "add",
    "radd",
    "sub",
    "isub",
    "mul",
    "rmul",
    "imul",
    "truediv",
    "itruediv",
    "matmul",
    "eq",
    "gt",
    "invert",
):
    setattr(ndarray, f"__{_name}__", lifted(getattr(np.ndarray, f"__{_name}__")))


def empty(shape, dtype=float, order="C"):
    """Full of NaN, so that reading before writing shows."""
    return on_device(np.full(shape, np.nan if dtype is float else 99, dtype, order))


def asarray(a, order=None):
    state.counts["upload"] += 1
    return on_device(np.array(a, order=order or "K"))


def asnumpy(a):
    return a.get()


def memory_at(pointer, count, dtype):
    """What a bare pointer points to, which must lie within one live allocation."""
    size = count * np.dtype(dtype).itemsize
    inside = any(start <= pointer <= start + held - size for start, held in list(state.allocations.items()))
    assert inside, "a pointer is not to live device memory"
    return np.ctypeslib.as_array((np.ctypeslib.as_ctypes_type(dtype) * count).from_address(pointer))
