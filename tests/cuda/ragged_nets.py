"""Run by test_kernels.py under the address sanitizer: the kernels for nets on the stand-in, against the CPU's."""

import numpy as np
from support import standin
from support.nets import as_arrays, random_net

import ekmor_gpu as ek
from ekmor_gpu._nets.flat import DTYPES, FlatModels
from ekmor_gpu._nets.timing.of_models import ModelTimer

nets = [random_net(seed, nodes) for seed, nodes in enumerate([1, 2, 8, 9, 16, 17, 33, 64] * 2 + [5] * 70)]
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
    # On the host, large nets are timed through their networks. The same kernel is that of the models alone.
    models = ModelTimer(
        FlatModels.without_networks(**{name: getattr(expected._flat, name) for name in DTYPES}), {}, 1e12, 0.01
    )
    slews = models.timing((200, 1e-11, 1e-15), expected.drivers, (0.1, 0.9))[1]
    assert np.allclose(found.timing(200, 1e-11, 1e-15).slews.get(), slews, 1e-7, 0)
print("all agree")
