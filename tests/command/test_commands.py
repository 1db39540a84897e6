import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.command import ROOT, ekmor, in_subprocess

import ekmor_gpu as ek
from ekmor_gpu._progress import progress_bar

GRID = ROOT / "examples/grid.sp"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_info_reduce_compare_export(tmp_path):
    assert ekmor("info", GRID, "--json").json()["input_names"] == ["cpu", "gpu", "io"]
    options = ["--ports", "io,cpu", "--band", "1MHz", "10G", "--node-capacitance", "1p", "2p", "--seed", 3]
    run = ekmor("reduce", GRID, "-o", "fine.npz", "--tol", "1e-4", "--json", *options)
    assert run.status == 0 and run.json()["converged"] and run.json()["band"] == [1e6, 1e10]
    assert "6 states" in ekmor("reduce", GRID, "-o", "$rough$.npz", "--order-per-port", 3, *options).out
    assert "converged" in ekmor("info", "fine.npz").out
    fine, rough = ekmor("compare", GRID, "fine.npz", "$rough$.npz", "--plot", "both.svg", "--json").json()["models"]
    system = ek.load(GRID, ["io", "cpu"], node_capacitance=(1e-12, 2e-12), seed=3)
    hz, model = np.geomspace(1e6, 1e10, 500), ek.load_model("$rough$.npz")
    absolute = abs(model.frequency_response(hz) - system.frequency_response(hz)).max()
    assert fine["relative_error"] < 1e-4 and rough["absolute_error"] == pytest.approx(absolute, rel=0.05)
    assert rough["relative_error"] == pytest.approx(oracle.error_of(model, system, [rough["worst_hz"]]))
    assert "<svg" in (tmp_path / "both.svg").read_text()
    assert ekmor("export", "fine.npz", "-o", "fine.s2p", "--points", 7).status == 0
    assert len((tmp_path / "fine.s2p").read_text().split("R 50\n")[1].splitlines()) == 7
    assert ekmor("reduce", GRID, "-o", "direct.sp").status == 0 and ek.load("direct.sp").input_names == (
        "cpu",
        "gpu",
        "io",
    )


def test_a_missed_tolerance_saves_the_model_and_exits_with_1():
    run = ekmor("reduce", GRID, "-o", "rom.npz", "--tol", "1e-8", "--max-order-per-port", 2)
    assert run.status == 1 and "--max-order-per-port" in run.err and ek.load_model("rom.npz").report.converged is False


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["reduce", "none.sp", "-o", "old.npz"], "no such file"),
        (["reduce", GRID, "-o", "old.npz", "--ports", "cpuu"], "Did you mean cpu"),
        (["reduce", GRID, "-o", "old.npz", "--tol", "0"], "tolerance"),
        (["reduce", GRID, "-o", "old.npz", "--band", "1", "high"], "not a number"),
        (["reduce", GRID, "-o", "old.npz", "--method", "best"], "--method"),
        (["reduce", GRID, "-o", "no/rom.npz"], "does not exist"),
        (["reduce", GRID, "-o", "rom.s2p"], ".s3p"),
        (["reduce", GRID, GRID, "-o", "old.npz"], "need a folder"),
        (["reduce", GRID, "-o", "folder", "--order-per-port", "0"], "whole number"),
        (["reduce", "old.npz", "-o", "old.npz"], "also an input"),
        (["export", "old.npz", "-o", "rom.sp"], "not a saved model"),
        (["compare", GRID, "none.npz"], "no such file"),
        (["tran", GRID, "-o", "v.csv", "--plot", "v.doc"], ".png"),
        (["generate", "-o", "g.sp", "--nodes", "1"], "nodes"),
        (["bench", "."], "ibmpg1"),
    ],
)
def test_bad_input_is_one_line_with_status_2_and_touches_nothing(tmp_path, arguments, cause):
    (tmp_path / "old.npz").write_text("old")
    run = ekmor(*arguments)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1) and cause in run.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_loads_neither_scipy_nor_numpy():
    run = in_subprocess(sys.executable, "-X", "importtime", "-m", "ekmor_gpu", "--help")
    assert "reduce" in run.out and "click" in run.err and "scipy" not in run.err and "numpy" not in run.err


