"""The impedance that each block of a power grid sees, and where it peaks."""

from pathlib import Path

import numpy as np

import ekmor_gpu as ek

system = ek.load(Path(__file__).with_name("grid.sp"), ports=["cpu", "gpu", "io"])
model = ek.reduce(system, tol=1e-3)
print(f"{system.order} unknowns -> {model.order} states, relative error {ek.compare(system, model).relative_error:.1e}")

hz = np.geomspace(1e6, 1e11, 1001)
ohms = abs(model.frequency_response(hz))
for port, name in enumerate(model.input_names):
    own = ohms[:, port, port]
    print(f"{name}: {own[0]:.3f} ohms at 1 MHz, peak {own.max():.3f} ohms at {hz[own.argmax()] / 1e6:.0f} MHz")
