"""The benchmarks reach into private modules, so a move can break them unseen."""

import importlib

import numpy as np
import pytest
from support.command import ROOT

from benchmarks.transient import step_full_model


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")))
def test_imports_and_says_what_it_measures(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_stepping_follows_an_rc_ramp(tmp_path):
    path = tmp_path / "rc.sp"
    path.write_text("* rc\nR1 a 0 1k\nC1 a 0 1n\nI1 0 a PWL(0 0 5u 5m)\n.tran 10n 5u\n.print tran v(a)\n.end\n")
    time_constants = np.linspace(0, 5, 501)
    assert np.allclose(step_full_model(path)[:, 0], time_constants - 1 + np.exp(-time_constants), atol=1e-4)
