"""A program written against the first release still runs, and gets what it asked for."""

import numpy as np
from support import oracle
from support.command import ROOT, ekmor

import ekmor_gpu as ek

GRID = ROOT / "examples/grid.sp"
REPORT = """method mode backend solver full_order order band points tol error error_method converged stable
    stability_method passive passivity_method times notes"""


def test_the_library(tmp_path):
    system = ek.load(GRID, None, ports_file=None, port_count=2, drive=None, subckt=None, nets=None, corner=None, seed=0)
    named = {"band": (1e3, 1e10), "mode": "block", "max_order_per_port": 30, "aeks_m": 2, "compress": False}
    model = ek.reduce(system, "aeks", tol=1e-3, backend="scipy", solver="auto", scheduler=None, progress=False, **named)
    assert set(REPORT.split()) <= set(model.report.to_dict()) and model.report.method == "aeks"
    assert {"factor", "expand", "confirm", "check", "total"} <= set(model.report.times)
    assert ek.compare(system, model, hz=None, band=None, progress=False).relative_error < 1e-3
    with ek.prepare(system, backend="auto", solver="auto") as prepared:
        fixed = prepared.reduce(order_per_port=2, ports=[0])
        E, A, B, L, D, V = prepared.project("eks", order_per_port=2, band=None, ports=[0], aeks_m=3)
    assert (fixed.report.method, fixed.order, V.shape) == ("eks", 2, (system.order, 2))
    assert np.allclose(oracle.response((E, A, B, L, D), [1e9]), fixed.frequency_response([1e9]))
    assert fixed.simulate([0, 1e-9], [0, 1]).shape == (2, 1)
    written = ek.export(model, tmp_path / "rom.s2p", format=None, keep_dc=False, force=False, parameter="z", z0=50.0)
    assert written == [tmp_path / "rom.s2p"]


def test_the_command(tmp_path):
    run = ekmor("reduce", GRID, "-o", tmp_path / "rom.npz", "--method", "eks", "--mode", "per-port", "--json")
    assert run.status == 0 and {"input", "output", "files", "inputs", "outputs", *REPORT.split()} <= set(run.json())
    assert ekmor("reduce", GRID, "-o", tmp_path / "rom.npz", "--tol", 1e-9, "--max-order-per-port", 2).status == 1
    assert ekmor("reduce", tmp_path / "none.sp", "-o", tmp_path / "rom.npz").status == 2
