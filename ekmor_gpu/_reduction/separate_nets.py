"""A system that is many separate RC nets with voltages at their pins, as a whole extracted file is."""

from dataclasses import replace
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.net_arrays import NetArrays, offsets_of
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.flat import bounded_report, phase_times, reduce_flat
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.structure import port_currents
from ekmor_gpu._types import Array, Sparse

# A few nets take no time on the general path, which finds smaller models for them.
_FEWEST_NETS = 10


def reduce_separate_nets(system: DescriptorSystem, matrices: Matrices, options: Options) -> ReducedModel | None:
    """The model of all ports, or None if the general path must make it."""
    start = perf_counter()
    models = None if system._supplies or system._kept_sources else _net_models(matrices, options)
    if models is None:
        return None
    assert options.tol is not None
    report = bounded_report(
        max(model.error for model in models),
        options.tol,
        backend="cpu",
        full_order=system.order,
        order=sum(model.block.order for model in models),
        band=options.band,
        times=phase_times(perf_counter() - start),
        notes=tuple(system.notes),
    )
    names = system.input_names, system.output_names
    whole = ReducedModel([model.block for model in models], *names, system.drives, None, report)
    whole._load_options, whole._pins = system._load_options, list(system._pins)
    return whole


def _net_models(matrices: Matrices, options: Options) -> list[GroupModel] | None:
    """A model of each net from one batch, or None if the system is not of that kind or the batch cannot take it."""
    if not native or matrices.is_dense or matrices.D.nnz or matrices.B.shape[1] < _FEWEST_NETS:
        return None
    is_current = port_currents(matrices)
    nodes, drives = np.flatnonzero(~is_current), matrices.B[np.flatnonzero(is_current)]
    if is_current.sum() != matrices.B.shape[1] or matrices.B[nodes].nnz or not _picks_one_each(drives):
        return None
    held = -(drives.T @ matrices.A[np.flatnonzero(is_current)])
    feeding = (matrices.A[:, np.flatnonzero(is_current)] @ drives).T
    G, C = -matrices.A[nodes][:, nodes], matrices.E[nodes][:, nodes]
    if (held != feeding).nnz or not _picks_one_each(held[:, nodes]) or abs(G - G.T).max() > 1e-15 * abs(G).max():
        return None
    pins, links = sp.csr_array(held[:, nodes]).indices, sp.coo_array(abs(G) + abs(C))
    net_of = edge_components(len(nodes), links.row, links.col)
    if net_of.max() + 1 < _FEWEST_NETS:
        return None
    assert options.tol is not None
    found = reduce_flat(_net_arrays(G, C, net_of, pins), options.band[1], options.tol)
    if not found.port_counts.all():
        return None
    ports = np.split(np.argsort(net_of[pins], kind="stable"), found.pin_offsets[1:-1])
    blocks = (replace(found.block(net), inputs=own, outputs=own) for net, own in enumerate(ports))
    return [GroupModel(block, True, 0, error) for block, error in zip(blocks, found.errors.tolist(), strict=True)]


def _picks_one_each(matrix: Sparse) -> bool:
    """Whether each row is a single one, in a column of its own."""
    matrix = sp.csr_array(matrix)
    is_single = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
    return bool(is_single and len(np.unique(matrix.indices)) == matrix.shape[0])


def _net_arrays(G: Sparse, C: Sparse, net_of: Array, pins: Array) -> NetArrays:
    place = np.full(len(net_of), len(pins))
    place[pins] = np.arange(len(pins))
    node_offsets, order = offsets_of(np.bincount(net_of)), np.lexsort((place, net_of))
    numbers = np.full(len(net_of) + 1, -1, np.int32)
    numbers[order] = np.arange(len(order)) - node_offsets[net_of[order]]

    def branches(matrix: Sparse) -> tuple[Array, Array, Array]:
        between, sums = sp.coo_array(sp.triu(matrix, 1)), matrix.sum(axis=1)
        # What is left of a row's sum below its rounding is no element.
        grounded = np.flatnonzero(abs(sums) > np.finfo(float).eps * np.diff(matrix.indptr) * matrix.diagonal())
        ends = np.column_stack([np.r_[between.row, grounded], np.r_[between.col, np.full(len(grounded), -1)]])
        by_net = np.argsort(net_of[ends[:, 0]], kind="stable")
        offsets = offsets_of(np.bincount(net_of[ends[:, 0]], minlength=len(node_offsets) - 1))
        return offsets, numbers[ends[by_net]], np.r_[-between.data, sums[grounded]][by_net]

    (resistor_offsets, resistor_nodes, siemens), (capacitor_offsets, capacitor_nodes, farads) = branches(G), branches(C)
    return NetArrays(
        node_offsets=node_offsets,
        pin_offsets=offsets_of(np.bincount(net_of[pins], minlength=len(node_offsets) - 1)),
        resistor_offsets=resistor_offsets,
        resistor_nodes=resistor_nodes,
        resistances=1 / siemens,
        capacitor_offsets=capacitor_offsets,
        capacitor_nodes=capacitor_nodes,
        capacitances=farads,
    )
