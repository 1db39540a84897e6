"""A folder that keeps each finished task, so that the same reduction can resume."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._files import PathLike, atomic_write, make_folder, remove_drafts
from ekmor_gpu._model.archive import DAMAGE, NewerFormat, read_archive, write_archive
from ekmor_gpu._reduction.engine import Facts
from ekmor_gpu._reduction.growth import Grown
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._reduction.tasks import Runner, Task
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array

CHECKPOINT_VERSION = 1
_MANIFEST = "checkpoint.json"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]


class Checkpoint:
    """A runner that asks another one for the tasks that the folder does not hold."""

    def __init__(self, folder: PathLike, system: DescriptorSystem, inputs: Array, recipe: Recipe) -> None:
        self._folder, self._resumed = make_folder(folder), 0
        options = json.loads(json.dumps(asdict(recipe) | {"ports": _digest(inputs.tolist())}))
        self._manifest: dict[str, Any] = {
            "version": CHECKPOINT_VERSION,
            "system": system._fingerprint(),
            "options": options,
            "widths": {},
        }
        if (self._folder / _MANIFEST).exists():
            self._adopt(self._folder / _MANIFEST)
        elif any(self._folder.glob("task-*.npz")):
            raise EkmorError(f"the checkpoint {folder} has lost its {_MANIFEST}. Delete the folder, or give another.")
        remove_drafts(self._folder, "task-", _MANIFEST)
        self._save_manifest()

    def _adopt(self, path: Path) -> None:
        remedy = "Give another folder, or delete this one."
        try:
            found = json.loads(path.read_bytes())
            if found["version"] > CHECKPOINT_VERSION:
                raise EkmorError(f"the checkpoint {self._folder} is from a later release. Upgrade ekmor-gpu.")
            if found["system"] != self._manifest["system"]:
                raise EkmorError(f"the checkpoint {self._folder} belongs to another system or other ports. {remedy}")
            changed = [name for name, value in self._manifest["options"].items() if found["options"][name] != value]
            self._manifest["widths"] = {rows: max(int(width), 1) for rows, width in found["widths"].items()}
        except DAMAGE:
            raise EkmorError(f"{path} is damaged, or is not a checkpoint's. {remedy}") from None
        if changed:
            words = ", ".join({"joint": "mode", "steps": "order"}.get(name, name) for name in changed)
            raise EkmorError(f"the checkpoint {self._folder} was made with other options ({words}). {remedy}")

    def _save_manifest(self) -> None:
        with atomic_write(self._folder / _MANIFEST) as stream:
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

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        paths = [self._folder / f"task-{task.method}-{_digest(task.identity)}.npz" for task in tasks]
        missing = []
        for index, (task, path) in enumerate(zip(tasks, paths, strict=True)):
            if (result := _read(path, task.method)) is None:
                missing.append(index)
            else:
                self._resumed += task.method == "reduce"
                yield index, result
        for at, result in self._runner.run([tasks[index] for index in missing]) if missing else ():
            _write(paths[missing[at]], tasks[missing[at]].method, result)
            yield missing[at], result

    def notes(self) -> list[str]:
        return [f"Resumed: {counted(self._resumed, 'panel')} came from the checkpoint."] if self._resumed else []


def _write(path: Path, method: str, result: Any) -> None:
    if method == "factor":
        write_archive(path, asdict(result))
    elif method == "reduce":
        header = [{name: value for name, value in vars(grown).items() if name != "block"} for grown in result]
        write_archive(path, header, [grown.block for grown in result])
    else:
        write_archive(path, None, response=result)


def _read(path: Path, method: str) -> Any:
    """None if the file is missing or half written: the archive's checksums tell."""
    with suppress(NewerFormat, *DAMAGE):
        header, blocks, arrays = read_archive(path)
        if method == "factor":
            return Facts(**header)
        if method == "reduce":
            return [Grown(block, **fields) for block, fields in zip(blocks, header, strict=True)]
        return arrays["response"]
    return None
