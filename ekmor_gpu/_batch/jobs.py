"""The jobs of a batch: one input or one net each, from reading to writing."""

import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import zip_longest
from pathlib import Path
from time import perf_counter
from typing import Any

from ekmor_gpu._backends.choice import check_names
from ekmor_gpu._errors import EkmorError, EkmorWarning
from ekmor_gpu._export.formats import export
from ekmor_gpu._files import keeping_inputs
from ekmor_gpu._linalg.native import native
from ekmor_gpu._load import Loading, Reading, Source, build_system, read_source
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.collection import NetModels
from ekmor_gpu._nets.entrance import nets_of_file
from ekmor_gpu._nets.pieces import NetOptions
from ekmor_gpu._notes import shortfalls
from ekmor_gpu._readers.design import Design, unescaped
from ekmor_gpu._readers.dspf import is_dspf
from ekmor_gpu._readers.spef.header import is_spef
from ekmor_gpu._readers.text import read_start
from ekmor_gpu._reduce import PreparedSystem
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._system.box import Box
from ekmor_gpu._system.descriptor import DEFAULT_BAND, DescriptorSystem
from ekmor_gpu._system.frequencies import checked_band
from ekmor_gpu._types import Band

COLUMNS = (
    *("input", "net", "status", "output", "ports", "full_order", "order", "error", "stable", "passive"),
    *("backend", "seconds", "message"),
)
# Text of up to this size holds too few nodes for a GPU, threads, a cluster or a checkpoint to pay.
_SMALL_BYTES = 100_000
_SUFFIXES = {"npz": "npz", "spice": "sp", "spectre": "scs", "touchstone": "s{}p", "mat": "mat", "mtx": "mtx"}

Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """The arguments of `load`, `reduce` and `export`."""

    loading: dict[str, Any]
    reducing: dict[str, Any]
    writing: dict[str, Any]

    @cached_property
    def request(self) -> Request:
        given: dict[str, Any] = self.reducing | {"vary": Box.of(self.reducing.get("vary"))}
        return Request(**{field.name: given[field.name] for field in fields(Request) if field.name in given})

    @property
    def band(self) -> Band:
        return checked_band(self.reducing.get("band", DEFAULT_BAND))

    @cached_property
    def suit_a_batch(self) -> bool:
        """Whether the nets of a file can be reduced all at once, with their pins as ports."""
        is_on_the_cpu = self.reducing["backend"] in ("auto", "cpu") and self.reducing["solver"] == "auto"
        takes_the_pins = self.loading.keys() <= {"corner", "params", "scale"}
        return bool(native) and is_on_the_cpu and self.request.asks_only_a_tolerance and takes_the_pins


@dataclass(frozen=True)
class Job:
    path: str
    net: str | None = None
    small: bool = True
    failure: str = ""  # known before it runs
    stem: Path = Path()
    inputs: frozenset[str] = frozenset()  # the files that it could overwrite, and must not


def check_settings(settings: Settings) -> None:
    """A bad option is one error, not one for each job."""
    check_names(settings.reducing["backend"], settings.reducing["solver"])
    settings.request.checked_tol()
    checked_band(settings.band)


@lru_cache(1)
def _design(path: str, reading: str) -> Source:
    """The options come as JSON, which a cache can compare."""
    return read_source(path, Reading(**json.loads(reading)))


@lru_cache(1)
def _batch(path: str, tol: float, band: Band, reading: str) -> NetModels:
    options = NetOptions(tol, band, "cpu", Loading(**json.loads(reading)), has_general_path=False)
    return nets_of_file(path, None, options)


def batch_of(job: Job, settings: Settings) -> NetModels | None:
    """The RC nets of the job's file, if they can be reduced at once. The others take the general path."""
    if not job.net or not settings.suit_a_batch:
        return None
    tol = settings.request.checked_tol()
    return _batch(job.path, tol, settings.band, _reading(settings.loading))


def _reading(loading: dict[str, Any]) -> str:
    return json.dumps({field.name: loading.get(field.name) for field in fields(Reading)})


def plan(inputs: Sequence[str], folder: Path, settings: Settings) -> list[Job]:
    _design.cache_clear()
    _batch.cache_clear()
    jobs, taken = [], set()
    kept = frozenset(real for real in map(os.path.realpath, inputs) if Path(real).parent == folder.resolve())
    for job in (job for path in inputs for job in _jobs_of(path, settings.loading)):
        name = re.sub(r"(?i)(\.[a-z]+)?(\.(gz|bz2|xz))?$", "", Path(job.path).name, count=1)
        if job.net is not None:
            name = f"{name}.{unescaped(job.net)}" if len(inputs) > 1 else unescaped(job.net)
        name = unique = re.sub(r"[^\w.+-]|^[.-]|^$", "_", name, flags=re.ASCII)[-120:]
        count = 1
        while unique.lower() in taken:
            count += 1
            unique = f"{name}_{count}"
        taken.add(unique.lower())
        jobs.append(replace(job, stem=folder / unique, inputs=kept))
    return jobs


