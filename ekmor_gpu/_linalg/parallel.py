"""Threads for work that releases the interpreter lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from ekmor_gpu._linalg.native import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")
# So many items for each worker are taken ahead, which keeps them all busy in little memory.
_AHEAD = 3


class _SingleThreadedBlas:
    """The limit is process-wide, so the last of several overlapping users restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = self._libraries.limit(limits=1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


_unfinished: set[Future[Any]] = set()


def free_cores() -> int:
    """The threads that dense work may start: one, if it already runs beside other work."""
    return 1 if len(_unfinished) > 1 else core_count()


_sharing: list[object] = []


@contextmanager
def share_of(threads: int) -> Iterator[int]:
    """The threads that a native call may start, while others that began before it use theirs."""
    _sharing.append(token := object())
    try:
        yield max(threads // len(_sharing), 1)
    finally:
        _sharing.remove(token)


def as_they_finish(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> Iterator[tuple[int, Result]]:
    """(index, result) for each item. Items that have not begun are dropped when one fails."""
    if min(threads, len(items)) <= 1:
        yield from enumerate(map(work, items))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        with single_threaded_blas():
            futures = {pool.submit(work, item): index for index, item in enumerate(items)}
            for future in futures:
                _unfinished.add(future)
                future.add_done_callback(_unfinished.discard)
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    results = dict(as_they_finish(work, items, threads))
    return [results[index] for index in range(len(items))]


def in_order(
    pool: Any, workers: int, work: Callable[..., Result], items: Iterable[Any], *shared: Any
) -> Iterator[Result]:
    """The results from an executor, of items that are taken only as they are needed."""
    running: deque[Any] = deque()
    for item in items:
        running.append(pool.submit(work, item, *shared))
        if len(running) > _AHEAD * workers:
            yield running.popleft().result()
    yield from (future.result() for future in running)


class Once:
    """Values computed once a key, even when several threads ask at the same time."""

    def __init__(self) -> None:
        self._locks: dict[object, threading.Lock] = {}
        self.values: dict[Any, Any] = {}

    def get(self, key: object, compute: Callable[[], Result]) -> Result:
        if key not in self.values:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self.values:
                    self.values[key] = compute()
        return self.values[key]
