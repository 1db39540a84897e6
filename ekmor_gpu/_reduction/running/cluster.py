"""Running a reduction's tasks on Dask workers."""

import logging
import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, import_extra
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._reduction.running.tasks import Outcome, Task

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


@contextmanager
def cluster_runner(
    scheduler: Any, make_system: Callable[[], Any], count_gpus: Callable[[], int]
) -> Iterator["ClusterRunner"]:
    distributed = import_extra("distributed", "distributed", "a scheduler")
    from ekmor_gpu._reduction.running.worker import SystemPlugin

    with ExitStack() as stack:
        gpus = count_gpus() if _is_local(scheduler) else 0
        client = stack.enter_context(connected(scheduler, gpus or core_count()))
        # A plugin travels once to the scheduler, which hands it to every worker, also to later ones.
        name = f"ekmor-{secrets.token_hex(8)}"
        try:
            client.register_plugin(SystemPlugin(make_system, gpus), name=name)
        except Exception as error:
            # A scheduler that cannot unpickle the plugin sends only the text of its error.
            if not isinstance(error, ImportError) and not re.search("ModuleNotFoundError|ImportError", str(error)):
                raise
            raise EkmorError(
                f"the cluster lacks a package ({error}). Install ekmor-gpu on the scheduler and on every worker,"
                " in the same version as here."
            ) from error
        stack.callback(_unregister, client, name)
        yield ClusterRunner(distributed, client, name)


@contextmanager
def connected(scheduler: Any, local_workers: int) -> Iterator[Any]:
    """A client of a scheduler that has workers. For `local`, a cluster is started with so many by default."""
    distributed = import_extra("distributed", "distributed", "a scheduler")
    with ExitStack() as stack:
        if _is_local(scheduler):
            scheduler = stack.enter_context(_local_cluster(distributed, scheduler, local_workers))
        client = _connect(distributed, scheduler, stack)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise EkmorError("the scheduler has no workers. Start some with `dask worker ADDRESS`.") from None
        yield client


def _is_local(scheduler: Any) -> bool:
    return isinstance(scheduler, str) and scheduler.partition(":")[0] == "local"


def _local_cluster(distributed: Any, name: str, default_workers: int) -> Any:
    count = name.partition(":")[2] or str(default_workers)
    if not count.isdecimal() or not 1 <= int(count) <= 1024:
        raise EkmorError(f"a local cluster is `local`, or `local:N` for 1 to 1024 workers, not {name!r}.")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "memory_limit": 0}
    # Without an address of its own, the scheduler's HTTP server would listen on every interface.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(n_workers=int(count), threads_per_worker=1, scheduler_kwargs=http, **options)


def _connect(distributed: Any, scheduler: Any, stack: ExitStack) -> Any:
    if isinstance(scheduler, distributed.Client):
        return scheduler
    try:
        return stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise EkmorError(
            f"cannot reach a Dask scheduler at {scheduler}. Give its address, such as tcp://host:8786, or `local`."
        ) from error


def _unregister(client: Any, name: str) -> None:
    try:
        client.unregister_worker_plugin(name)
    except Exception:
        # A worker that is gone or restarting has nothing to free, and must not cost us the result.
        logging.getLogger(__name__).debug("could not remove %s from all workers", name, exc_info=True)


class ClusterRunner:
    def __init__(self, distributed: Any, client: Any, name: str) -> None:
        self._distributed, self._client, self._name = distributed, client, name

    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        """Four tasks a thread, so that a lost worker loses little. Each worker cuts them into its own panels."""
        threads = max(sum(self._client.nthreads().values()), 1)
        return 16 * int(np.clip(ports // (64 * threads), 1, 16))

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        from ekmor_gpu._reduction.running.worker import run_task

        futures = {self._client.submit(run_task, self._name, task, pure=False): at for at, task in enumerate(tasks)}
        try:
            for future in self._distributed.as_completed(list(futures), loop=self._client.loop):
                yield futures[future], future.result()
                del futures[future]
                future.release()
        except self._distributed.KilledWorker as error:
            raise EkmorError(
                "a task killed several workers in a row, most likely by running out of memory. Give them more."
            ) from error
        except (self._distributed.client.FutureCancelledError, OSError) as error:
            raise EkmorError("the scheduler was lost. With --checkpoint, the same command resumes.") from error
        finally:
            if futures and self._client.status == "running":
                self._client.cancel(list(futures))
