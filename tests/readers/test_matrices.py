import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import oracle

import ekmor_gpu as ek

random = np.random.default_rng(0)
E, A = np.diag([1, 2, 3, 4]), random.integers(-2, 3, (4, 4)) - 9 * np.eye(4, dtype=int)
B, C, D = random.normal(size=(4, 2)), random.normal(size=(3, 4)), random.normal(size=(3, 2))
HZ = [0.1, 1.0]


def save_v73(path, arrays):
    """As MATLAB lays it out: a header block, transposed dense arrays, and sparse ones as groups."""
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if name == "A":
                matrix, item = sp.csc_array(array.astype(float)), file.create_group(name)
                item["data"], item["ir"], item["jc"] = (
                    matrix.data,
                    matrix.indices.astype("u8"),
                    matrix.indptr.astype("u8"),
                )
                item.attrs["MATLAB_sparse"] = np.uint64(len(array))
            else:
                item = file.create_dataset(name, data=array.T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_set(pattern):
    def save(path, arrays):
        for name, array in arrays.items():
            with open(path.with_name(pattern.format(name)), "wb") as stream:
                scipy.io.mmwrite(stream, sp.coo_array(array) if name == "A" else array)

    return save


WRITERS = {
    "m.mat": lambda path, arrays: scipy.io.savemat(path, arrays | {"B": sp.csc_array(arrays["B"])}),
    "v73.mat": save_v73,
    "m.npz": lambda path, arrays: np.savez(path, **arrays),
    "m.B": save_set("m.{}"),
    "m_B.mtx": save_set("m_{}.mtx"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("arrays", "meant"),
    [
        ({"E": E, "A": A, "B": B, "C": C, "D": D}, (E, A, B, C, D)),
        ({"A": A, "B": B}, (np.eye(4), A, B, B.T, 0)),
        ({"G": -A, "C": E, "B": B, "L": C.T}, (E, A, B, C, 0)),
    ],
)
def test_formats_and_conventions(tmp_path, name, arrays, meant):
    WRITERS[name](tmp_path / name, arrays)
    assert np.allclose(ek.load(tmp_path / name).frequency_response(HZ), oracle.response(meant, HZ), rtol=1e-12)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"A": A, "G": A, "B": B}, "ambiguous"),
        ({"A": A}, "missing"),
        ({"A": A, "B": B[:3]}, r"B has shape \(3, 2\)"),
        ({"A": A * np.nan, "B": B}, "NaN"),
        ({"A": A * 1j, "B": B}, "complex"),
        ({"A": np.array([{}]), "B": B}, r"m\.npz"),
    ],
)
def test_refusals(tmp_path, arrays, message):
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.raises(ek.EkmorError, match=message):
        ek.load(tmp_path / "m.npz")
