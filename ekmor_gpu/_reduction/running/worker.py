"""What runs on a Dask worker: one factored system for each reduction, shared by the worker's threads."""

from collections.abc import Callable
from typing import Any

from distributed import WorkerPlugin, get_worker

from ekmor_gpu._backends.cuda.device import on_device
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._reduction.running.tasks import Outcome, Task


class SystemPlugin(WorkerPlugin):
    """The workers of a local cluster take its `gpus` in turn. With none, each keeps the device that it was given."""

    def __init__(self, make_system: Callable[[], Any], gpus: int) -> None:
        self._make_system, self._gpus = make_system, gpus

    def setup(self, worker: Any) -> None:
        self._once = Once()
        self.device = int(worker.name) % self._gpus if self._gpus else None

    def teardown(self, worker: Any) -> None:
        for system in self._once.values.values():
            worker.log_event("ekmor", {"factorizations": system.factor_count(), "backend": system.backend.name})
            system.close()

    def system(self) -> Any:
        return self._once.get(None, self._make_system)


def run_task(name: str, task: Task) -> Outcome:
    plugin: Any = get_worker().plugins[name]
    with guarded(), on_device(plugin.device):
        return task.run(plugin.system()).on_host()
