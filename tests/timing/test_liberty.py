"""Cells as drivers, against transistors in ngspice, and SDF in OpenSTA."""

import gzip
import lzma
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor
from support.needs import need
from support.spef_block import Block

import ekmor_gpu as ek

pytestmark = pytest.mark.usefixtures("kernels")
SLEWS, LOADS = [20e-12, 60e-12, 200e-12], np.geomspace(1e-15, 1.024e-12, 11)
STA_SCRIPT = """read_liberty sky130hd_tt.lib
read_verilog caravel_clocking.v
link_design caravel_clocking
create_clock -name clk -period 2 [get_ports {pll_clk pll_clk90 ext_clk}]
read_spef caravel_clocking.spef
puts SDF
read_sdf -analysis_type on_chip_variation wires.sdf
report_annotated_delay -net -from_in_ports -to_out_ports
report_worst_slack -digits 4
exit
"""
CELL = """.model n nmos level=1 vto=0.45 kp=200u lambda=0.15 cgso=0.4n cgdo=0.3n
.model p pmos level=1 vto=-0.45 kp=80u lambda=0.15 cgso=0.4n cgdo=0.3n
.subckt buffer a y
Vdd vdd 0 1.8
M1 m a 0 0 n w=0.3u l=0.15u
M2 m a vdd vdd p w=0.6u l=0.15u
M3 y m 0 0 n w=0.8u l=0.15u
M4 y m vdd vdd p w=1.5u l=0.15u
Cm m 0 2f
.ends
"""


def edges_of(folder, loads, slew, nodes):
    """For a rise and a fall, each node's delay and its slew from 20% to 80%."""
    source = f"Vin a 0 PWL(0 0 {slew / 0.6} 1.8 8n 1.8 {8e-9 + slew / 0.6} 0)\n.options reltol=1e-5"
    t, volts = ngspice.simulate(folder, f"{CELL}{loads}\n{source}", "tran 2p 16n", [f"v({node})" for node in nodes])
    found = []
    for start, shares in ((0, volts / 1.8), (8e-9, 1 - volts / 1.8)):
        own = (t >= start) & (t < start + 8e-9)
        low, middle, high = np.array(
            [np.interp([0.2, 0.5, 0.8], np.maximum.accumulate(each), t[own]) for each in shares[own].T]
        ).T
        found.append([middle - start - slew / 1.2, high - low])
    return np.array(found)


def characterized(folder):
    """In odd units, with its slews derated and its axes swapped."""
    loads = "".join(f"X{at} a y{at} buffer\nC{at} y{at} 0 {farads}\n" for at, farads in enumerate(LOADS))
    tables = np.array([edges_of(folder, loads, slew, [f"y{at}" for at in range(len(LOADS))]) for slew in SLEWS])

    def listed(values):
        return '"' + ", ".join(map(str, values)) + '"'

    arcs = "".join(
        f"{name.format(edge)} (t) {{ values ( \\\n{', '.join(map(listed, tables[:, at, which].T / unit))} ); }}\n"
        for at, edge in enumerate(("rise", "fall"))
        for which, (name, unit) in enumerate((("cell_{}", 1e-11), ("{}_transition", 0.5e-11)))
    )
    return f"""/* made here */ library (own) {{ time_unit : "10ps"; capacitive_load_unit (1, ff);
slew_derate_from_library : 0.5;
lu_table_template (t) {{ variable_1 : total_output_net_capacitance; variable_2 : input_net_transition;
index_1 ({listed(LOADS / 1e-15)}); index_2 ({listed(np.array(SLEWS) / 0.5e-11)}); }}
cell (own) {{ pin (Y) {{ direction : output; timing () {{ related_pin : "A"; {arcs} }} }}
pin (A) {{ capacitance : 2 }} }} }}"""


