"""The scattering matrix of a subcircuit whose pins have series loads, by ngspice.

Its entries are ratios of power waves. Under any passive loads, a loaded error d changes it by at most d / 2.
"""

import numpy as np

from support import ngspice


def scattering(folder, library, name, loads, band, points=60):
    """`loads` has a row of ohms, henries and farads for each pin. Zero leaves an inductor or a capacitor out."""
    pins, lines, vectors = range(len(loads)), [library, ".options noopac"], []
    driven_pins = pins[:: len(loads) // 4 + 1]
    for driven in driven_pins:
        lines.append(f"X{driven} {' '.join(f'p{driven}_{pin}' for pin in pins)} {name}")
        for pin, (ohms, henries, farads) in enumerate(np.asarray(loads, float).tolist()):
            own = f"{driven}_{pin}"
            lines += [f"V{own} a{own} 0 dc 0 ac {int(pin == driven)}", f"R{own} a{own} b{own} {ohms!r}"]
            lines.append(f"L{own} b{own} c{own} {henries!r}" if henries else f"Vl{own} b{own} c{own} 0")
            lines.append(f"C{own} c{own} p{own} {farads!r}" if farads else f"Vc{own} c{own} p{own} 0")
            vectors.append(f"i(V{own})")
    a_decade = max(int(points / np.log10(band[1] / band[0])), 1) if band[1] > band[0] else 0
    sweep = f"dec {a_decade}" if a_decade else "lin 1"
    hz, currents = ngspice.simulate(folder, "\n".join(lines), f"ac {sweep} {band[0]!r} {band[1]!r}", vectors)
    admittances = -currents.reshape(len(hz), len(driven_pins), len(loads)).swapaxes(1, 2)
    roots = np.sqrt(np.asarray(loads)[:, 0])
    return hz, np.eye(len(loads))[:, driven_pins] - 2 * roots[:, None] * admittances * roots[driven_pins]
