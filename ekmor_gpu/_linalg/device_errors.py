"""What goes wrong on a GPU, and how it reaches the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from ekmor_gpu._errors import DeviceMemoryError, EkmorError

_PACKAGES = ("cupy", "cupyx", "cupy_backends", "nvmath", "cuda")


class SolverFailure(Exception):
    """The next solver should try. The message completes the sentence "it was given up because ..."."""


class SolverMemoryError(MemoryError):
    """A library's own allocation failed, outside CuPy's pool."""


@contextmanager
def guarded() -> Iterator[None]:
    """Turns what CuPy and NVIDIA's libraries raise into errors that say what to do. Others pass."""
    try:
        yield
    except EkmorError:
        raise
    except Exception as error:
        if not _comes_from_cuda(error):
            raise
        if isinstance(error, MemoryError):
            raise DeviceMemoryError("the GPU ran out of memory. Use fewer ports, or the cpu back end.") from error
        raise EkmorError(f"the GPU failed: {one_line(error)}. Run `ekmor doctor`, or use the cpu back end.") from error


def _comes_from_cuda(error: BaseException) -> bool:
    """By its class, or by where it was raised: some of their errors are Python's own."""
    trace, homes = error.__traceback__, [type(error).__module__]
    while trace and trace.tb_next:
        trace = trace.tb_next
    homes += [trace.tb_frame.f_globals.get("__name__", "")] if trace else []
    return isinstance(error, SolverMemoryError) or any(home.partition(".")[0] in _PACKAGES for home in homes)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
