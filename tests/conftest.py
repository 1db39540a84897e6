import os
from pathlib import Path

import pytest
from hypothesis import settings
from support import standin
from support.needs import need
from threadpoolctl import threadpool_limits

import ekmor_gpu as ek
from ekmor_gpu._backends.cuda.device import current_device
from ekmor_gpu._linalg.native import native
from ekmor_gpu._reduction.routes import choice

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side, and their matrices are small."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("EKMOR_DATA", "")
    need(folder and Path(folder, "ibmpg").is_dir(), "EKMOR_DATA does not name the folder of real circuits")
    return Path(folder).resolve()


@pytest.fixture
def kernels():
    need(native, "the C++ kernels are not built")


@pytest.fixture
def device():
    """The stand-in for a GPU, in the place of CuPy, nvmath and cuSOLVER."""
    with standin.installed() as installed:
        yield installed


@pytest.fixture(params=["scipy", "cpu", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request):
    """The contract suite is every test that takes this."""
    if request.param == "gpu":
        try:
            current_device()
        except ek.EkmorError as error:
            pytest.skip(f"no GPU: {error}")
    elif request.param != "scipy":
        request.getfixturevalue("kernels" if request.param == "cpu" else "device")
    return request.param if request.param in ("scipy", "cpu") else "cuda"


@pytest.fixture
def force_route(monkeypatch):
    """Makes every part take these routes, so that a test of one needs no circuit large enough to be given it."""

    def force(*names):
        monkeypatch.setattr(choice, "routes_of_part", lambda *_: [choice.Route[name] for name in names])

    return force


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="circuit.sp"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def load(write):
    """A system from a netlist without its title line."""
    return lambda elements, *ports, **options: ek.load(write(f"* test\n{elements}\n"), *ports, **options)


@pytest.fixture
def grid(tmp_path):
    def make(nodes=900, **options):
        path = tmp_path / "grid.sp"
        ek.generate_grid(path, nodes, **options)
        return path

    return make
