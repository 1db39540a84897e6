import csv
import shutil

import pytest
from support import oracle
from support.command import COMMAND, ROOT, ekmor, in_subprocess

import ekmor_gpu as ek

GRID, NET = ROOT / "examples/grid.sp", ROOT / "examples/net.spef"


def summary(folder):
    return list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))


def test_a_bad_input_is_reported_and_the_rest_go_on(tmp_path, write):
    bad, twin = write("* t\nM1 a b c d n\n", "bad.sp"), write(GRID.read_text(), "other/grid.cir")
    run = ekmor("reduce", GRID, bad, twin, NET, tmp_path / "none.sp", "-o", tmp_path / "out")
    rows = summary(tmp_path / "out")
    assert run.status == 2 and "transistor" in run.err and "no such file" in run.err
    assert [row["output"] for row in rows] == ["grid.npz", "", "grid_2.npz", "net.clk.npz", "net.data.npz", ""]
    assert oracle.error_of(ek.load_model(tmp_path / "out/net.data.npz"), ek.load(NET, nets=["data"])) < 1e-2


def test_net_names_stay_in_the_folder_and_stay_text(tmp_path, write):
    path = write(NET.read_text().replace("*1 clk", "*1 ../../x").replace("*2 data", "*2 =cmd"), "in/chip.spef")
    assert ekmor("reduce", path, "-o", tmp_path / "out", "--format", "spice").status == 0
    assert sorted(each.name for each in (tmp_path / "out").iterdir()) == ["_._.._x.sp", "_cmd.sp", "summary.csv"]
    assert [row["net"] for row in summary(tmp_path / "out")] == ["../../x", "'=cmd"]


def test_an_input_is_never_overwritten(tmp_path):
    shutil.copy(GRID, tmp_path)
    run = ekmor("reduce", tmp_path / "grid.sp", "-o", tmp_path, "--format", "spice")
    assert run.status == 2 and (tmp_path / "grid.sp").read_text() == GRID.read_text()


def test_small_jobs_start_no_threads_and_ask_for_no_gpu(tmp_path, monkeypatch):
    for costly in ("_linalg.parallel.ThreadPoolExecutor", "_backends.choice.tested_cuda_backend"):
        monkeypatch.setattr(f"ekmor_gpu.{costly}", lambda *arguments: pytest.fail("a small job paid for it"))
    assert ekmor("reduce", NET, GRID, "-o", tmp_path, "--scheduler", "local").status == 0


def test_all_nets_of_a_real_design(data, tmp_path):
    run = in_subprocess(*COMMAND, "reduce", data / "spef/tau15_wb_dma.spef.xz", "-o", tmp_path)
    rows = summary(tmp_path)
    assert run.status == 0 and len(rows) == len(list(tmp_path.glob("*.npz"))) == 4418
    assert all(row["status"] == "reduced" and float(row["error"]) <= 1e-2 for row in rows)
