"""A SPEF net becomes a subcircuit, and ngspice measures its delays."""

import re
import subprocess
import tempfile
from pathlib import Path

import ekmor_gpu as ek

BENCH = """* a 100-ohm driver into the reduced net
.include clk.sp
Vin in 0 pwl(0 0 10p 0 11p 1)
Rdriver in source 100
Xnet source sink1 sink2 clk
.tran 0.1p 150p
.meas tran delay1 trig v(in) val=0.5 rise=1 targ v(sink1) val=0.5 rise=1
.meas tran delay2 trig v(in) val=0.5 rise=1 targ v(sink2) val=0.5 rise=1
.end
"""

model = ek.reduce(ek.load(Path(__file__).with_name("net.spef"), nets=["clk"]), tol=1e-3)
with tempfile.TemporaryDirectory() as folder:
    ek.export(model, Path(folder, "clk.sp"))
    Path(folder, "bench.cir").write_text(BENCH)
    log = subprocess.run(["ngspice", "-b", "bench.cir"], cwd=folder, capture_output=True, text=True, check=True).stdout
for pin, seconds in zip(model.input_names[1:], re.findall(r"delay\d\s*=\s*(\S+)", log), strict=True):
    print(f"{pin}: {1e12 * float(seconds):.2f} ps")
