"""Circuits in which every inductor couples to every other, against NumPy's dense solves."""

import re

import numpy as np
import pytest

import ekmor_gpu as ek
from benchmarks.dense_coupling import errors_against_dense_solves, solved_densely
from benchmarks.peec import netlist_lines, write_peec

BAND = (1e6, 4e10)


def test_a_transformer_on_each_back_end(tmp_path, backend):
    system = ek.load(write_peec(tmp_path / "coils.sp", "transformer", 240))
    model = ek.reduce(system, band=BAND, backend=backend)
    assert model.report.converged and model.report.passive and ("dense" in model.report.solver) == (backend != "scipy")
    of_s, of_q = errors_against_dense_solves(system, model, np.geomspace(*BAND, 15))
    assert of_s < 0.005 and of_q < 0.02


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("lossless", ["none", "some", "all"])
def test_exact_solves_with_and_without_losses(write, drive, lossless):
    chosen = {"none": "none", "some": r"\d*0", "all": r"\d+"}[lossless]
    text = re.sub(rf"(?m)^(R{chosen} \S+ f\d+) .*", r"\1 0", "\n".join(netlist_lines("pins", 160)))
    system, hz = ek.load(write(text), drive=drive), np.array([1e6, 1e7, 1e9, 3e10])
    expected = solved_densely(system, hz)
    assert (abs(system.frequency_response(hz) - expected) <= 1e-6 * abs(expected).max(axis=1, keepdims=True)).all()


def test_couplings_that_would_make_energy_are_refused(write):
    text = re.sub(r"(?m)^(K7_3 L7 L3) .*", r"\1 -0.9", "\n".join(netlist_lines("pins", 160)))
    with pytest.raises(ek.EkmorError, match="not positive definite"):
        ek.load(write(text))


def test_a_coupling_of_an_unknown_inductor_names_its_line(load):
    with pytest.raises(ek.EkmorError, match="line 4: L3 is not an inductor"):
        load("L1 a 0 1n\nL2 b 0 1n\nK1 L1 L3 0.5", ["a"])