@pytest.mark.parametrize(("is_terminal", "words"), [(True, "0/4"), (False, "factor: 0 of 4 parts after 00:01\n")])
def test_long_work_shows_progress_before_its_first_step(capsys, monkeypatch, is_terminal, words):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    monkeypatch.setattr("ekmor_gpu._progress._BETWEEN_LINES", 0.5)
    with progress_bar("factor", 4, "part", True):
        seen = ""
        for _ in range(100):
            time.sleep(0.1)
            if words in (seen := seen + capsys.readouterr().err):
                break
    assert words in seen and ("\r" in seen) == is_terminal


def test_doctor(kernels):
    tests = ekmor("doctor", "--json").json()["self_tests"]
    assert [test["solver"] for test in tests[:3]] == ["cudss", "cusolver-chol", "cusolver-qr"] and tests[3]["passed"]


def test_bench(tmp_path, kernels):
    options = ["--nodes", 400, "--port-count", 5, "--method", "mm", "--method", "eks", "--backend", "cpu"]
    assert "ms a port" in ekmor("bench", *options, "-o", "b.json", "--plot", "b.png").out
    mm, eks, *others = runs = json.loads((tmp_path / "b.json").read_text())["runs"]
    assert [run["solver"] for run in runs] == ["ldl", "ldl", "superlu", "superlu"]
    assert [run["error"] for run in others] == pytest.approx([mm["error"], eks["error"]])
    ekmor("generate", "-o", "g.sp", "--nodes", 400, "--loads", 5)
    system, hz = ek.load("g.sp"), np.geomspace(1, 1e12, 25)
    model = ek.reduce(system, order_per_port=4, mode="per-port")
    assert eks["error"] == pytest.approx(abs(model.frequency_response(hz) - system.frequency_response(hz)).max())
    assert eks["error_reduction"] == pytest.approx(1 - eks["error"] / mm["error"]) and eks["peak_bytes"] > 1e7
    assert (eks["order"], eks["grid"]) == (20, "generated-400") and (tmp_path / "b.png").exists()


def test_a_summary_leaves_routine_notes_to_the_report(write, tmp_path):
    netlist = write("* t\nI1 0 a 1\nR1 a b 1\nC1 b c 1p\nR2 c 0 1\nR3 b 0 5\n.option mystery=1\n")
    summary = ekmor("reduce", netlist, "-o", tmp_path / "rom.npz").out
    (note,) = (line for line in summary.splitlines() if line.startswith("note"))
    kept = " ".join(ek.load_model(tmp_path / "rom.npz").report.notes)
    assert "mystery" in note and all(word in kept for word in ("mystery", "CPU", "chose", "singular", "differences"))


def test_bench_runs_the_default_job_first_and_stops_a_run_at_its_limit(kernels):
    options = ["--nodes", 400, "--backend", "cpu", "--method", "mm", "--points", 0]
    run = ekmor("bench", *options, "-o", "b.json")
    assert "default job on cpu" in run.out.splitlines()[0] and "nets on cpu" in run.out.splitlines()[1]
    assert {"self_tests", "net_batches", "cuda", "packages"} <= set(json.loads(Path("b.json").read_text()))
    assert "stopped after" in ekmor("bench", *options, "--time-limit", 1e-3).err


def test_info_reads_a_pipe_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.spef")
    threading.Thread(target=pipe.write_bytes, args=((ROOT / "examples/net.spef").read_bytes(),), daemon=True).start()
    command = [sys.executable, "-m", "ekmor_gpu", "info", pipe]
    assert "clk, data" in subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60).stdout


@pytest.mark.parametrize("quiet", [(), ("--quiet",)])
def test_a_piped_command_gets_lines_of_progress_unless_it_is_quiet(monkeypatch, tmp_path, quiet):
    monkeypatch.setattr("ekmor_gpu._progress._BETWEEN_LINES", 1e-9)
    run = ekmor("reduce", ROOT / "examples/grid.sp", "-o", tmp_path / "rom.npz", "--json", *quiet)
    assert run.json()["order"] and "\r" not in run.err
    assert (" after 00:0" in run.err) != bool(quiet)
