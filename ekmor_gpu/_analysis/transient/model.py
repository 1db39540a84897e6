"""The loop that grows a model of a large part, until the circuit itself confirms its waveforms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.evidence import Evidence
from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.pieces import Pieces
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics
from ekmor_gpu._analysis.transient.stepping.passes import Accuracy, Sink, step_through
from ekmor_gpu._analysis.transient.stepping.plain_stepper import by_kind
from ekmor_gpu._backends.cpu.block_stack import blas_for
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import ModalForm, modal_form
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.schedule import Schedule, log_spaced, rounded
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.matrices import Matrices, Part
from ekmor_gpu._system.partition import Partition
from ekmor_gpu._types import Array

# The modes of a model cost the cube of its order. Stepping an unknown past an edge costs so many cubes.
_CUBES_AN_UNKNOWN_AND_EDGE = 5
# A model of the first order takes no time, and one of the last takes a minute.
_CHEAP_ORDER, _LARGEST_ORDER = 150, 2000
# Two models are compared at all outputs, at so many of the times at which their states differ most.
_COMPARED_TIMES = 16
# With more inputs than this, a basis from the outputs is worth its loss where the ports are branches.
_MANY_INPUTS = 64
# With more outputs than this, a model has fewer states than outputs.
_MANY_OUTPUTS = 500


@dataclass(frozen=True)
class Simulated:
    """A model's waveforms. They are the pieces, or with many outputs the basis times the pieces."""

    block: Block  # on the host, with the pieces as its outputs
    pieces: Pieces
    basis: Any
    accuracy: Accuracy
    at_rest: Array | None  # the outputs at the operating points, where the model has them exactly

    def outputs(self, values: Array) -> Array:
        """From columns of the pieces' values."""
        if self.basis is None:
            return values
        # A real basis times complex values would first be copied as complex.
        product = self.basis @ namespace(self.basis).asarray(np.ascontiguousarray(values).view(float))
        return to_host(product).view(values.dtype)

    def response(self, s: complex, u: Array) -> Array:
        return self.outputs(self.block.at(np.array([s]))[0] @ u)


