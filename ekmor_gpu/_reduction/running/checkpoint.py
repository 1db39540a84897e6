"""A folder that keeps each finished task, so that the same reduction can resume."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._files import PathLike, atomic_write, make_folder, remove_drafts
from ekmor_gpu._model.archive import DAMAGE, NewerFormat, read_archive, write_archive
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.running import migrations
from ekmor_gpu._reduction.running.migrations import MANIFEST
from ekmor_gpu._reduction.running.tasks import Outcome, Runner, Task
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._types import Array

CHECKPOINT_VERSION = 3


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]


class Checkpoint:
    """A runner that asks another one for the tasks that the folder does not hold."""

    def __init__(self, folder: PathLike, system: DescriptorSystem, inputs: Array, options: Options) -> None:
        self._folder = make_folder(folder)
        self._resumed: dict[str, set[tuple[Any, ...]]] = {"panel": set(), "point": set()}
        saved = json.loads(json.dumps(options.saved() | {"ports": _digest(inputs.tolist())}))
        self._manifest: dict[str, Any] = {
            "version": CHECKPOINT_VERSION,
            "system": system._fingerprint(),
            "options": saved,
            "widths": {},
        }
        if (self._folder / MANIFEST).exists():
            self._adopt(self._folder / MANIFEST)
        elif any(self._folder.glob("task-*.npz")):
            raise EkmorError(f"the checkpoint {folder} has lost its {MANIFEST}. Delete the folder, or give another.")
        remove_drafts(self._folder, "task-", MANIFEST)
        self._save_manifest()

    def _adopt(self, path: Path) -> None:
        remedy = "Give another folder, or delete this one."
        try:
            found = json.loads(path.read_bytes())
            if found["version"] > CHECKPOINT_VERSION:
                raise EkmorError(f"the checkpoint {self._folder} is from a later release. Upgrade ekmor-gpu.")
            if found["system"] != self._manifest["system"]:
                raise EkmorError(f"the checkpoint {self._folder} belongs to another system or other ports. {remedy}")
            begun = migrations.completed_options(found["options"])
            changed = [name for name, value in self._manifest["options"].items() if begun[name] != value]
            self._manifest["version"] = found["version"]
            self._manifest["widths"] = {rows: max(int(width), 1) for rows, width in found["widths"].items()}
        except DAMAGE:
            raise EkmorError(f"{path} is damaged, or is not a checkpoint's. {remedy}") from None
        if changed:
            words = ", ".join({"joint": "mode", "steps": "order"}.get(name, name) for name in changed)
            raise EkmorError(f"the checkpoint {self._folder} was made with other options ({words}). {remedy}")

    def _save_manifest(self) -> None:
        with atomic_write(self._folder / MANIFEST) as stream:
            stream.write(json.dumps(self._manifest, indent=1).encode())

    def around(self, runner: Runner) -> "Checkpoint":
        self._runner = runner
        return self

    def panel_width(self, rows: int, panels: int, ports: int) -> int:
        """The first run's, whatever this one's back end and memory would choose."""
        widths = self._manifest["widths"]
        if str(rows) not in widths:
            widths[str(rows)] = self._runner.panel_width(rows, panels, ports)
            self._save_manifest()
        return widths[str(rows)]

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Outcome]]:
        missing = []
        for index, task in enumerate(tasks):
            if (outcome := self.saved(task.name, task.identity)) is None:
                missing.append(index)
            else:
                yield index, outcome
        undone = [migrations.with_earlier_work(tasks[index], self.saved) for index in missing]
        for at, outcome in self._runner.run(undone) if undone else ():
            task, kept = tasks[missing[at]], outcome.on_host()
            extra = {} if kept.response is None else {"response": kept.response}
            write_archive(self._path(task.name, task.identity), kept.facts, kept.blocks, **extra)
            yield missing[at], outcome

    def _path(self, name: str, identity: tuple[Any, ...]) -> Path:
        return self._folder / f"task-{name}-{_digest(identity)}.npz"

    def saved(self, name: str, identity: tuple[Any, ...]) -> Outcome | None:
        """None if the file is missing or half written: the archive's checksums tell."""
        with suppress(NewerFormat, *DAMAGE):
            facts, blocks, arrays = read_archive(self._path(name, identity))
            if blocks or "response" in arrays:
                self._resumed["panel" if blocks else "point"].add(identity)
            return Outcome(migrations.completed_facts(name, facts), blocks, arrays.get("response"))
        return None

    def has_grown(self, selection: Selection) -> bool:
        """Whether it holds the part's model from a basis, so that no earlier route need be tried again."""
        return self._path("grow", (selection.part, 0, *selection.inputs.tolist())).exists()

    def notes(self) -> list[str]:
        found = [counted(len(tasks), noun) for noun, tasks in self._resumed.items() if tasks]
        return [f"Resumed: {' and '.join(found)} came from the checkpoint."] if found else []
