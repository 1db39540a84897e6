"""Imports follow the data, and never point back."""

import re

from support.command import ROOT

LAYERS = [
    *("_linalg", "_circuit", "_readers", "_system", "_load", "_model", "_export", "_backends", "_sparse", "_reduction"),
    *("_nets", "_reduce", "_shrink", "_analysis", "_batch", "_bench", "_cli"),
]


def test_no_layer_imports_a_later_one():
    backwards = []
    for at, layer in enumerate(LAYERS):
        paths = [*(ROOT / "ekmor_gpu" / layer).rglob("*.py"), *(ROOT / "ekmor_gpu").glob(f"{layer}.py")]
        assert paths
        for path in paths:
            imported = re.findall(r"from ekmor_gpu\.(_\w+)", path.read_text())
            backwards += [(path.name, name) for name in imported if name in LAYERS[at + 1 :]]
    assert not backwards