@pytest.mark.parametrize("count", [6, pytest.param(60, marks=pytest.mark.slow)])
def test_stage_delays_on_real_nets_against_transistors(data, tmp_path, count):
    (tmp_path / "own.lib.gz").write_bytes(gzip.compress(characterized(tmp_path).encode()))
    block = Block(lzma.decompress((data / "timing/caravan.spef.xz").read_bytes()).decode())
    by_ohms = sorted(block.own, key=lambda net: -sum(each[3] for each in block.own[net] if each[0] == "R"))
    worst = 0.0
    for net in by_ohms[: 1200 : 1200 // count]:
        grounded = [
            ("C", node, None, farads)
            for pair, farads in block.couplings.items()
            for node in pair
            if block.net_of.get(node) == net
        ]
        elements, names = block.own[net] + grounded, {block.driver[net]: "u:Y", None: ""}
        wires = [each for each in elements if each[0] == "R"]
        leaf = next(
            node
            for each in wires[::-1]
            for node in each[1:3]
            if node not in names and sum(node in own for own in wires) == 1
        )
        names[leaf] = "s:A"
        rows = {
            kind: [
                f"{at + 1} {' '.join(names.setdefault(node, f'w:{len(names)}') for node in each[1:3])} {each[3]}"
                for at, each in enumerate(elements)
                if each[0] == kind
            ]
            for kind in "CR"
        }
        spef = "*SPEF x\n*C_UNIT 1 F\n*R_UNIT 1 OHM\n*D_NET w 0\n*CONN\n*I u:Y O *D own\n*I s:A I *C 1 2 *D own\n*CAP\n"
        (tmp_path / "net.spef").write_text(
            spef.replace("1 F", "1e12 PF") + "\n".join([*rows["C"], "*RES", *rows["R"], "*END"])
        )
        found = ek.delays(tmp_path / "net.spef", liberty=tmp_path / "own.lib.gz", input_slew=60e-12)
        lines = [
            f"{kind}{at} {names[a]} {names[b] or 0} {value}".replace(":", "_")
            for at, (kind, a, b, value) in enumerate(elements)
        ]
        expected = edges_of(tmp_path, "\n".join([*lines, "X1 a u_Y buffer", "Cpin s_A 0 2f"]), 60e-12, ["s_A"])[:, 0, 0]
        ours = np.r_[found.rise_cell_delay + found.rise_delay, found.fall_cell_delay + found.fall_delay]
        worst = max(worst, abs(ours / expected - 1).max())
    print(f"the worst stage delay is off by {worst:.2%}")
    assert worst < 0.05


def test_a_missing_cell_is_named_and_the_flags_stand_in(data, tmp_path):
    spef = (
        "*SPEF x\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*D_NET w 0\n*CONN\n*I u:Y O *D"
        " nowhere\n*I s:Q7 I *D sky130_fd_sc_hd__inv_1\n"
    )
    (tmp_path / "net.spef").write_text(f"{spef}*CAP\n1 s:Q7 1\n*RES\n1 u:Y s:Q7 100\n*END\n")
    found = ek.delays(
        tmp_path / "net.spef",
        liberty=data / "timing/sky130hd_tt.lib.xz",
        driver_ohms=400,
        pin_load=3e-15,
        input_slew=1e-9,
    )
    assert "lack nowhere, sky130_fd_sc_hd__inv_1/Q7" in found.notes[-1] and found.delay[0] == pytest.approx(
        2e-12, rel=1e-4, abs=0
    )


def test_opensta_takes_every_wire_from_the_sdf_and_its_slack_falls(data, tmp_path):
    need(shutil.which("sta"), "OpenSTA is not installed")
    for name in ("caravel_clocking.spef", "caravel_clocking.v", "sky130hd_tt.lib"):
        (tmp_path / name).write_bytes(lzma.decompress((data / f"timing/{name}.xz").read_bytes()))
    # The supply pins would count as millions of wires.
    netlist = re.sub(r"\.(VGND|VPWR|VNB|VPB)\(\w+\),?", "", (tmp_path / "caravel_clocking.v").read_text())
    (tmp_path / "caravel_clocking.v").write_text(re.sub(r",\s*\)", ")", netlist))
    slacks = []
    for flags in ([], ["--crosstalk"]):
        ekmor(
            "delays",
            tmp_path / "caravel_clocking.spef",
            "--liberty",
            tmp_path / "sky130hd_tt.lib",
            *flags,
            "-o",
            tmp_path / "wires.sdf",
        )
        (tmp_path / "run.tcl").write_text(STA_SCRIPT)
        out = subprocess.run(
            ["sta", "-no_splash", "run.tcl"], cwd=tmp_path, capture_output=True, text=True, timeout=100
        ).stdout.partition("SDF")[2]
        assert "Warning" not in out and "Error" not in out, out
        total, annotated = map(int, re.search(r"internal net arcs\s+(\d+)\s+(\d+)", out).groups())
        assert total == annotated > 800 and all(left == "0" for left in re.findall(r"net arcs.*\s(\d+)\n", out)), out
        slacks.append(float(re.search(r"worst slack\D*?(-?\d+\.\d+)", out)[1]))
    assert slacks[1] < slacks[0] - 0.005
