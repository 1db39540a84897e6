import gc

import pytest
from support import standin
from support.command import ekmor


@pytest.fixture
def tested(device):
    """A device that has passed its self-tests, whatever faults it is given afterwards."""
    assert all(test["passed"] for test in ekmor("doctor", "--json").json()["self_tests"])
    gc.collect()
    return device


@pytest.fixture
def untested(device):
    standin.forget_self_tests()
    yield device
    standin.forget_self_tests()


@pytest.fixture
def eager(monkeypatch):
    """Any job is large enough for `auto` to take a GPU."""
    for start in ("_WARM_START", "_COLD_START", "_FIRST_COMPILE"):
        monkeypatch.setattr(f"ekmor_gpu._backends.choice.{start}", 0.0)
    monkeypatch.setattr("ekmor_gpu._backends.choice.double_rate", lambda device: 1e15)
