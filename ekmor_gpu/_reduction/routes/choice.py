"""Every choice of a route, and the constants that it takes. docs/method.md has the same as a table."""

from enum import Enum, auto

from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._linalg.native import LANES
from ekmor_gpu._reduction.options import Options, Request
from ekmor_gpu._reduction.running.budget import Budget
from ekmor_gpu._system.matrices import DENSE_MODEL_SIZE
from ekmor_gpu._system.partition import Partition, Selection

# A few nets take no time by parts, which finds smaller models for them.
_FEWEST_NETS = 10
# A named method holds its whole basis in block mode, so above this it goes port by port unless told otherwise.
_BLOCK_INPUTS = 64
# From this order on, growing and truncating a dense model takes minutes.
_DEAR_ORDER = 1500
# A basis of a part this small costs next to nothing. With more ports than this, measuring its models does.
_SMALL_PART, _SMALL_PART_PORTS = 2500, 60
# Below this, the half of the digits that Loewner matrices keep are too few.
_TIGHT_TOL = 1e-6
# For each unknown, a basis costs as the square of the ports, and factoring a grid as its size to the power 2/3.
# This ratio of the two was measured on grids of 16,000 to 250,000 nodes.
_BREAK_EVEN = 1 / 400
# Each inductor is a further row of every Loewner sample. So many are allowed for each port, and so many in any case.
_INDUCTORS_PER_PORT, _FEW_INDUCTORS = 3, 500
# With fewer ports than this, a part that rings is better off with a basis, which can expand on the frequency axis.
_FEW_PORTS_TO_RING = 45


class Route(Enum):
    """The first three take a whole system. PARTS gives each of its parts to the others."""

    SPARSE = auto()
    NETS = auto()
    PARTS = auto()
    BOX = auto()
    DIRECT = auto()
    LOEWNER = auto()
    KRYLOV = auto()


def routes_of_system(request: Request, separate_nets: int, takes_any_cpu_solver: bool) -> list[Route]:
    """`separate_nets` counts its RC nets, if it is nothing else and all their pins are driven by voltages."""
    if request.sparse:
        return [Route.SPARSE]
    if separate_nets >= _FEWEST_NETS and request.asks_only_a_tolerance and takes_any_cpu_solver:
        return [Route.NETS, Route.PARTS]
    return [Route.PARTS]


def modes_of(request: Request, inputs: int) -> list[str]:
    """The modes in their order. The first that fits in memory is taken."""
    if request.mode != "auto":
        return [request.mode]
    if request.measure == "loaded" or request.vary:
        return ["block"]
    if request.method == "auto" and request.order_per_port is None:
        return ["block", "per-port"]
    return ["block" if inputs <= _BLOCK_INPUTS else "per-port"]


def routes_of_part(partition: Partition, part: Selection, budget: Budget, rings: bool = False) -> list[Route]:
    """`rings` says that factoring the part has shown resonances of a high Q."""
    options, size, ports = budget.options, partition.size_of(part), len(part.inputs)
    if options.vary:
        return [Route.BOX]
    if not partition.stores_energy(part):
        return [Route.DIRECT, Route.KRYLOV]
    if options.tol is None:
        return [Route.KRYLOV]
    is_left_to_us, is_small = options.adapts and options.joint, size <= DENSE_MODEL_SIZE
    is_within_the_limit = size <= options.steps * (ports if options.joint else 1)
    routes = [Route.LOEWNER] if is_left_to_us and _suits_loewner(partition, part, budget, rings) else []
    if routes and not budget.has_room_for_basis(part):
        return routes
    if is_left_to_us and is_within_the_limit and partition.fewest_states(part) > max(2 * size / 3, _DEAR_ORDER):
        return [*routes, Route.DIRECT]
    # A projection of a system that is not passive need not be stable, and a small one needs none.
    if is_left_to_us and is_small and options.compress and not partition.form.passive:
        return [Route.DIRECT, Route.KRYLOV]
    return [*routes, Route.KRYLOV, Route.DIRECT] if is_small and is_within_the_limit else [*routes, Route.KRYLOV]


def _suits_loewner(partition: Partition, part: Selection, budget: Budget, rings: bool) -> bool:
    size, ports = partition.size_of(part), len(part.inputs)
    is_small = size <= _SMALL_PART and (rings or ports <= _SMALL_PART_PORTS)
    if is_small or partition.matrices.is_dense or partition.matrices.D.nnz:
        return False
    if not partition.form.passive or len(part.outputs) != ports:
        return False
    has_room = budget.has_room_for_basis(part)
    if has_room and not _points_are_cheaper(ports, size, rings, budget.options, budget.backend):
        return False
    if (terminals := partition.terminals(part)) is None:
        return False
    has_few_inductors = terminals.inductance.shape[0] <= max(_INDUCTORS_PER_PORT * ports, _FEW_INDUCTORS)
    return not has_room or (terminals.port_signs.min() > 0 and has_few_inductors)


def _points_are_cheaper(ports: int, size: int, rings: bool, options: Options, backend: Backend | None) -> bool:
    """A basis takes few factors and many small steps, and Loewner matrices take many factors and few steps."""
    if (options.tol or 0) < _TIGHT_TOL or (rings and ports < _FEW_PORTS_TO_RING):
        return False
    costs = backend or CpuBackend
    if size < costs.fewest_busy_rows:
        return True
    # Up to here, the ports share the vector lanes and cost no more than one.
    return ports > LANES and ports**2 > _BREAK_EVEN * costs.factor_cost * size ** (2 / 3)
