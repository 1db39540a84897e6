"""Nested dissection and clustering by METIS, as pymetis ships it."""

import ctypes
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._types import Array, Sparse

# Random matching, one refinement and looser balance: a quarter faster, for the same fill on grids.
_OPTIONS = {"ctype": 0, "niter": 1, "compress": 0, "ufactor": 400}
_OPTION_COUNT, _OK = 40, 1
# METIS draws on the process's one random generator, so calls take turns to be repeatable.
_turn = threading.Lock()


@cache
def _without_interpreter_lock() -> Any:
    """The routine itself, where the library exports it: pymetis's wrapper would stop every other thread."""
    from pymetis import _internal

    with suppress(OSError, AttributeError):
        routine = ctypes.CDLL(_internal.__file__).METIS_NodeND
        routine.argtypes = [ctypes.c_void_p] * 7
        return routine
    return None


def nested_dissection(graph: Sparse) -> Array:
    import pymetis

    integer, size = pymetis.zero_copy_dtype(), graph.shape[0]
    starts, neighbours = graph.indptr.astype(integer), graph.indices.astype(integer)
    if (routine := _without_interpreter_lock()) is None:
        adjacency = pymetis.CSRAdjacency(starts, neighbours)
        return np.asarray(pymetis.nested_dissection(adjacency, options=pymetis.Options(**_OPTIONS))[0])
    options, (order, inverse) = np.full(_OPTION_COUNT, -1, integer), np.empty((2, size), integer)
    for name, value in _OPTIONS.items():
        options[int(getattr(pymetis.OptionKey, name.upper()))] = value
    arrays = (np.array(size, integer), starts, neighbours, None, options, order, inverse)
    with _turn:
        if routine(*(None if array is None else array.ctypes.data for array in arrays)) != _OK:
            raise MemoryError("METIS could not order the matrix")
    return order


def clusters(graph: Sparse, weights: Array, count: int, seed: int) -> Array:
    """Each vertex's number among so many compact clusters of about equal weight."""
    import pymetis

    graph = graph - sp.diags_array(graph.diagonal())
    graph.eliminate_zeros()
    starts, neighbours, weights = (
        each.astype(pymetis.zero_copy_dtype()) for each in (graph.indptr, graph.indices, weights)
    )
    with _turn:
        found = pymetis.part_graph(
            count, pymetis.CSRAdjacency(starts, neighbours), vweights=weights, options=pymetis.Options(seed=seed)
        )
    return np.asarray(found[1])
