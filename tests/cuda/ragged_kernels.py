"""Run by test_kernels.py under the address sanitizer: the kernels against NumPy on awkward sizes."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from support import standin


def check(rows, width, count):
    import cupy

    from ekmor_gpu._backends.cuda.panels import upload
    from ekmor_gpu._backends.cuda.port_stack import PortStack

    random = np.random.default_rng(rows)
    panels, stack = random.normal(size=(count, rows, width)), PortStack(rows, width)
    panels[-1, :, 0] = 3 * panels[0, :, 0] * (count > 1)
    for panel in panels:
        stack.append_orthonormal(cupy.asarray(panel, order="F"))
    V, live = stack.vectors().get(), stack.live().get()
    for port in range(width):
        rank = min(rows, count - (port == 0))
        q, r = np.linalg.qr(panels[:rank, :, port].T)
        assert live[port].tolist() == [True] * rank + [False] * (count - rank)
        assert np.allclose(V[port, :, :rank], q * np.sign(r.diagonal()), atol=1e-11) and not V[port, :, rank:].any()
    matrix = sp.random_array((rows, rows), density=min(1, 3 / rows), rng=random, format="csr")
    for first in {0, count - 1}:
        expected = np.array([own.T @ (matrix @ own[:, first:]) for own in V])
        found = stack.project([upload(matrix), upload(-2 * matrix)], stack, first)
        assert np.allclose([each.get() for each in found], [expected, -2 * expected], atol=1e-12)
    assert np.allclose(stack.project([None], stack)[0].get(), V.transpose(0, 2, 1) @ V, atol=1e-12)


with standin.installed():
    if len(sys.argv) > 1:
        import cupy

        from ekmor_gpu._backends.cuda import port_stack

        port_stack._module = lambda: cupy.RawModule(code=Path(sys.argv[1]).read_text())
    for sizes in ((1, 1, 2), (5, 2, 7), (127, 3, 1), (129, 2, 9), (4097, 2, 3), (8300, 1, 17)):
        check(*sizes)
print("all agree")
