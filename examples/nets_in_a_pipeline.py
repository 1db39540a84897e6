"""Reduce and time many nets from flat arrays. With CuPy's arrays in place of NumPy's, all of it stays on the GPU."""

import numpy as np

import ekmor_gpu as ek

xp = np  # or cupy
count, sections = 10_000, 8

# Each net is a wire from pin 0 to pin 1, through the inner nodes 2, 3 and so on.
wire = np.r_[0, 2 : sections + 1, 1]
resistors = np.column_stack([wire[:-1], wire[1:]])
capacitors = np.column_stack([wire[1:], np.full(sections, -1)])
microns = np.repeat(np.linspace(10, 200, count), sections) / sections
nets = ek.reduce_nets(
    ek.NetArrays(
        node_offsets=xp.arange(count + 1) * (sections + 1),
        pin_offsets=xp.arange(count + 1) * 2,
        resistor_offsets=xp.arange(count + 1) * sections,
        resistor_nodes=xp.asarray(np.tile(resistors, (count, 1))),
        resistances=xp.asarray(8.0 * microns),
        capacitor_offsets=xp.arange(count + 1) * sections,
        capacitor_nodes=xp.asarray(np.tile(capacitors, (count, 1))),
        capacitances=xp.asarray(0.2e-15 * microns),
    ),
    band=(0, 50e9),
)
timing = nets.timing(driver_ohms=500, input_slews=20e-12, pin_loads=1e-15)
print(f"{len(nets):,} nets keep {len(nets.poles):,} poles, and are right to {float(nets.errors.max()):.2g}")
print(f"The longest wire has a delay of {1e12 * float(timing.delays[-1]):.1f} ps")
