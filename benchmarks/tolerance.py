"""Models that say `converged`, against exact solves at 200 random frequencies and at the original's poles.

Each is judged by the measure that its report names: the column error, and with it the error under any load.

Name groups to run only those: cost, random, lines, matrices, ibm.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network, rlc_line
from benchmarks.common import data_folder, ibm_grid, judge, show_machine, timed
from ekmor_gpu._model.errors import ROUNDING, STATED_Q
from ekmor_gpu._reduction.driver import sharp_poles

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
SETTINGS = (("auto", "auto"), ("eks", "block"), ("rational", "per-port"), ("rational", "block"), ("eks", "per-port"))
DENSE_ORDER, REFINEMENTS = 1500, 3
MATRICES = {
    "MNA_1": (1e3, 1e10),
    "MNA_4": (1e3, 1e9),
    "rail_5177": (1e-6, 1),
    "CDplayer": (0.1, 1e5),
    "building": (0.1, 100),
}

Case = tuple[str, ek.DescriptorSystem, tuple[float, float]]


def from_text(elements: str, ports: list[str], drive: str = "current") -> ek.DescriptorSystem:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "net.sp").write_text(f"* generated\n{elements}")
        return ek.load(Path(folder, "net.sp"), ports, drive=drive)


def cases(group: str) -> Iterator[Case]:
    if group == "random":
        for seed in range(20):
            kind, nodes, drive = KINDS[seed % 5], 40 if seed < 10 else 450, ("current", "voltage")[seed % 2]
            yield f"{kind} {nodes}, {drive}", from_text(*random_network(seed, kind, nodes), drive), (1e3, 3e10)
    elif group == "lines":
        for sections, ohms in ((30, 0.02), (200, 0.02), (200, 0.002)):
            yield f"line {sections} x {ohms}", from_text(*rlc_line(sections, ohms)), (1e7, 3e9)
    elif group == "matrices":
        yield from ((name, ek.load(data_folder() / f"matrices/{name}.mat"), band) for name, band in MATRICES.items())
    elif group == "ibm":
        yield from ((name, ibm_grid(name, 8), (1.0, 1e12)) for name in ("ibmpg1", "ibmpg1t", "ibmpg2", "ibmpg2t"))


def resonances(system: ek.DescriptorSystem, band: tuple[float, float]) -> np.ndarray:
    """In Hz. For a small system they come from the QZ algorithm, which the reduction does not use."""
    if system.order > DENSE_ORDER:
        poles = sharp_poles(system, band)
    else:
        rate = abs(system.A).max() / abs(system.E).max()
        poles = la.eigvals(system.A.toarray(), rate * system.E.toarray())
        poles = rate * poles[np.isfinite(poles)]
    poles = poles[poles.imag > abs(poles.real)]
    # A lossless pole has no top.
    hz = (poles.imag + np.where(abs(poles.real) < 1e-9 * poles.imag, 1e-6 * poles.imag, 0)) / (2 * np.pi)
    return hz[(hz > band[0]) & (hz < band[1])]


def without_rounding_leaks(matrix: sp.csr_array) -> sp.csr_array:
    """In extended precision, where a node's elements sum to zero exactly if the file has that to its last digit.

    Otherwise the digit would be a leak to ground, which changes MNA_4's losses by 5e-6.
    """
    exact = matrix.astype(np.longdouble)
    sums = (exact + exact.T) @ np.full(exact.shape[0], np.longdouble(0.5))
    return exact - sp.diags_array(sums * (abs(sums) < 4 * np.finfo(float).eps * abs(exact.diagonal())))


def refined_response(system: ek.DescriptorSystem, hz: np.ndarray) -> np.ndarray:
    """With residuals in extended precision. A plain solve of MNA_4 has its losses wrong by 4e-5."""
    E, A, B, found = without_rounding_leaks(system.E), without_rounding_leaks(system.A), system.B.toarray(), []
    for s in (2j * np.pi * hz).tolist():
        factor, x = splu((s * system.E - system.A).tocsc()), np.zeros(B.shape, np.clongdouble)
        for _ in range(REFINEMENTS):
            x += factor.solve((B - s * (E @ x) + A @ x).astype(complex))
        found.append((system.L @ x).astype(complex) + system.D.toarray())
    return np.array(found)


def loaded_error(found: np.ndarray, exact: np.ndarray, tol: float) -> float:
    """The error weighed by the losses, for a Q of up to 1,000. Losses that a solve's rounding hides do not count."""
    sizes = np.sqrt(abs(exact.diagonal(0, 1, 2)))
    found, exact = (H / sizes[:, :, None] / sizes[:, None] for H in (found, exact))
    adjoint = exact.conj().swapaxes(1, 2)
    values, vectors = np.linalg.eigh((exact - adjoint) / 2j)
    reactance = vectors * abs(values)[:, None] @ vectors.conj().swapaxes(1, 2)
    losses, vectors = np.linalg.eigh((exact + adjoint) / 2 + reactance / STATED_Q)
    weights = vectors / np.sqrt(np.maximum(losses, 0) + ROUNDING / tol)[:, None]
    return np.linalg.norm(weights.conj().swapaxes(1, 2) @ (found - exact) @ weights, 2, axis=(1, 2)).max()


