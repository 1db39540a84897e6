"""Every real circuit reduces, or is refused by name."""

import numpy as np
import pytest
from support import oracle

import ekmor_gpu as ek

FILES = {
    "spice/asu_testcase12.sp.xz": {"port_count": 4},
    "spice/pdnsim_gcd_vdd.sp.xz": {"port_count": 6},
    "spice/xyce_RLC_mesh2.cir": {},
    "spice/xyce_cab_dak_sig_o_simple.cir": {},
    "spice/sky130_fd_sc_hd__dfxtp_1.pex.spice": {"subckt": "PM_SKY130_FD_SC_HD__DFXTP_1%CLK"},
    "spef/openroad_escape_slash.spef": {},
    "spef/openroad_grt_est_rc4.spef.xz": {"port_count": 8},
    "spef/openroad_rcx_gcd.spef.xz": {"nets": ["clk"]},
    "spef/tau15_simple.spef": {},
    "spef/tau15_c432.spef": {},
}


@pytest.mark.parametrize("name", FILES)
def test_circuits(data, name):
    system = ek.load(data / name, **FILES[name])
    # The two from Xyce are all but lossless lines. Up to their cut-off, no state of them can be spared.
    model = ek.reduce(system, band=(1e3, 1e8) if "xyce" in name else None)
    assert model.report.converged and oracle.error_of(model, system, np.geomspace(*model.report.band, 14)) < 1e-2


def test_mna_4(data):
    system = ek.load(data / "matrices/MNA_4.mat")
    model = ek.reduce(system, band=(1e3, 1e9))
    assert model.report.converged and oracle.error_of(model, system, np.geomspace(1e3, 1e9, 40)) < 1e-2


def test_transistors_are_refused_by_name(data):
    with pytest.raises(ek.EkmorError, match=r"magic_pll.*line \d+.*transistor"):
        ek.load(data / "spice/magic_pll.pex.spice.xz")