class Growing:
    """A part whose inputs all move. Its basis starts from the inputs or from the outputs, whichever are fewer."""

    def __init__(
        self, dynamics: Dynamics, inputs: Inputs, resting: Array, has_branch_ports: bool, backend: Backend
    ) -> None:
        self._inputs, self._is_current, self._has_branch_ports = inputs, dynamics.output_is_current, has_branch_ports
        matrices, (outputs, sources) = dynamics.matrices, dynamics.matrices.D.shape
        self._sources = sources
        self._from_outputs = outputs < sources and not (has_branch_ports and sources <= _MANY_INPUTS)
        if self._from_outputs:
            # Further inputs cost such a basis nothing, so the operating points come with it.
            B, D = sp.hstack([matrices.B, resting]), sp.hstack([matrices.D, np.zeros((outputs, resting.shape[1]))])
            matrices = replace(matrices, B=B, D=D).to_sparse().transposed()
        self._ports = np.flatnonzero(abs(matrices.B).sum(axis=0) + abs(matrices.D).sum(axis=0))
        whole = Part(np.arange(matrices.size), np.arange(matrices.B.shape[1]))
        self._system = FactoredSystem(Partition(matrices, parts=[whole]), backend)

    @property
    def is_passive(self) -> bool:
        """Only then is a projection sure to be stable, and to see from one side what the other does."""
        return self._system.partition.form.stable

    @cached_property
    def layout(self) -> Layout:
        layout = self._system.layout(0)
        if not self._from_outputs:
            return layout
        own = layout.matrices.transposed()
        return replace(layout, matrices=replace(own, B=own.B[:, : self._sources], D=own.D[:, : self._sources]))

    @cached_property
    def _evidence(self) -> Evidence:
        own = self.layout.matrices
        shifts = host_shifts(own.E, own.A)
        return Evidence(lambda s, u: own.L @ shifts.states(s, sp.csc_array(own.B @ u)) + own.D @ u, self._inputs)

    def settled(self, tol: float) -> Simulated | None:
        """None where stepping the circuit is likely to cost less than a further model."""
        pencil, width = self._system.pencil(0, eliminate=False), len(self._ports)
        schedule = _schedule(EndPoints(pencil, self._inputs.band))
        if (
            pencil.is_constrained
            and (self._has_branch_ports or not self._from_outputs)
            and pencil.outputs <= _MANY_OUTPUTS
        ):
            schedule = replace(schedule, reading=max(schedule.cycle))
        worth = (_CUBES_AN_UNKNOWN_AND_EDGE * pencil.states * (len(self._inputs.edges) + _CHEAP_ORDER)) ** (1 / 3)
        room = pencil.backend.spare_bytes() / (32 * (pencil.states + pencil.outputs))
        most = min(max(worth, _CHEAP_ORDER, 16 * width), _LARGEST_ORDER, room, pencil.states)
        steps, earlier = len(schedule.opening) + schedule.stride, None
        if steps * width > most:
            return None
        with blas_for(pencil.backend.name, [width]):
            arnoldi = Arnoldi(pencil, schedule, self._ports, True, 12)
            while steps * width <= most:
                arnoldi.extend(steps)
                latest = self._simulated(Extraction(arnoldi, keep_passive=True).block(0)[0], tol, schedule.lowest == 0)
                if latest and earlier and (confirmed := self._confirmed(latest, earlier, tol)):
                    return confirmed
                earlier, steps = latest, steps + max(schedule.stride, steps // 5)
        return None

    def _simulated(self, block: Block, tol: float, is_exact_at_dc: bool) -> Simulated | None:
        """None if this model is of no use, but a larger one may be."""
        basis, is_current = None, self._is_current
        if not self._from_outputs and len(block.L) > _MANY_OUTPUTS:
            # The states are simulated, and only at the end taken to the outputs.
            xp, seen = namespace(block.L), np.arange(block.order + len(self._ports))
            basis, is_current = xp.concatenate([block.L, block.D], axis=1), np.zeros(len(seen), bool)
            L, D = map(xp.asarray, np.hsplit(np.eye(len(seen)), [block.order]))
            block = replace(block, L=L, D=D, outputs=seen)
        block = block.on_host()
        spread = np.eye(self._system.partition.matrices.B.shape[1])[self._ports]
        block = replace(block, B=block.B @ spread, D=block.D @ spread, inputs=np.arange(spread.shape[1]))
        at_rest = None
        if self._from_outputs:
            block, own = block.transposed(), slice(self._sources)
            at_rest = block.response(np.zeros(1))[0, :, self._sources :].real if is_exact_at_dc else None
            block = replace(block, B=block.B[:, own], D=block.D[:, own], inputs=block.inputs[own])
        chunks: list[Pieces] = []

        def new_sink() -> Sink:
            chunks.clear()
            return chunks.append

        try:
            dynamics = _dynamics_of(modal_form(block, self._inputs.band), is_current)
            accuracy = step_through(dynamics, self._inputs, tol, new_sink)
        except EkmorError:
            return None
        return Simulated(block, Pieces.joined(chunks), basis, accuracy, at_rest)

    def _confirmed(self, latest: Simulated, earlier: Simulated, tol: float) -> Simulated | None:
        """Two models that agree only say that the exact solves are worth their time."""
        t = latest.pieces.ends
        new, old = latest.pieces.at(t).T, earlier.pieces.at(t).T
        if latest.basis is not None:
            shared = min(latest.block.order, earlier.block.order)
            moved = np.r_[new[:shared] - old[:shared], new[shared : latest.block.order]]
            times = np.concatenate(
                [np.argsort(-np.linalg.norm(each, axis=0))[:_COMPARED_TIMES] for each in (moved, new)]
            )
            new, old = new[:, times], old[:, times]
        new, old, own = latest.outputs(new), earlier.outputs(old), latest.accuracy
        swings, change = (by_kind(abs(each).max(axis=1), self._is_current) for each in (new, new - old))
        if not Accuracy(change, swings).holds(tol):
            return None
        of_steps = own.errors if latest.basis is None else own.errors[0] / (own.swings[0] or 1) * swings
        shown = by_kind(self._evidence.errors(latest.response), self._is_current)
        accuracy = Accuracy(np.maximum(change, shown + of_steps), swings)
        return replace(latest, accuracy=accuracy) if accuracy.holds(tol) else None


def _schedule(ends: EndPoints) -> Schedule:
    """Zero, for the slow end, and then as few points as cover the band: here factors cost the most."""
    count, opening = max(int(np.ceil(np.log10(ends.band[1] / ends.band[0]) / 2)), 1), ends.shortest_opening
    cycle = tuple(ends.regular_near(rounded(2 * np.pi * hz)) for hz in log_spaced(*ends.band, count))
    return Schedule(opening + (ends.low,) * bool(ends.low), cycle, ends.low, len(opening), max(count, 2))


def _dynamics_of(form: ModalForm, is_current: Array) -> Dynamics:
    """An input whose slope acts gets two unknowns: itself, and its derivative. A mode counts as its outputs see it."""
    order, sloped = len(form.F), np.flatnonzero(form.slope.any(axis=0))
    each = np.eye(len(sloped))
    E = sp.block_diag([sp.eye_array(order), sp.csr_array(np.kron([[0, 0], [1, 0]], each))])
    A = sp.block_diag([sp.csr_array(form.F), sp.csr_array(np.kron([[-1, 0], [0, 1]], each))])
    taken = np.eye(form.G.shape[1])[sloped]
    B, L = np.r_[form.G, taken, 0 * taken], np.c_[form.C, 0 * form.slope[:, sloped], form.slope[:, sloped]]
    matrices = Matrices(E, A, B, L, dense(form.D)).to_sparse()
    return Dynamics(
        matrices, abs(L).max(axis=0), np.full(matrices.size, is_current.all()), is_current, np.zeros(matrices.size)
    )