def errors_over_tolerance(name: str, system: ek.DescriptorSystem, band: tuple[float, float]) -> list[float]:
    """NaN for a model that admits to not having converged."""
    # Three quarters of the samples go to the top five decades, where the poles are.
    lows = np.repeat([band[0], max(band[0], band[1] / 1e5)], [50, 150])
    hz = np.exp(np.random.default_rng(1).uniform(np.log(lows), np.log(band[1])))
    hz = np.r_[hz, resonances(system, band)]
    exact, ratios = refined_response(system, hz) if name.startswith("MNA") else system.frequency_response(hz), []
    with ek.prepare(system, backend="cpu") as prepared:
        sparing = 1 + (system.order > 100_000)
        for tol in TOLERANCES[::sparing]:
            for method, mode in SETTINGS[:3] if sparing > 1 else SETTINGS:
                model = prepared.reduce(method, tol=tol, band=band, mode=mode)
                found = model.frequency_response(hz)
                error = (abs(found - exact).max(axis=1) / abs(exact).max(axis=1)).max()
                if model.report.measure == "loaded":
                    error = max(error, loaded_error(found, exact, tol))
                if "the system itself" in model.report.error_method and error > tol:
                    print(f"{name}, {tol:g}: two solves of the system itself differ by {error / tol:.1f} tolerances")
                    continue
                ratios.append(error / tol if model.report.converged else np.nan)
    print(f"{name}: {np.isfinite(ratios).sum()} of {len(ratios)} converged, worst {np.nanmax(ratios):.2f}", flush=True)
    return ratios


def cost_of_control() -> None:
    system = ibm_grid("ibmpg1")
    pairs = []
    for _ in range(5):
        seconds, model = timed(lambda: ek.reduce(system, "rational", tol=1e-3, backend="cpu"))
        average = model.order / len(system.input_names)
        fixed = ek.reduce(system, "rational", order_per_port=round(average), backend="cpu")
        pairs.append((seconds, fixed.report.times["total"]))
    controlled, plain = np.median(pairs, axis=0)
    judge("ibmpg1, 500 ports, rational, 1e-3: states a port", average, at_most=14)
    judge(f"time with control ({controlled:.1f} s) over time without", controlled / plain, at_most=3)


if __name__ == "__main__":
    show_machine()
    groups = sys.argv[1:] or ["cost", "random", "lines", "matrices", "ibm"]
    if "cost" in groups:
        cost_of_control()
    if found := [ratio for group in groups for case in cases(group) for ratio in errors_over_tolerance(*case)]:
        converged = f"{np.isfinite(found).sum()} converged of {len(found)}"
        judge(f"worst error over tolerance, {converged}", np.nanmax(found), at_most=1.2)
        judge("percent of them beyond it", 100 * np.greater(found, 1).sum() / np.isfinite(found).sum(), at_most=1)
