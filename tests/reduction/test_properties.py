"""Seeded properties of random RLC networks."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import oracle

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

pytestmark = pytest.mark.parametrize("name", ["scipy", "cpu"])
methods, modes = st.sampled_from(["eks", "aeks", "rational"]), st.sampled_from(["block", "per-port"])


@st.composite
def systems(draw, kinds=KINDS, largest=40):
    seed, kind, nodes = draw(st.integers(0, 10**6)), draw(st.sampled_from(kinds)), draw(st.integers(3, largest))
    elements, ports = random_network(seed, kind, nodes, draw(st.integers(1, 3)))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "net.sp").write_text(f"* {kind} {seed}\n{elements}")
        return ek.load(Path(folder, "net.sp"), ports, drive=draw(st.sampled_from(["current", "voltage"])))


@settings(max_examples=60)
@given(systems(), methods, st.integers(1, 6))
def test_block_models_are_passive_at_any_order(name, system, method, order):
    model = ek.reduce(system, method, order_per_port=order, backend=name)
    H = model.frequency_response(np.geomspace(1e6, 1e13, 30))
    lowest = np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0]
    assert model.report.passive and (lowest > -1e-8 * abs(H).max(axis=(1, 2))).all()


@settings(max_examples=40)
@given(systems(("rc", "rlc", "singular")), methods, modes, st.integers(2, 5))
def test_dc_is_exact(name, system, method, mode, order):
    model = ek.reduce(system, method, order_per_port=order, mode=mode, backend=name)
    assert oracle.relative_error(model.frequency_response([0]), oracle.response(oracle.dense(system), [0])) < 1e-8


@settings(max_examples=40)
@given(systems(largest=10), methods, modes)
def test_a_complete_space_is_exact(name, system, method, mode):
    model = ek.reduce(system, method, order_per_port=80, mode=mode, backend=name)
    assert model.order <= system.order * (len(system.input_names) if mode == "per-port" else 1)
    assert oracle.error_of(model, system) < 1e-6