def _jobs_of(path: str, loading: dict[str, Any]) -> list[Job]:
    try:
        if not os.path.isfile(path):
            read_source(path)
            return [Job(path, small=False)]
        start = read_start(path, _SMALL_BYTES)
        source = _design(path, _reading(loading)) if is_spef(start) or is_dspf(start) else None
    except EkmorError as error:
        return [Job(path, failure=str(error))]
    if not isinstance(source, Design) or not source.nets:
        return [Job(path, small=len(start) < _SMALL_BYTES and not re.search(rb"(?im)^\s*\.(inc|lib)", start))]
    return [_net_job(path, source, net) for net in dict.fromkeys(loading.get("nets") or source.nets)]


def _net_job(path: str, source: Design, net: str) -> Job:
    try:
        return Job(path, source.resolve(net), source.text_size(net) < _SMALL_BYTES)
    except EkmorError as error:
        return Job(path, net, failure=str(error))


def run_together(jobs: Sequence[Job], settings: Settings) -> list[Row]:
    """All are read, then all reduced, then all written, which keeps each stage's code in the processor's caches."""
    rows = [{"input": job.path, "net": job.net and unescaped(job.net)} for job in jobs]
    for _ in zip_longest(*(_timed_stages(job, settings, row) for job, row in zip(jobs, rows, strict=True))):
        pass
    return rows


def _timed_stages(job: Job, settings: Settings, row: Row) -> Iterator[None]:
    """Fills in a row of the summary. Bad input is a row too."""
    if job.failure:
        row |= {"status": "failed", "message": job.failure}
        return
    seconds, start = 0.0, perf_counter()
    try:
        with keeping_inputs():
            for _ in _stages(job, settings, row):
                seconds += perf_counter() - start
                yield
                start = perf_counter()
        row["seconds"] = round(seconds + perf_counter() - start, 4)
    except (EkmorError, MemoryError) as error:
        message = str(error) if isinstance(error, EkmorError) else "memory ran out."
        where = f"{job.path}, net {row['net']}" if job.net else job.path
        message = message if job.path in message and not job.net else f"{where}: {message}"
        row |= {"status": "failed", "message": message}


def _target(job: Job, settings: Settings, ports: int) -> Path:
    suffix = _SUFFIXES[settings.writing.get("format", "npz")].format(ports)
    target = job.stem.with_name(f"{job.stem.name}.{suffix}")
    if job.inputs and os.path.realpath(target) in job.inputs:
        raise EkmorError(f"its model would overwrite the input {target}. Give another output folder.")
    return target


def _system(job: Job, settings: Settings) -> DescriptorSystem:
    loading = Loading(**settings.loading)
    if job.net:
        return build_system(job.path, _design(job.path, _reading(settings.loading)), replace(loading, nets=[job.net]))
    return build_system(job.path, read_source(job.path, loading), loading)


def _reduced(system: DescriptorSystem, job: Job, settings: Settings) -> ReducedModel:
    reducing: dict[str, Any] = settings.reducing | {"progress": False}
    if job.small:
        reducing["scheduler"] = reducing["checkpoint"] = None
    elif reducing.get("checkpoint"):
        reducing["checkpoint"] = Path(reducing["checkpoint"], job.stem.name)
    with PreparedSystem(system, reducing.pop("backend"), reducing.pop("solver")) as prepared:
        return prepared.reduce(**reducing)


def _stages(job: Job, settings: Settings, row: Row) -> Iterator[None]:
    batch = batch_of(job, settings)
    if batch and row["net"] in batch:
        model = batch[row["net"]]
        target = _target(job, settings, len(model.input_names))
    else:
        system = _system(job, settings)
        target = _target(job, settings, len(system.input_names))
        yield
        model = _reduced(system, job, settings)
    yield
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", EkmorWarning)
        export(model, target, **settings.writing)
    report = model.report
    messages = [*shortfalls(report.notes), *(str(caution.message) for caution in cautions)]
    row |= {
        "status": "not converged" if report.converged is False else "reduced",
        "output": target.name,
        "ports": len(model.input_names),
        **{name: getattr(report, name) for name in ("full_order", "order", "error", "stable", "passive", "backend")},
        "message": " ".join(messages),
    }
