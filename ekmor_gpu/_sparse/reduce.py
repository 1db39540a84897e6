"""From a grid to its sparse model: each net is fitted and grown, and then checked by exact solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import loaded_errors, loss_weights
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._progress import Progress
from ekmor_gpu._sparse.fitting import Fit, Samples
from ekmor_gpu._sparse.grid import Grid, grid_of
from ekmor_gpu._sparse.network import Network
from ekmor_gpu._sparse.topology import first_network, grown, pruned
from ekmor_gpu._system.matrices import Matrices, components
from ekmor_gpu._types import Array, Band

# A simulator still gains a hundredfold on a network of so many elements a port.
ELEMENTS_A_PORT = 30
# The network is fitted where some port's impedance has changed by the first since the last such frequency, and checked
# where it has changed by the second. Below that, a response has no room for an error between two samples.
_FITTED_CHANGE, _CHECKED_CHANGE = 0.3, 0.08
_HALVINGS = 3
# A round is so many steps of the fit, after which the network grows. Two that gain under this share end it.
_STEPS, _ROUNDS, _LEAST_GAIN = 8, 5, 0.05


@dataclass(frozen=True)
class FittedNet:
    block: Block
    elements: int
    error: float  # the column error
    all_loaded_error: float  # with the same current at every port
    loaded_error: float  # under the worst passive load
    solves: int
    seconds: float  # of the exact solves


def fit_nets(
    matrices: Matrices, find_poles: Callable[[], Array], band: Band, tol: float, progress: Progress
) -> list[FittedNet]:
    """A network for each net that has ports. `find_poles` gives the system's sharp ones."""
    of_unknowns, of_inputs = np.split(components(matrices), [matrices.size])
    nets = []
    for label in np.unique(of_inputs):
        inputs, net = np.flatnonzero(of_inputs == label), matrices.restricted(np.flatnonzero(of_unknowns == label))
        nets.append((grid_of(replace(net, B=net.B[:, inputs], L=net.L[inputs])), inputs))
    # A model holds about five states for each terminal, in dense matrices.
    states = sum((5 * len(grid.terminals)) ** 2 for grid, _ in nets)
    require_memory(32 * states, "the sparse model", "Choose fewer ports (--ports, --port-count)")
    poles = find_poles()

    def fitted(net: tuple[Grid, Array]) -> FittedNet:
        found = _fitted(*net, poles, band, tol, progress)
        progress(len(net[1]))
        return found

    return in_threads(fitted, sorted(nets, key=lambda net: -len(net[1])), core_count())


def _fitted(grid: Grid, inputs: Array, poles: Array, band: Band, tol: float, progress: Progress) -> FittedNet:
    start = perf_counter()
    hz, impedances = _sampled(grid, np.union1d(lattice(band, 0.5), resonances(poles, band)))
    seconds, every = perf_counter() - start, Samples((2j * np.pi * hz).tolist(), impedances)
    chosen = _spread(impedances, _FITTED_CHANGE)
    settled = hz[np.argmax(_changes(impedances[:1], impedances) > _CHECKED_CHANGE) - 1]
    network = best = first_network(grid, 2 * np.pi * settled / 10)
    least, history = np.inf, [np.inf, np.inf]
    for _ in range(_ROUNDS):
        network = _tuned(network, Samples([every.s[at] for at in chosen], impedances[chosen]), tol)
        errors = every.errors(network)
        if errors.max() < least:
            best, least = network, float(errors.max())
        progress.show_model(network.nodes, least)
        if least <= tol or least > (1 - _LEAST_GAIN) * history[-2]:
            break
        history.append(least)
        chosen = np.union1d(chosen, errors.max(axis=1).argmax())
        network = pruned(network)
        # The inductors and their ends are the circuit's own, so a net with few ports may have as many again.
        room = ELEMENTS_A_PORT * max(len(inputs), len(grid.terminals) - grid.ports) - network.elements
        misses = _misses(network, every, chosen)
        network = grown(network, misses, errors.max(axis=0), int(np.clip(room, 0, 3 * len(grid.terminals))))
    return _checked(best, grid, inputs, every, tol, seconds)


def _tuned(network: Network, samples: Samples, tol: float) -> Network:
    fit = Fit(network, samples)
    best, least = network, fit.errors.max()
    for step in range(_STEPS):
        if least < tol / 2 or not fit.step():
            break
        if fit.errors.max() < least:
            best, least = fit.network, fit.errors.max()
        if step:
            fit.emphasize_the_worst()
    return best


def _sampled(grid: Grid, hz: Array) -> tuple[Array, Array]:
    """Exact solves at these frequencies, and between them wherever the response changes."""
    impedances = grid.response(hz)
    for _ in range(_HALVINGS):
        between = np.sqrt(hz[1:] * hz[:-1])[_changes(impedances[1:], impedances[:-1]) > _CHECKED_CHANGE]
        order = np.argsort(np.r_[hz, between])
        hz, impedances = np.r_[hz, between][order], np.concatenate([impedances, grid.response(between)])[order]
    return hz, impedances


def _changes(first: Array, second: Array) -> Array:
    """The largest relative change of a port's own impedance."""
    return abs(np.log(first.diagonal(0, 1, 2) / second.diagonal(0, 1, 2))).max(axis=1)


def _spread(impedances: Array, change: float) -> Array:
    chosen = [0]
    for at in range(1, len(impedances)):
        if _changes(impedances[at : at + 1], impedances[chosen[-1:]])[0] > change or at == len(impedances) - 1:
            chosen.append(at)
    return np.array(chosen)


def _misses(network: Network, samples: Samples, chosen: Array) -> Array:
    """Each pair of ports' worst error, as a share of the smaller port. It is negative if they couple too little."""
    worst = np.zeros((network.ports, network.ports))
    for at in chosen:
        Z, exact, sizes = network.voltages(samples.s[at])[: network.ports], samples.impedances[at], samples.sizes[at]
        signed = np.sign(abs(Z) - abs(exact)) * abs(Z - exact) / np.minimum.outer(sizes, sizes)
        worst = np.where(abs(signed) > abs(worst), signed, worst)
    return worst


def _checked(network: Network, grid: Grid, inputs: Array, samples: Samples, tol: float, seconds: float) -> FittedNet:
    all_loaded = loaded = 0.0
    for s, exact in zip(samples.s, samples.impedances, strict=True):
        Z = network.voltages(s)[: network.ports]
        all_loaded = max(all_loaded, abs((Z - exact).sum(axis=1)).max() / abs(exact.sum(axis=1)).max())
        loaded = max(loaded, loaded_errors(Z[None], exact[None], loss_weights(exact[None], tol))[0])
    errors = float(samples.errors(network).max()), float(all_loaded), float(loaded)
    return FittedNet(network.block(grid.port_terminals, inputs), network.elements, *errors, len(samples.s), seconds)
