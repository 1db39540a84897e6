"""What runs on a Dask worker: one engine a reduction, shared by the worker's threads."""

from collections.abc import Callable
from typing import Any

from distributed import WorkerPlugin, get_worker

from ekmor_gpu._backends.cuda.device import on_device
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._reduction.running.tasks import Doer, Outcome, Task


class EnginePlugin(WorkerPlugin):
    """The workers of a local cluster take its `gpus` in turn. With none, each keeps the device that it was given."""

    def __init__(self, make_engine: Callable[[], Doer], gpus: int) -> None:
        self._make_engine, self._gpus = make_engine, gpus

    def setup(self, worker: Any) -> None:
        self._once = Once()
        self.device = int(worker.name) % self._gpus if self._gpus else None

    def teardown(self, worker: Any) -> None:
        for engine in self._once.values.values():
            worker.log_event("ekmor", {"factorizations": engine.factor_count(), "backend": engine.backend.name})
            engine.close()

    def engine(self) -> Doer:
        return self._once.get(None, self._make_engine)


def run_task(name: str, task: Task) -> Outcome:
    plugin: Any = get_worker().plugins[name]
    with guarded(), on_device(plugin.device):
        return task.run(plugin.engine()).on_host()
