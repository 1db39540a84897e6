"""The default job on the stand-in device: it stays there, and pipelines can feed it."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import oracle
from support.needs import needed_module
from support.standin.arrays import ndarray

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

BAND = (1e5, 2e10)


@pytest.fixture
def no_host_factors(monkeypatch):
    def forbid():
        for name in ("lu.SparseLU", "packed.PackedLDL"):
            monkeypatch.setattr(f"ekmor_gpu._linalg.{name}.__init__", lambda *_: pytest.fail("the host factored"))

    return forbid


@pytest.mark.parametrize("solver", ["cudss", "cusolver"])
@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_holds_its_tolerance(tested, load, kind, drive, solver):
    system = load(*random_network(5, kind, 110), drive=drive)
    model = ek.reduce(system, tol=1e-3, band=BAND, backend="cuda", solver=solver)
    assert model.report.converged and model.report.passive
    assert oracle.error_of(model, system, np.geomspace(*BAND, 101)) < 1e-3


@pytest.mark.parametrize("inductive", [False, True])
def test_many_ports_without_a_basis(tested, grid, no_host_factors, inductive):
    system = ek.load(grid(2700, loads=100, inductive=inductive))
    hz = np.geomspace(2e6, 9e11, 9)
    exact = system.frequency_response(hz)
    no_host_factors()
    model = ek.reduce(system, backend="cuda")
    assert any("without a basis" in note for note in model.report.notes) and model.report.converged
    assert oracle.relative_error(model.frequency_response(hz), exact) < 1e-2


def test_one_analysis_for_each_pattern_and_data_type(tested, grid, no_host_factors):
    system = ek.load(grid(2700, loads=4))
    no_host_factors()
    tested.counts.clear(), tested.analysed.clear()
    ek.reduce(system, tol=1e-4, backend="cuda")
    assert tested.counts["factor"] > tested.counts["symbolic"] > len(tested.analysed) > 0
    assert set(tested.analysed.values()) == {1}


@pytest.mark.parametrize("ports", [16, pytest.param(400, marks=pytest.mark.slow)])
def test_a_grid_of_small_nets_takes_few_launches_and_waits(tested, data, ports):
    system = ek.load(data / "ibmpg/ibmpg1t.spice.xz", port_count=ports)
    tested.counts.clear()
    model, counts, hz = ek.reduce(system, backend="cuda"), tested.counts, np.geomspace(3e6, 7e11, 6)
    assert counts["operation"] < 5000 and counts["synchronisation"] < 300 and counts["factor"] < 100
    assert model.report.converged and ek.compare(system, model, hz=hz).loaded_error < 1e-2


def test_panels_are_solved_at_their_own_width(tested, grid):
    system = ek.load(grid(900, loads=8))
    tested.counts.clear()
    ek.reduce(system, "mm", order_per_port=4, backend="cuda")
    # At most a solve with the algebraic block for each step, and the probes and the DC point.
    assert 4 * 8 < tested.counts["column"] <= 2 * 4 * 8 + 8 + 4


def test_no_vector_of_the_circuits_size_comes_back(tested, grid):
    system = ek.load(grid(15000, loads=3))
    tested.counts.clear()
    ek.reduce(system, backend="cuda")
    assert 0 < tested.counts["bytes down"] < 8 * system.order


def test_reviews_of_many_ports_are_one_batch(tested, grid):
    downloads = []
    for ports in (3, 24):
        system = ek.load(grid(300, loads=ports))
        tested.counts.clear()
        assert ek.reduce(system, "rational", mode="per-port", backend="cuda").report.converged
        downloads.append(tested.counts["download"])
    assert downloads[1] < 1.25 * downloads[0]


def test_downloads_do_not_grow_with_the_order(tested, grid):
    system, downloads = ek.load(grid(300, loads=3)), []
    for order in (4, 16):
        tested.counts.clear()
        ek.reduce(system, order_per_port=order, backend="cuda")
        downloads.append(tested.counts["download"])
    assert 0 < downloads[1] <= downloads[0]


class Foreign:
    """An array of another library that speaks DLPack."""

    def __init__(self, array):
        self._array = array

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        return self._array if isinstance(self._array, ndarray) else self._array.__dlpack__(**options)


@pytest.mark.parametrize("where", ["host", "device"])
def test_dlpack_arrays_make_a_system(device, load, where):
    import cupy

    system, move = load(*random_network(1, "rlc")), cupy.asarray if where == "device" else np.asarray
    found = ek.DescriptorSystem(*(Foreign(move(matrix)) for matrix in oracle.dense(system)))
    assert all(map(np.array_equal, oracle.dense(found), oracle.dense(system)))


def test_arrays_of_numba_and_jax_are_taken_and_those_of_another_gpu_refused(device, load):
    import cupy

    model, hz = ek.reduce(load(*random_network(1, "rc")), backend="cpu"), np.array([1e8, 1e9])
    of_numba = SimpleNamespace(__cuda_array_interface__={"array": cupy.asarray(hz)})
    of_jax = Foreign(cupy.asarray(hz))
    of_jax.__array_namespace__ = lambda: SimpleNamespace(from_dlpack=Foreign)
    expected = oracle.response(oracle.dense(model), hz)
    assert oracle.relative_error(model.frequency_response(of_numba).get(), expected) < 1e-9
    assert oracle.relative_error(model.frequency_response(of_jax).__dlpack__().get(), expected) < 1e-9
    with cupy.cuda.Device(1), pytest.raises(ek.EkmorError, match="on GPU 0, but GPU 1 is current"):
        model.frequency_response(of_jax)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch_tensors_make_a_system_and_drive_a_model(load):
    torch = needed_module("torch")
    system = load(*random_network(1, "rlc"))
    E, A, B, L, _ = map(torch.from_numpy, oracle.dense(system))
    with pytest.warns(ek.EkmorWarning, match="no gradient passes"):
        found = ek.DescriptorSystem(E.to_sparse_csr(), A.to_sparse_coo(), B.requires_grad_(), L.to(torch.bfloat16))
    assert all(map(np.array_equal, oracle.dense(found), oracle.dense(system)))
    model, t = ek.reduce(found), torch.linspace(0, 1e-9, 5, dtype=torch.float64)
    assert np.allclose(
        model.simulate(t, torch.ones(5, 3)), model.frequency_response(torch.zeros(1))[0].real.sum(axis=1)
    )


@pytest.mark.parametrize("mode", ["block", "per-port"])
@pytest.mark.parametrize(
    ("kind", "drive", "order"), [("rc", "current", 40), ("rlc", "voltage", 5), ("rc", "voltage", 40)]
)
def test_a_model_runs_where_its_arguments_are(device, load, kind, drive, order, mode):
    import cupy

    model = ek.reduce(load(*random_network(2, kind, 150), drive=drive), order_per_port=order, mode=mode, backend="cpu")
    hz, t = np.geomspace(1e6, 1e11, 20), np.cumsum(np.random.default_rng(0).uniform(1e-12, 3e-11, 37))
    u = np.random.default_rng(1).normal(size=(4, 37, 3))
    response, outputs = model.frequency_response(cupy.asarray(hz)), model.simulate(t, Foreign(cupy.asarray(u)))
    assert oracle.relative_error(response.get(), oracle.response(oracle.dense(model), hz)) < 1e-8
    one_by_one = np.array([model.simulate(t, stimulus) for stimulus in u])
    for found in (outputs.get(), model.simulate(t, u)):
        assert abs(found - one_by_one).max() < 1e-10 * abs(one_by_one).max()


def test_a_defective_model_simulates_a_batch_on_the_device(device):
    import cupy

    chain = ek.DescriptorSystem(None, sp.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(3, 3)), [1, 0, 0], [0, 0, 1])
    model, t = ek.reduce(chain, order_per_port=3, band=(1e-3, 1)), np.linspace(0, 5, 11)
    ramps = np.array([1.0, -2.0])[:, None, None] * t[:, None]
    expected = t - 3 + np.exp(-t) * (3 + 2 * t + t * t / 2)
    assert np.allclose(model.simulate(cupy.asarray(t), cupy.asarray(ramps)).get()[:, :, 0], [expected, -2 * expected])
