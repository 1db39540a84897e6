import signal
import subprocess
import sys
import time

import pytest
from support import oracle
from support.command import ENVIRONMENT, ekmor

import ekmor_gpu as ek
from ekmor_gpu._reduction.engine import Engine

# The command, but the panels from port 48 on never finish.
STALLING = """
import signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background inherits it ignored
from ekmor_gpu._cli.main import main
from ekmor_gpu._reduction.engine import Engine
real = Engine.reduce
Engine.reduce = lambda *arguments: real(*arguments) if arguments[3][0] < 48 else time.sleep(120)
main()
"""


@pytest.fixture
def reduced_ports(monkeypatch):
    ports, real = [], Engine.reduce
    monkeypatch.setattr(Engine, "reduce", lambda *arguments: ports.extend(arguments[3].tolist()) or real(*arguments))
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


def test_half_written_panels_are_redone_and_exact_solves_are_kept(grid, tmp_path, reduced_ports, monkeypatch):
    system, options = (
        ek.load(grid(loads=32)),
        {"method": "rational", "mode": "per-port", "checkpoint": tmp_path / "kept"},
    )
    first = ek.reduce(system, **options)
    damaged = max((tmp_path / "kept").glob("task-reduce-*"), key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:5000])
    reduced_ports.clear()
    monkeypatch.setattr(Engine, "solve_exactly", None)
    second = ek.reduce(system, **options)
    assert len(reduced_ports) == 16 and second.report.error == pytest.approx(first.report.error)
    assert oracle.error_of(second, first) < 1e-12


def test_another_system_or_other_options_are_refused(load, tmp_path):
    ek.reduce(load("R1 a 0 1\nC1 a 0 1p", ["a"]), checkpoint=tmp_path / "kept")
    with pytest.raises(ek.EkmorError, match="another system"):
        ek.reduce(load("R1 a 0 2\nC1 a 0 1p", ["a"]), checkpoint=tmp_path / "kept")
    with pytest.raises(ek.EkmorError, match=r"other options \(tol\)"):
        ek.reduce(load("R1 a 0 1\nC1 a 0 1p", ["a"]), tol=1e-3, checkpoint=tmp_path / "kept")
