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

from threadpoolctl import threadpool_limits

from ekmor_gpu._backends.choice import asks_for_gpu
from ekmor_gpu._batch.jobs import Job, Row, Settings, batch_of, run_together
from ekmor_gpu._files import discard_unfinished
from ekmor_gpu._interrupts import interruptible
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.parallel import single_threaded_blas

# Starting a process takes as long as this many small jobs.
_JOBS_PER_PROCESS = 50
_CHUNK = 40
# A forked worker inherits these, which spares sending each job to it.
_of_this_worker: list[tuple[Sequence[Job], Settings]] = []


def run_jobs(jobs: Sequence[Job], settings: Settings) -> Iterator[tuple[int, Row]]:
    """(index, row) as they finish."""
    waiting = dict(enumerate(jobs))
    small = [index for index, job in waiting.items() if job.small]
    on_gpu = asks_for_gpu(settings.reducing["backend"], settings.reducing["solver"])
    if (processes := min(core_count(), len(small) // _JOBS_PER_PROCESS)) > 1 and not on_gpu:
        # The workers inherit the batch of the first file.
        batch_of(jobs[small[0]], settings)
        for index, row in _in_processes(jobs, small, settings, processes):
            del waiting[index]
            yield index, row
    for small_ones, context in ((True, single_threaded_blas), (False, interruptible)):
        with context():
            for chunk in _chunks(jobs, [index for index, job in waiting.items() if job.small == small_ones]):
                yield from zip(chunk, run_together([jobs[index] for index in chunk], settings), strict=True)


def _chunks(jobs: Sequence[Job], indices: list[int]) -> list[list[int]]:
    """Only nets run together: a short netlist can expand to a large system."""
    nets = [index for index in indices if jobs[index].small and jobs[index].net]
    alone = sorted(set(indices).difference(nets))
    return [[index] for index in alone] + [nets[first : first + _CHUNK] for first in range(0, len(nets), _CHUNK)]


def _in_processes(
    jobs: Sequence[Job], indices: list[int], settings: Settings, processes: int
) -> Iterator[tuple[int, Row]]:
    # A forked worker has the modules and the parsed file already. No GPU has been touched yet.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(processes, context, _start_worker, (jobs, settings))
    try:
        chunks = _chunks(jobs, indices)
        futures = {pool.submit(_run_in_worker, chunk): chunk for chunk in chunks}
        for future in as_completed(futures):
            yield from zip(futures[future], future.result(), strict=True)
    except BrokenProcessPool:
        # A worker was killed. The caller does what is left by itself.
        return
    finally:
        pool.shutdown(cancel_futures=True)


def _run_in_worker(chunk: list[int]) -> list[Row]:
    ((jobs, settings),) = _of_this_worker
    return run_together([jobs[index] for index in chunk], settings)


def _start_worker(jobs: Sequence[Job], settings: Settings) -> None:
    _of_this_worker.append((jobs, settings))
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
