"""scikit-rf, pyMOR, python-control and SciPy read what we write."""

import control
import numpy as np
import pytest
import scipy.signal
import skrf
from pymor.models.iosys import LTIModel
from support import oracle

import ekmor_gpu as ek
from benchmarks.circuits import random_network

HZ = np.geomspace(1e7, 1e11, 5)


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("suffix", ["s{}p", "y{}p", "z{}p", "ts"])
@pytest.mark.parametrize("ports", [1, 2, 3, 6])
def test_touchstone(tmp_path, load, ports, suffix, drive):
    elements, names = random_network(1, "rlc", 12, ports)
    # The controlled source makes the matrix unsymmetric, so that a transposed file would show.
    model = ek.reduce(load(elements + f"G1 {names[0]} 0 {names[-1]} 0 1m", names, drive=drive))
    (path,) = ek.export(model, tmp_path / f"rom.{suffix.format(ports)}", hz=HZ, z0=75)
    network = skrf.Network(str(path))
    assert np.allclose(network.f, HZ) and network.port_names == names
    assert oracle.relative_error(network.z if drive == "current" else network.y, model.frequency_response(HZ)) < 1e-8


def test_a_wrong_port_count_or_suffix_is_refused(tmp_path, load):
    model = ek.reduce(load("R1 a 0 1", ["a"]))
    for name, message in (("rom.s2p", r"\.s1p"), ("rom.doc", "does not name a format")):
        with pytest.raises(ek.EkmorError, match=message):
            ek.export(model, tmp_path / name)


@pytest.mark.parametrize("mode", ["block", "per-port"])
def test_matrices_and_conversions(tmp_path, load, mode):
    model = ek.reduce(load(*random_network(4, "singular", 30)), order_per_port=4, mode=mode)
    expected, s = model.frequency_response(HZ), 2j * np.pi * HZ
    ek.export(model, tmp_path / "rom.mat"), ek.export(model, tmp_path / "set.mtx")
    read = LTIModel.from_mat_file(str(tmp_path / "rom.mat")), LTIModel.from_abcde_files(str(tmp_path / "set"))
    responses = [np.array([each.transfer_function.eval_tf(at) for at in s]) for each in (*read, ek.to_pymor(model))]
    state_space = ek.to_scipy(model)
    responses.append(
        oracle.response((np.eye(len(state_space.A)), *(getattr(state_space, name) for name in "ABCD")), HZ)
    )
    responses.append(ek.to_control(model)(s).transpose(2, 0, 1))
    systems = ek.from_pymor(read[0]), ek.from_control(ek.to_control(model)), ek.from_scipy(state_space)
    responses += [
        each.frequency_response(HZ) for each in (*systems, ek.load(tmp_path / "rom.mat"), ek.load(tmp_path / "set.mtx"))
    ]
    assert max(oracle.relative_error(found, expected) for found in responses) < 1e-8


def test_transfer_functions_come_in_and_what_does_not_fit_is_refused(load):
    for system in (ek.from_scipy(scipy.signal.lti([2], [1, 3])), ek.from_control(control.tf([2], [1, 3]))):
        assert system.frequency_response([1]) == pytest.approx(2 / (2j * np.pi + 3))
    with pytest.raises(ek.EkmorError, match="continuous-time"):
        ek.from_control(control.tf([2], [1, 3], dt=1))
    with pytest.raises(ek.EkmorError, match="grows with frequency"):
        ek.to_scipy(ek.reduce(load("C1 a 0 1p\nR1 a 0 1k", ["a"], drive="voltage")))
