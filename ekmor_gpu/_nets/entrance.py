"""The public way to reduce all nets of a chip."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, listed, require_choice
from ekmor_gpu._files import PathLike
from ekmor_gpu._linalg.arrays import is_on_device, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.native import core_count, native
from ekmor_gpu._linalg.parallel import in_order
from ekmor_gpu._load import Loading, is_streamed, origin_of, read_source
from ekmor_gpu._nets.arrays import NetArrays, with_couplings_grounded
from ekmor_gpu._nets.catalogue import Catalogue
from ekmor_gpu._nets.checks import checked_arrays, device_namespace
from ekmor_gpu._nets.collection import NetModels
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.delays.reading import read_chip
from ekmor_gpu._nets.flat import GrowingModels, reduce_flat
from ekmor_gpu._nets.kept import with_networks
from ekmor_gpu._nets.pieces import NetOptions, ReducedNets, reduce_design, reduce_piece
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._readers.design import IS_EMPTY, Design, empty_notes
from ekmor_gpu._readers.spef.stream import open_spef
from ekmor_gpu._reduction.options import Request
from ekmor_gpu._reduction.running.cluster import connected
from ekmor_gpu._system.descriptor import DEFAULT_BAND
from ekmor_gpu._system.frequencies import checked_band
from ekmor_gpu._types import Band

# So many nets of the full reader are one task.
_NETS_PER_TASK = 500


def reduce_nets(
    source: PathLike | NetArrays,
    *,
    tol: float | None = None,
    band: Band | None = None,
    couplings_db: float | None = None,
    nets: Sequence[str] | None = None,
    corner: str | None = None,
    backend: str = "auto",
    scheduler: Any = None,
    progress: bool = False,
    crosstalk: bool = False,
    params: Mapping[str, float | str] | None = None,
    scale: Mapping[str, float] | None = None,
) -> NetModels:
    """Reduce each net of a SPEF or DSPF file, or of flat arrays, to a passive model of its own.

    tol, band, couplings_db: as for `reduce`. The error of an RC net is a proved bound under any passive load.
    nets, corner: the nets of the file to take (default: all), and SPEF's "min", "typ" or "max".
    backend: "cpu", "cuda", or "auto": the CPU for a file, and for arrays the side that holds them.
    scheduler: a Dask client or address, or "local", over whose workers the pieces of a file are spread.
    progress: show a progress bar on standard error.
    crosstalk: keep the networks and their couplings beside the models, so that `delays` needs no second reading.
    params, scale: new values, as `load` takes them.

    A net of a file that cannot be read or reduced is left out, and `failures` has its name and the cause.
    """
    require_choice("backend", backend, ("auto", "cpu", "cuda"))
    band = checked_band(DEFAULT_BAND if band is None else band)
    checked_tol = Request(tol=tol, couplings_db=couplings_db).checked_tol()
    assert checked_tol is not None
    if isinstance(source, NetArrays):
        if any(option is not None for option in (nets, corner, scheduler, params, scale)):
            raise EkmorError("nets, corner and scheduler apply to a file, as do params and scale. Leave them out.")
        return _of_arrays(source, checked_tol, band, backend)
    if not isinstance(source, str | os.PathLike):
        raise EkmorError(f"a file's name or NetArrays is needed, not {type(source).__name__}.")
    options = NetOptions(checked_tol, band, backend, Loading(corner=corner or None, params=params, scale=scale))
    if crosstalk and nets is not None:
        raise EkmorError("crosstalk needs a net's neighbours. Leave the choice of nets out.")
    models = nets_of_file(os.fspath(source), [nets] if isinstance(nets, str) else nets, options, scheduler, progress)
    models._chip = read_chip(os.fspath(source), options.loading, with_cells=True) if crosstalk else None
    return models


def _of_arrays(given: NetArrays, tol: float, band: Band, backend: str) -> NetModels:
    start = perf_counter()
    with guarded():
        nets = checked_arrays(given)
        on_gpu = backend == "cuda" or (backend == "auto" and is_on_device(nets.resistances))
        coupled = None if nets.couplings is None else Chip.of_arrays(nets._moved(to_host))
        nets = with_couplings_grounded(coupled.nets) if coupled else nets
        nets = nets._moved(device_namespace().asarray if on_gpu else to_host)
        models = with_networks(reduce_flat(nets, band[1], tol), nets, fewest_pins=1)
    if to_host((models.port_counts == 0).any()):
        refused = list(map(str, np.flatnonzero(to_host(models.port_counts) == 0).tolist()))
        raise EkmorError(
            f"the nets numbered {listed(refused)} cannot be reduced. Each needs node"
            " numbers within its own, values that are finite and not negative, no short to ground, and a path of"
            " resistors from every node to a pin."
        )
    facts = _facts(NetOptions(tol, band, "cuda" if on_gpu else "cpu", Loading()), [], start)
    return NetModels(models, Catalogue(), facts, given.resistances, coupled)


def nets_of_file(
    path: str, wanted: Sequence[str] | None, options: NetOptions, scheduler: Any = None, shown: bool = False
) -> NetModels:
    start, notes = perf_counter(), list[str]()
    if options.on_gpu:
        device_namespace()
    task: Callable[..., ReducedNets]
    pieces: Iterable[Any]
    shared: Any
    if wanted is None and native and is_streamed(path, options.loading):
        task, (shared, pieces) = reduce_piece, open_spef(path, options.loading.corner, options.loading.factors)
        if shared.header.ignored:
            notes.append(f"Ignored sections and fields: {listed(shared.header.ignored)}.")
    else:
        task, shared = reduce_design, _design(path, wanted, options)
        names = shared.nets if wanted is None else list(dict.fromkeys(map(shared.resolve, wanted)))
        if not names:
            raise EkmorError("nets is empty. Name at least one, or leave it out.")
        pieces = (names[first : first + _NETS_PER_TASK] for first in range(0, len(names), _NETS_PER_TASK))
    models, catalogues, seen = GrowingModels(), [], set[bytes]()
    with ExitStack() as stack, progress_bar("reduce", None, "net", shown) as advance:
        for part in _in_order(stack, scheduler, task, pieces, shared, options):
            if part.lines is not None:
                names, known = part.listed_names.split(b"\n")[:-1], len(seen)
                seen.update(names)
                if len(seen) < known + len(names):
                    # Only the full reader can tell names that differ by their escapes from a net described twice.
                    return nets_of_file(path, _design(path, None, options).nets, options, scheduler, shown)
            models.append(part.models)
            catalogues.append(part.catalogue)
            advance(len(part.models.errors))
    catalogue = Catalogue.joined(catalogues)
    empty = [
        name for name, cause in catalogue.failures.items() if cause.endswith(IS_EMPTY) and len(catalogue.names or b"")
    ]
    for name in empty:
        del catalogue.failures[name]
    return NetModels(models.whole(), catalogue, _facts(options, notes + empty_notes(empty), start))


def _design(path: str, wanted: Sequence[str] | None, options: NetOptions) -> Design:
    source = read_source(path, options.loading, wanted)
    if not isinstance(source, Design) or not source.nets:
        raise EkmorError(f"{path} is not a SPEF or DSPF file with nets. Reduce it as one circuit.")
    return source


def _in_order(
    stack: ExitStack, scheduler: Any, task: Callable[..., ReducedNets], pieces: Iterable[Any], shared: Any, options: Any
) -> Iterator[ReducedNets]:
    """The tasks' results, from threads or from Dask's workers."""
    if scheduler is None:
        workers = 1 if options.on_gpu else core_count()
        pool: Any = ThreadPoolExecutor(workers)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
    else:
        client = stack.enter_context(connected(scheduler, core_count()))
        workers, pool = sum(client.nthreads().values()), client.get_executor(pure=False)
        # The name map travels once to each worker, and not with each piece.
        shared = client.scatter([shared], broadcast=True, hash=False)[0]
    return in_order(pool, workers, task, pieces, shared, options)


def _facts(options: NetOptions, notes: list[str], start: float) -> dict[str, Any]:
    return {
        "tol": options.tol,
        "band": options.band,
        "backend": "cuda" if options.on_gpu else "cpu",
        "load_options": origin_of(options.loading).changed({}, options.loading.factors).load_options,
        "notes": notes,
        "seconds": perf_counter() - start,
    }
