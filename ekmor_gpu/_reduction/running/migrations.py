"""All that is done for the checkpoints of earlier releases.

Version 1 knew only EKS, and kept models under the name "reduce" before exact solves had confirmed them. Versions 1 and
2 knew only the column error, and had a basis for parts that now go without.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ekmor_gpu._files import PathLike
from ekmor_gpu._model.archive import DAMAGE
from ekmor_gpu._reduction.accuracy.estimators import HierarchicalEstimator
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._reduction.results import models_of, outcome_of
from ekmor_gpu._reduction.running.tasks import Outcome, Task

MANIFEST = "checkpoint.json"
_LATER_OPTIONS = {"measure": "column", "vary": None}
_LATER_FACTS: dict[str, Any] = {
    "note_kinds": None,
    "resonances": "",
    "poles": None,
    "blur": {},
    "common_mode_drives": [],
    "simulator_cost": None,
    "has_bare_ports": True,
}


def as_begun(folder: PathLike | None, request: Request) -> tuple[Request, list[str]]:
    """The request with the defaults of the release that began the folder, and a note if those promise less."""
    if folder is None:
        return request, []
    with suppress(*DAMAGE):
        found = json.loads(Path(folder, MANIFEST).read_bytes())
        if found["version"] >= 3:
            return request, []
        begun = replace(request, measure="column") if request.measure == "auto" else request
        if found["version"] == 1 and request.method == "auto":
            begun = replace(begun, method="eks")
        elif request.method == "auto" and request.mode == "auto" and request.order_per_port is None:
            begun = replace(begun, mode="block" if found["options"]["joint"] else "per-port")
        note = "The checkpoint is from a release that held only the column error, and this model keeps to that."
        return begun, [note] if request.measure == "auto" and request.order_per_port is None else []
    return request, []


def completed_options(options: dict[str, Any]) -> dict[str, Any]:
    return _LATER_OPTIONS | options


def completed_facts(name: str, facts: Any) -> Any:
    return _LATER_FACTS | facts if name == "factor" else facts


def with_earlier_work(task: Task, saved: Callable[[str, tuple[Any, ...]], Outcome | None]) -> Task:
    """The task, which first tries to confirm what version 1 has kept of it."""
    earlier = saved("reduce", task.identity) if task.name == "grow" else None
    return replace(task, work=partial(_confirmed, earlier, task.work)) if earlier else task


def _confirmed(earlier: Outcome, work: Any, system: Any) -> Outcome:
    full, models = system.full_order_model(work.keywords["selection"], work.keywords["options"]), []
    for model, facts in zip(models_of(earlier), earlier.facts, strict=True):
        (estimator,), tol = full.estimators(model.block.inputs), full.tolerance.tol
        if isinstance(estimator, HierarchicalEstimator):
            estimator.confirm_in(facts["suspects"] or [full.tolerance.band])
            curve, solves = estimator.exact.errors(model.block), len(estimator.exact.hz)
        else:
            curve, solves = estimator.exact.measured(model.block, tol), 0
        models.append(replace(model, error=max(curve.worst, model.error), solves=solves))
    return outcome_of(models) if all(model.error <= tol for model in models) else work(system)
