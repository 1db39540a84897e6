"""Which route each part of a system takes: a Krylov basis, or Loewner matrices of the responses at its ports."""

from dataclasses import dataclass, replace

from ekmor_gpu._backends.cpu import CpuBackend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._linalg.native import LANES
from ekmor_gpu._reduction.options import Options, Request
from ekmor_gpu._reduction.running.budget import Budget
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._types import Array, Band

# Below this, the half of the digits that a model without a basis keeps are too few.
_TIGHT_TOL = 1e-6
# A basis of a part this small costs next to nothing.
_SMALL_PART = 2500
# For each unknown, a basis costs as the square of the ports, and factoring a grid as its size to the power 2/3.
# This ratio of the two was measured on grids of 16,000 to 250,000 nodes.
_BREAK_EVEN = 1 / 200
# Each inductor is a further row of every sample. So many a port are allowed, and so many in any case.
_INDUCTORS_A_PORT, _FEW_INDUCTORS = 3, 500


@dataclass(frozen=True)
class Plan:
    """Which parts are reduced with a Krylov basis, and which from the responses at their ports alone."""

    asked: Options
    options: Options  # with as many steps as memory allows
    with_basis: list[Selection]
    without_basis: list[Selection]
    budget: Budget
    notes: tuple[str, ...] = ()


def make_plan(
    partition: Partition, ports: tuple[Array, Array], request: Request, band: Band, backend: Backend | None
) -> Plan:
    """A job that cannot fit in memory is refused."""
    asked = request.options(len(ports[0]), band, partition.form.passive)
    selections = partition.selections(*ports, in_pieces=asked.adapts and asked.joint)
    budget, with_basis, without = Budget(partition, asked, backend), list[Selection](), list[Selection]()
    for selection in selections:
        (without if _needs_no_basis(partition, selection, asked, budget, backend) else with_basis).append(selection)
    try:
        return Plan(asked, budget.fitted(with_basis, without), with_basis, without, budget)
    except EkmorError as error:
        is_left_to_us = asked.adapts and request.mode == "auto" and request.measure != "loaded"
        if isinstance(error, DeviceMemoryError) or not is_left_to_us:
            raise
    note = "A model of all ports together does not fit in memory, so it was built port by port. It may not be passive."
    return replace(make_plan(partition, ports, replace(request, mode="per-port"), band, backend), notes=(note,))


def _needs_no_basis(
    partition: Partition, selection: Selection, options: Options, budget: Budget, backend: Backend | None
) -> bool:
    matrices, ports, size = partition.matrices, len(selection.inputs), partition.size_of(selection)
    if not options.adapts or not options.joint or size <= _SMALL_PART:
        return False
    is_cheaper = _points_are_cheaper(ports, size, backend) and (options.tol or 0) >= _TIGHT_TOL
    has_room = budget.has_room_for_basis(selection)
    if (has_room and not is_cheaper) or not matrices.entries[0] or matrices.D.nnz or not partition.form.passive:
        return False
    terminals = partition.terminals(selection) if len(selection.outputs) == ports else None
    if terminals is None:
        return False
    most_inductors = max(_INDUCTORS_A_PORT * ports, _FEW_INDUCTORS)
    return not has_room or (terminals.port_signs.min() > 0 and terminals.inductance.shape[0] <= most_inductors)


def _points_are_cheaper(ports: int, size: int, backend: Backend | None) -> bool:
    """A basis takes few factors and many small steps, and Loewner matrices take many factors and few steps."""
    costs = backend or CpuBackend
    if size < costs.fewest_busy_rows:
        return True
    # Up to here, the ports share the vector lanes and cost no more than one.
    return ports > LANES and ports**2 > _BREAK_EVEN * costs.factor_cost * size ** (2 / 3)
