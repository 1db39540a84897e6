"""How each part will be reduced: with a basis, from responses at its ports alone, or port by port."""

from dataclasses import dataclass, replace

from ekmor_gpu._backends.cpu import CpuBackend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._reduction.options import Options, Request
from ekmor_gpu._reduction.running.budget import Budget
from ekmor_gpu._system.partition import Partition, Selection
from ekmor_gpu._types import Array, Band

# Below this, the half of the digits that a model without a basis keeps are too few.
_TIGHT_TOL = 1e-6
_SMALL_PART = 2500


@dataclass(frozen=True)
class Plan:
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
    asked = request.options(len(ports[0]), band)
    selections = partition.selections(*ports, in_pieces=asked.method == "auto" and asked.joint)
    budget, with_basis, without = Budget(partition, asked, backend), list[Selection](), list[Selection]()
    for selection in selections:
        (without if _needs_no_basis(partition, selection, asked, budget, backend) else with_basis).append(selection)
    try:
        return Plan(asked, budget.fitted(with_basis, without), with_basis, without, budget)
    except EkmorError as error:
        if isinstance(error, DeviceMemoryError) or not (asked.method == request.mode == "auto"):
            raise
    note = "A model of all ports together does not fit in memory, so it was built port by port. It may not be passive."
    return replace(make_plan(partition, ports, replace(request, mode="per-port"), band, backend), notes=(note,))


def _needs_no_basis(
    partition: Partition, selection: Selection, options: Options, budget: Budget, backend: Backend | None
) -> bool:
    matrices, ports = partition.matrices, len(selection.inputs)
    if options.method != "auto" or not options.joint or partition.size_of(selection) <= _SMALL_PART:
        return False
    # Orthogonalizing costs as the square of the ports, and a point without a basis as one factorization.
    is_cheaper = ports**2 > 100 * (backend or CpuBackend).factor_cost and (options.tol or 0) >= _TIGHT_TOL
    has_room = budget.has_room_for_basis(selection)
    if (has_room and not is_cheaper) or not matrices.entries[0] or matrices.D.nnz or not partition.form.passive:
        return False
    terminals = partition.terminals(selection) if len(selection.outputs) == ports else None
    if terminals is None:
        return False
    return not has_room or (terminals.port_signs.min() > 0 and terminals.inductance.shape[0] <= 3 * ports)
