"""A system that is many separate RC nets with voltages at their pins, as a whole extracted file is."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets.arrays import split_into_nets
from ekmor_gpu._nets.flat import bounded_report, phase_times, reduce_flat
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array, Band


class SeparateNets:
    """`count` is the number of the nets, or zero unless the system is of that kind and these are all its inputs."""

    def __init__(self, system: DescriptorSystem, inputs: Array) -> None:
        self._system, self.count, own = system, 0, system._stamp_map
        if not native or own is None or own.node_capacitance or not np.array_equal(inputs, np.arange(len(own.ports))):
            return
        self._elements = elements = own.circuit.elements
        if any(port.drive != "voltage" or port.minus for port in own.ports) or not of_kind(elements, "rc").all():
            return
        between = np.minimum(elements["a"], elements["b"]) > 0
        piece = edge_components(len(own.circuit.nodes), elements["a"][between], elements["b"][between])
        self._pins = np.array([port.plus for port in own.ports])
        driven, net_of_piece = np.unique(piece[self._pins]), np.full(len(piece), -1)
        net_of_piece[driven] = np.arange(len(driven))
        self._net_of, self.count = net_of_piece[piece], len(driven)

    def model(self, band: Band, tol: float) -> ReducedModel | None:
        """Gives one block for each net, or None if the batch cannot take them all."""
        start, system = perf_counter(), self._system
        found = reduce_flat(split_into_nets(self._elements, self._net_of, self._pins, self.count), band[1], tol)
        if not np.array_equal(found.port_counts, found.pin_counts):
            return None
        ports = np.split(np.argsort(self._net_of[self._pins], kind="stable"), found.pin_offsets[1:-1])
        blocks = [replace(found.block(net), inputs=own, outputs=own) for net, own in enumerate(ports)]
        report = bounded_report(
            float(found.errors.max()),
            tol,
            backend="cpu",
            full_order=system.order,
            order=sum(block.order for block in blocks),
            band=band,
            times=phase_times(perf_counter() - start),
            notes=system.notes,
        )
        return ReducedModel(
            blocks, system.input_names, system.output_names, system.drives, None, report, system._origin
        )
