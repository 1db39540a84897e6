"""Run by test_kernels.py under the address sanitizer: the kernels for nets on the stand-in, against the CPU's."""

import numpy as np
from support import standin
from support.nets import as_arrays, random_net

import ekmor_gpu as ek

nets = [random_net(seed, nodes) for seed, nodes in enumerate([1, 2, 8, 9, 16, 17, 32] * 2 + [33] + [5] * 70)]
expected = ek.reduce_nets(as_arrays(nets))
with standin.installed():
    import cupy

    found = ek.reduce_nets(as_arrays(nets, cupy.asarray))
    assert np.array_equal(found.pole_offsets.get(), expected.pole_offsets)
    for name in ("poles", "conductances", "capacitances"):
        assert np.allclose(getattr(found, name).get(), getattr(expected, name), 1e-7, 1e-28), name
    assert np.allclose(
        found.frequency_response([1e9, 1e12]).get(), expected.frequency_response([1e9, 1e12]), 1e-9, 1e-14
    )
    slews = found.timing(200, 1e-11, 1e-15).slews.get(), expected.timing(200, 1e-11, 1e-15).slews
    # The networks of larger nets are timed at other frequencies on a device.
    has_network = np.repeat(expected._flat.resistor_counts > 0, expected._flat.pin_counts)
    assert np.allclose(*slews, np.where(has_network, 1e-3, 1e-7), 0)
print("all agree")
