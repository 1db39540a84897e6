"""ibmpg2, 500 ports, MM, 4 states a port, factoring included: beside pyMOR and the machine's limits."""

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.krylov import arnoldi
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.basic import LTIPGReductor

import ekmor_gpu as ek
from benchmarks.common import ibm_grid, judge, show_machine, timed
from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._linalg.lu import SparseLU
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.parallel import in_threads

HZ = np.array([1e9, 1e10, 1e11])


def with_pymor(system: ek.DescriptorSystem) -> list[LTIModel]:
    """One LU serves all ports: pyMOR keeps it with the operator."""
    A, B, C, E = (sp.csc_matrix(matrix) for matrix in (system.A, system.B, system.L, system.E))
    full, models = LTIModel.from_matrices(A, B, C, None, E), []
    for port in range(B.shape[1]):
        V = arnoldi(full.E, full.A, full.A.source.from_numpy(B[:, port].toarray()), 4)
        models.append(LTIPGReductor(full, V, V).reduce())
    return models


def pymor_response(models: list[LTIModel]) -> np.ndarray:
    columns = []
    for port, model in enumerate(models):
        A, B, C, _, E = model.to_abcde_matrices()
        columns.append([C @ np.linalg.solve(2j * np.pi * hz * E - A, B[:, port]) for hz in HZ])
    return np.transpose(columns, (1, 2, 0))


def against_the_machine(system: ek.DescriptorSystem) -> None:
    square, arrays = np.ones((3000, 3000)), [np.ones(2**25) for _ in range(core_count())]
    flops = 2 * 3000**3 / timed(lambda: square @ square, 3)[0]
    streamed = timed(lambda: in_threads(lambda array: np.multiply(array, 1.0, out=array), arrays, len(arrays)), 5)[0]
    bandwidth = 2 * sum(array.nbytes for array in arrays) / streamed
    matrix, backend = -ek.prepare(system, backend="cpu")._driver.factored().layout(0).matrices.A, CpuBackend()
    factor, entries = backend.shifts(0 * matrix, -matrix).factor(0.0), SparseLU(matrix).factors.L.nnz
    panels = [backend.copy(np.ones((matrix.shape[0], 16))) for _ in arrays]
    seconds = timed(lambda: in_threads(factor.solve, panels, len(panels)), 9)[0] / len(panels)
    rate, traffic = 4 * entries * 16 / seconds, (2 * 8 * entries + 4 * panels[0].nbytes) / seconds
    print(f"DGEMM {flops / 1e9:.0f} GFlop/s, memory {bandwidth / 1e9:.0f} GB/s, on all cores")
    print(f"triangular solves: {rate / flops:.0%} of that DGEMM rate, {traffic / bandwidth:.0%} of that bandwidth")


def main() -> None:
    show_machine()
    set_log_levels({"pymor": "WARN"})
    system = ibm_grid("ibmpg2")
    exact, seconds = system.frequency_response(HZ), {}
    for name, repeats in (("cpu", 5), ("scipy", 1)):
        seconds[name], model = timed(lambda name=name: ek.reduce(system, "mm", order_per_port=4, backend=name), repeats)
        phases = ", ".join(f"{phase} {spent:.2f}" for phase, spent in model.report.times.items())
        print(f"{name}: {seconds[name]:.2f} s, error {abs(model.frequency_response(HZ) - exact).max():.6e} ({phases})")
    seconds["pyMOR"], models = timed(lambda: with_pymor(system))
    print(f"pyMOR: {seconds['pyMOR']:.1f} s, error {abs(pymor_response(models) - exact).max():.6e}")
    judge("pyMOR over cpu", seconds["pyMOR"] / seconds["cpu"], at_least=100)
    checked, model = timed(lambda: ek.reduce(system, backend="cpu"), 3)
    print(f"the default call: {checked:.2f} s, error {abs(model.frequency_response(HZ) - exact).max():.6e}")
    against_the_machine(system)


if __name__ == "__main__":
    main()
