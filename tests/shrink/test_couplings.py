"""Coupling capacitors behind resistance: a tighter tolerance gives a closer delay in ngspice."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ngspice

import ekmor_gpu as ek

pytestmark = pytest.mark.usefixtures("kernels")


def coupled_inverters(seed):
    """Two stages whose wires couple along their lengths. The last wire is a stub."""
    random = np.random.default_rng(seed)
    sections = int(random.integers(2, 7))
    lines = [
        "* coupled inverters",
        ".model nch nmos level=1 vto=0.45 kp=200u lambda=0.05 tox=4n",
        ".model pch pmos level=1 vto=-0.45 kp=90u lambda=0.05 tox=4n",
        "Vd vdd 0 1.8",
        "Vi a0 0 PULSE(0 1.8 0.1n 30p 30p 2n 5n)",
    ]
    for net in "abc":
        for k in range(1, sections + 1):
            lines.append(f"R{net}{k} {net}{k - 1} {net}{k} {random.uniform(50, 600) / sections:g}")
            lines.append(f"C{net}{k} {net}{k} 0 {random.uniform(1, 6) / sections:g}f")
    for gate, drain in ("ab", "bc"):
        for k in range(2):
            one, other = random.integers(1, sections + 1, 2)
            lines.append(f"Cc{gate}{k} {gate}{one} {drain}{other} {random.uniform(1, 10):g}f")
        lines.append(f"Mn{gate} {drain}0 {gate}{sections} 0 0 nch w=4u l=0.2u")
        lines.append(f"Mp{gate} {drain}0 {gate}{sections} vdd vdd pch w=8u l=0.2u")
    return "\n".join([*lines, ".options reltol=1e-6", ".end", ""])


def delay(folder, path, node):
    """From the middle of the input's edge to the node's last rise through half the supply."""
    text = re.sub(r"(?m)^\.(tran|meas|end$).*", "", path.read_text())
    t, volts = ngspice.simulate(folder, text, "tran 0.04p 0.35n", [f"v({node})"])
    at = np.flatnonzero(volts[:, 0] < 0.9)[-1]
    return np.interp(0.9, volts[at : at + 2, 0], t[at : at + 2]) - 115e-12


@pytest.mark.parametrize("seed", range(4))
def test_coupled_wires_keep_their_delay(write, tmp_path, seed):
    path, small = write(coupled_inverters(seed)), tmp_path / "small.sp"
    expected = delay(tmp_path, path, "c0")
    for tol, keep_terminals in [(0.01, False), (0.01, True), (0.001, False)]:
        ek.shrink(path, small, tol=tol, keep=["c0"], keep_terminals=keep_terminals)
        assert delay(tmp_path, small, "c0") == pytest.approx(expected, rel=tol, abs=0)


@pytest.mark.parametrize("tol", [0.01, 0.001, 0.0001])
def test_a_coupling_stays_behind_its_stub(tmp_path, tol):
    path = Path(__file__).with_name("faults") / "shrink_coupling.cir"
    ek.shrink(path, tmp_path / "small.sp", tol=tol)
    assert delay(tmp_path, tmp_path / "small.sp", "o") == pytest.approx(delay(tmp_path, path, "o"), rel=tol, abs=0)
