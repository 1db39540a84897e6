import errno
import json
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.command import ROOT
from support.oracle import HZ

import ekmor_gpu as ek
from benchmarks.circuits import random_network


@pytest.mark.parametrize("mode", ["block", "per-port"])
def test_a_saved_model_comes_back_whole(tmp_path, mode):
    model = ek.reduce(ek.load(ROOT / "examples/grid.sp"), mode=mode)
    model.save(tmp_path / "rom.npz")
    loaded = ek.load_model(tmp_path / "rom.npz")
    assert (loaded.report, loaded.input_names, loaded.drives) == (model.report, ("cpu", "gpu", "io"), ("current",) * 3)
    assert (loaded.dc_outputs == model.dc_outputs).all()
    assert oracle.error_of(loaded, model) < 1e-13
    assert oracle.relative_error(oracle.response(oracle.dense(loaded), HZ), model.frequency_response(HZ)) < 1e-9


def test_the_sample_of_format_1_opens():
    """It holds a per-port model of: R1 a b 10, R2 b 0 100, C1 b 0 1p, I1 0 a 1m."""
    model = ek.load_model(Path(__file__).with_name("format_1.npz"))
    shunt = 1 / (0.01 + 2j * np.pi * HZ * 1e-12)
    assert np.allclose(model.frequency_response(HZ), shunt[:, None, None] + np.diag([10, 0]), rtol=1e-10)
    assert model.input_names == ("a", "b") and np.allclose(model.dc_outputs, [0.11, 0.1])
    assert (model.report.mode, model.report.tol, model.report.converged) == ("per-port", 1e-6, True)


def test_a_per_port_model_is_stored_compactly(load, tmp_path):
    model = ek.reduce(load(*random_network(0, "rc", 200, 100)), order_per_port=4)
    model.save(tmp_path / "rom.npz")
    assert (tmp_path / "rom.npz").stat().st_size < 8 * 400 * 400 / 2


def test_names_stay_text(tmp_path):
    names = ["=1+1", 'a"b\n', "\0µ\udc80"]
    ek.reduce(ek.DescriptorSystem(np.eye(3), -np.eye(3), np.eye(3), input_names=names)).save(tmp_path / "rom.npz")
    assert ek.load_model(tmp_path / "rom.npz").input_names == tuple(names)


def test_a_full_disk_leaves_the_old_file(load, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    model, path = ek.reduce(load("R1 a 0 1", ["a"])), tmp_path / "out/rom.npz"
    path.parent.mkdir()
    path.write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ek.EkmorError, match="No space left"):
        model.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"


def test_later_versions_pickles_and_wrong_ports_are_refused(tmp_path):
    arrays = dict(np.load(Path(__file__).with_name("format_1.npz")))
    header = json.loads(arrays["header"].tobytes()) | {"input_names": ["a"]}
    changes = [
        ({"ekmor_format": 99}, "Upgrade"),
        ({"values": np.array([print])}, "damaged"),
        ({"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}, "damaged"),
    ]
    for change, message in changes:
        np.savez(tmp_path / "rom.npz", **arrays | change)
        with pytest.raises(ek.EkmorError, match=message):
            ek.load_model(tmp_path / "rom.npz")
