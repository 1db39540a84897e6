import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import oracle
from support.command import ENVIRONMENT, ekmor

import ekmor_gpu as ek
from ekmor_gpu._reduction.routes import krylov, loewner

# The command, but the panels from port 48 on never finish.
STALLING = """
import signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background inherits it ignored
from ekmor_gpu._cli.main import main
from ekmor_gpu._reduction.routes import krylov
real = krylov.krylov_models
krylov.krylov_models = lambda system, **task: real(system, **task) if task["inputs"][0] < 48 else time.sleep(120)
main()
"""


@pytest.fixture
def reduced_ports(monkeypatch):
    ports, real = [], krylov.krylov_models
    monkeypatch.setattr(
        krylov, "krylov_models", lambda system, **task: ports.extend(task["inputs"].tolist()) or real(system, **task)
    )
    return ports


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_without_redoing_panels(grid, tmp_path, reduced_ports, stop):
    path, output, folder = grid(2500, loads=96), tmp_path / "rom.npz", tmp_path / "kept"
    arguments = ["reduce", path, "-o", output, "--order-per-port", "4", "--checkpoint", folder]
    output.write_text("old")
    with subprocess.Popen(
        [sys.executable, "-c", STALLING, *arguments], env=ENVIRONMENT, stderr=subprocess.PIPE
    ) as process:
        while len(list(folder.glob("task-reduce-*.npz"))) < 3 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate(timeout=60)[1] and process.returncode
    assert output.read_text() == "old" and "3 panels came from the checkpoint" in ekmor(*arguments).out
    assert sorted(reduced_ports) == list(range(48, 96))
    assert oracle.error_of(ek.load_model(output), ek.reduce(ek.load(path), order_per_port=4)) < 1e-12


def test_half_written_panels_are_redone(grid, tmp_path, reduced_ports):
    system, options = (
        ek.load(grid(loads=32)),
        {"method": "rational", "mode": "per-port", "checkpoint": tmp_path / "kept"},
    )
    first = ek.reduce(system, **options)
    damaged = max((tmp_path / "kept").glob("task-grow-*"), key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:5000])
    reduced_ports.clear()
    second = ek.reduce(system, **options)
    assert len(reduced_ports) == 16 and second.report.error == pytest.approx(first.report.error)
    assert oracle.error_of(second, first) < 1e-12


def test_another_system_or_other_options_are_refused(load, tmp_path):
    ek.reduce(load("R1 a 0 1\nC1 a 0 1p", ["a"]), checkpoint=tmp_path / "kept")
    with pytest.raises(ek.EkmorError, match="another system"):
        ek.reduce(load("R1 a 0 2\nC1 a 0 1p", ["a"]), checkpoint=tmp_path / "kept")
    with pytest.raises(ek.EkmorError, match=r"other options \(tol\)"):
        ek.reduce(load("R1 a 0 1\nC1 a 0 1p", ["a"]), tol=1e-3, checkpoint=tmp_path / "kept")


@pytest.mark.parametrize("begun", [{"measure": "column"}, {"mode": "per-port"}])
def test_a_folder_that_promised_less_does_not_serve_the_default_call(load, tmp_path, begun):
    system = load("R1 a 0 1\nC1 a 0 1p", ["a"])
    ek.reduce(system, checkpoint=tmp_path / "kept", **begun)
    with pytest.raises(ek.EkmorError, match=r"other options \(.*measure"):
        ek.reduce(system, checkpoint=tmp_path / "kept")


def test_finished_points_are_not_solved_again(grid, tmp_path, monkeypatch, force_route):
    force_route("LOEWNER")
    system, folder = ek.load(grid(400, loads=60)), tmp_path / "kept"
    first, solved, real = ek.reduce(system, checkpoint=folder), [], loewner.terminal_responses
    min(folder.glob("task-sample-*")).unlink()
    monkeypatch.setattr(loewner, "terminal_responses", lambda *given: solved.extend(given[-1]) or real(*given))
    second = ek.reduce(system, checkpoint=folder)
    assert len(solved) == 1 and oracle.error_of(second, first) < 1e-9
    assert any("points came from the checkpoint" in note for note in second.report.notes)


def ladder(ports):
    """The system of the saved samples. Its values are exact in binary, so it is the same on every machine."""
    G = sp.diags_array([-1, 2.25, -1], offsets=[-1, 0, 1], shape=(450, 450))
    return ek.DescriptorSystem(2.0**-40 * sp.eye_array(450), -G, sp.eye_array(450, format="csc")[:, : 6 * ports : 6])


@pytest.mark.parametrize(
    ("sample", "ports", "options", "decided", "redone"),
    [
        ("checkpoint_1/default", 66, {}, ("eks", "per-port"), 48),
        ("checkpoint_1/order", 66, {"order_per_port": 2}, ("eks", "per-port"), 48),
        ("checkpoint_1/block", 2, {}, ("eks", "block"), 0),
        ("checkpoint_2", 2, {}, ("auto", "block"), 0),
        ("checkpoint_3", 2, {}, ("auto", "block"), 0),
    ],
)
def test_saved_samples_resume_as_they_were_begun(tmp_path, reduced_ports, sample, ports, options, decided, redone):
    system, folder = ladder(ports), shutil.copytree(Path(__file__).parent / sample, tmp_path / "kept")
    model = ek.reduce(system, checkpoint=folder, **options)
    assert (model.report.method, model.report.mode) == decided and len(reduced_ports) == redone
    assert model.report.measure == (None if options else "loaded" if sample == "checkpoint_3" else "column")
    hz = np.geomspace(1, 1e12, 50)
    if options:
        assert oracle.error_of(model, ek.reduce(system, **options), hz) < 1e-10
    else:
        assert model.report.converged and oracle.error_of(model, system, hz) < 1e-2
