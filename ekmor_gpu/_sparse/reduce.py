"""From a grid to its sparse model: each net is fitted and grown, and then checked by exact solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._linalg.native import core_count, native
from ekmor_gpu._linalg.parallel import free_cores, in_threads, single_threaded_blas
from ekmor_gpu._model.errors import loaded_errors, loss_weights
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._progress import Progress
from ekmor_gpu._sparse.fitting import Fit
from ekmor_gpu._sparse.grid import Grid, grid_of
from ekmor_gpu._sparse.network import Network
from ekmor_gpu._sparse.samples import CHECKED_CHANGE, Samples, changes, sampled
from ekmor_gpu._sparse.topology import first_network, grown, pruned
from ekmor_gpu._system.matrices import Matrices, components
from ekmor_gpu._types import Array, Band

# A simulator still gains a hundredfold on a network of so many elements a port.
ELEMENTS_A_PORT = 30
# The network is fitted where some port's impedance has changed by this since the last such frequency.
_FITTED_CHANGE = 0.1
# At most so many of those are fitted at first. Each round adds up to so many that miss more than any that is fitted.
_FIRST_FREQUENCIES, _ADDED_FREQUENCIES = 12, 3
# A round is so many steps of the fit, after which the network grows. Two that gain under this share end it.
_STEPS, _ROUNDS, _LEAST_GAIN = 6, 6, 0.05


@dataclass(frozen=True)
class FittedNet:
    network: Network
    port_nodes: Array  # the network's node for each input
    inputs: Array
    error: float  # the column error, at the ports and from rail to rail
    all_loaded_error: float  # with the same current at every port
    loaded_error: float  # under the worst passive load
    worst_hz: float
    holds_to_hz: float  # the last sample up to which the column error is within the tolerance, or zero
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
        return _fitted(*net, poles, band, tol, progress)

    with single_threaded_blas():
        return in_threads(fitted, sorted(nets, key=lambda net: -len(net[1])), core_count())


def _fitted(grid: Grid, inputs: Array, poles: Array, band: Band, tol: float, progress: Progress) -> FittedNet:
    start = perf_counter()
    every = sampled(grid, np.union1d(lattice(band, 0.5), resonances(poles, band)))
    if native:
        # The room of the grid's own factors serves the voltages from here on.
        native.free_spare_values()
    seconds, own = perf_counter() - start, every.own
    chosen = _spread(own, _FITTED_CHANGE)
    chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, _FIRST_FREQUENCIES).round().astype(int))]
    settled = every.s[np.argmax(changes(own[:1], own) > CHECKED_CHANGE) - 1].imag
    network = best = first_network(grid, settled / 10)
    least, history = np.inf, [np.inf, np.inf]
    shares = np.diff(np.linspace(0, len(inputs), _ROUNDS + 1).astype(int)).tolist()
    while shares:
        network = _tuned(Fit(network, every.only(chosen)), tol)
        errors = every.errors_of(network)
        if errors.max() < least:
            best, least = network, float(errors.max())
        progress.show_model(network.nodes, least)
        progress(shares.pop())
        worst = errors.max(axis=1)
        missed = np.argsort(-worst)[:_ADDED_FREQUENCIES]
        missed = missed[worst[missed] > worst[chosen].max()]
        if not shares or least <= tol or (least > (1 - _LEAST_GAIN) * history[-2] and not len(missed)):
            break
        history.append(least)
        chosen = np.union1d(chosen, missed)
        network = pruned(network)
        # The inductors and their ends are the circuit's own, so a net with few ports may have as many again.
        room = ELEMENTS_A_PORT * max(len(inputs), len(grid.terminals) - grid.ports) - network.elements
        misses = _misses(network, every, chosen)
        network = grown(network, misses, every.by_port(errors), int(np.clip(room, 0, 3 * len(grid.terminals))))
    progress(sum(shares))
    return _checked(best, grid, inputs, every, tol, seconds)


def _tuned(fit: Fit, tol: float) -> Network:
    best, least = fit.network, fit.errors.max()
    for step in range(_STEPS):
        if least < tol / 2 or not fit.step():
            break
        if fit.errors.max() < least:
            best, least = fit.network, fit.errors.max()
        if step:
            fit.emphasize_the_worst()
    return best


def _spread(own: Array, change: float) -> Array:
    chosen = [0]
    for at in range(1, len(own)):
        if changes(own[at : at + 1], own[chosen[-1:]])[0] > change or at == len(own) - 1:
            chosen.append(at)
    return np.array(chosen)


def _misses(network: Network, samples: Samples, chosen: Array) -> Array:
    """Each pair of ports' worst error, as a share of the smaller port. It is negative if they couple too little."""
    worst = np.zeros((network.ports, network.ports))
    for at in chosen:
        Z, exact = network.impedances(samples.s[at]), samples.impedances[at].whole()
        sizes = samples.sizes[at, : network.ports]
        signed = np.sign(abs(Z) - abs(exact)) * abs(Z - exact) / np.minimum.outer(sizes, sizes)
        worst = np.where(abs(signed) > abs(worst), signed, worst)
    return worst


def _checked(network: Network, grid: Grid, inputs: Array, samples: Samples, tol: float, seconds: float) -> FittedNet:
    def errors_at(at: int) -> tuple[float, float, float]:
        Z, exact = network.impedances(samples.s[at]), samples.impedances[at].whole()
        difference = Z - exact
        all_loaded = abs(difference.sum(axis=1)).max() / abs(exact.sum(axis=1)).max()
        loaded = loaded_errors(Z[None], exact[None], loss_weights(exact[None], tol))[0]
        return samples.errors(at, difference).max(), all_loaded, loaded

    errors, hz = np.array(in_threads(errors_at, range(len(samples.s)), free_cores())), np.imag(samples.s) / (2 * np.pi)
    error, all_loaded, loaded = errors.max(axis=0).tolist()
    holds_to_hz = float(hz[np.maximum.accumulate(errors[:, 0]) <= tol].max(initial=0))
    worst_hz = float(hz[errors[:, 0].argmax()])
    ports = grid.port_terminals, inputs
    return FittedNet(network, *ports, error, all_loaded, loaded, worst_hz, holds_to_hz, len(hz), seconds)
