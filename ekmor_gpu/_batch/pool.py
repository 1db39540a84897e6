"""Many small jobs on a process a core, since their time is spent in Python. Large ones take turns."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from threadpoolctl import threadpool_limits

from ekmor_gpu._batch.jobs import Job, Settings, run_job
from ekmor_gpu._files import discard_unfinished
from ekmor_gpu._interrupts import interruptible
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.parallel import single_threaded_blas
from ekmor_gpu._reduction.backend_choice import asks_for_gpu

# Starting a process takes as long as this many small jobs.
_JOBS_A_PROCESS = 50
_CHUNK = 25

Row = dict[str, Any]


def run_jobs(jobs: Sequence[Job], settings: Settings) -> Iterator[tuple[int, Row]]:
    """(index, row) as they finish."""
    waiting = dict(enumerate(jobs))
    small = [index for index, job in waiting.items() if job.small]
    on_gpu = asks_for_gpu(settings.reducing["backend"], settings.reducing["solver"])
    if (processes := min(core_count(), len(small) // _JOBS_A_PROCESS)) > 1 and not on_gpu:
        for index, row in _in_processes(jobs, small, settings, processes):
            del waiting[index]
            yield index, row
    for small_ones, context in ((True, single_threaded_blas), (False, interruptible)):
        with context():
            yield from ((index, run_job(job, settings)) for index, job in waiting.items() if job.small == small_ones)


def _in_processes(
    jobs: Sequence[Job], indices: list[int], settings: Settings, processes: int
) -> Iterator[tuple[int, Row]]:
    # A forked worker has the modules and the parsed file already. No GPU has been touched yet.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(processes, context, _start_worker)
    try:
        chunks = [indices[first : first + _CHUNK] for first in range(0, len(indices), _CHUNK)]
        futures = {pool.submit(_run_chunk, [jobs[index] for index in chunk], settings): chunk for chunk in chunks}
        for future in as_completed(futures):
            yield from zip(futures[future], future.result(), strict=True)
    except BrokenProcessPool:
        # A worker was killed. The caller does what is left by itself.
        return
    finally:
        pool.shutdown(cancel_futures=True)


def _run_chunk(jobs: list[Job], settings: Settings) -> list[Row]:
    return [run_job(job, settings) for job in jobs]


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    # The collector would otherwise walk all of SciPy after every few nets.
    gc.freeze()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    # Not join(): a forked sibling keeps the pipe open that it waits on.
    while os.getppid() == parent.pid:
        time.sleep(0.5)
    discard_unfinished()
    os._exit(1)
