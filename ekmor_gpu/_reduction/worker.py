"""What runs on a Dask worker: one engine a reduction, shared by the worker's threads."""

from typing import Any

from distributed import WorkerPlugin, get_worker

from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._reduction.backend_choice import choose_backend
from ekmor_gpu._reduction.engine import Engine
from ekmor_gpu._reduction.partition import Partition
from ekmor_gpu._reduction.tasks import Task


class EnginePlugin(WorkerPlugin):
    def __init__(self, partition: Partition, backend: str, solver: str) -> None:
        self._partition, self._names = partition, (backend, solver)

    def setup(self, worker: Any) -> None:
        self._once = Once()

    def teardown(self, worker: Any) -> None:
        for engine in self._once.values.values():
            worker.log_event("ekmor", {"factorizations": engine.factor_count(), "backend": engine.backend.name})
            engine.close()

    def engine(self) -> Engine:
        """Dask's threads are the parallelism, so the back end starts none of its own."""
        partition = self._partition
        return self._once.get(None, lambda: Engine(partition, *choose_backend(*self._names, partition.matrices, 1)))


def run_task(name: str, task: Task) -> Any:
    plugin: Any = get_worker().plugins[name]
    return task.run(plugin.engine())
