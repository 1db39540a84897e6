"""Lines in time, against the telegrapher's equations, solved at each frequency and transformed back."""

import numpy as np
import pytest
import scipy.linalg as la
from support import ngspice

import ekmor_gpu as ek

STOP, SAMPLES = 2e-8, 2**15


def exact_far_ends(R, L, G, C, near_ohms, far_ohms, far_farads, source):
    """Conductor 0 is driven. The line is cut in pieces, whose chain matrices do not overflow."""
    count, t = len(R), np.arange(SAMPLES) * 2 * STOP / SAMPLES
    damping, unit = 6 / STOP, np.eye(count)
    s = (damping + 2j * np.pi * np.fft.rfftfreq(SAMPLES, t[1]))[:, None, None]
    piece = la.expm(np.block([[0 * s * unit, (R + s * L) / 50], [(G + s * C) * 50, 0 * s * unit]]) / 8)
    volts, amperes = unit + 0 * s, 50 * (1 / far_ohms + s * far_farads) * unit
    near = np.linalg.matrix_power(piece, 8) @ np.concatenate([volts, amperes], axis=1)
    gains = np.linalg.inv(near[:, :count] + near_ohms / 50 * near[:, count:])[:, :, 0]
    spectrum = np.fft.rfft(source(t) * np.exp(-damping * t))
    return t, np.fft.irfft(gains * spectrum[:, None], axis=0) * np.exp(damping * t)[:, None]


@pytest.mark.parametrize("seed", range(9))
def test_lossy_and_coupled_lines(write, kernels, seed):
    random, count = np.random.default_rng(seed), 1 + seed % 3
    near = abs(np.subtract.outer(*[np.arange(count)] * 2))
    L = 10 ** random.uniform(-7.7, -6.7) * random.uniform(0.1, 0.4) ** near
    C = L[0, 0] / 3000 * np.where(near, -(random.uniform(0.05, 0.2) ** near), 1.0)
    R, G = 10 ** random.uniform(-1, 2.7) * (seed > 2) * np.eye(count), 1e-3 * (seed > 5) * np.eye(count)
    ends = 10 ** random.uniform(0.7, 2), 10 ** random.uniform(1.3, 4), 10 ** random.uniform(-13, -12)
    lower = (" ".join(map(str, matrix[np.tril_indices(count)])) for matrix in (R, L, G, C))
    a, b = (" ".join(f"{side}{at}" for at in range(count)) for side in "ab")
    text = f"* t\nV1 s 0 PWL(0 0 1n 0 1.2n 1 6n 1 6.3n 0)\nW1 N={count} {a} 0 {b} 0 RLGCMODEL=m L=1\n"
    text += ".model m W MODELTYPE=RLGC N={} Ro={} Lo={} Go={} Co={}\n".format(count, *lower)
    for at in range(count):
        text += f"Ra{at} {'0' if at else 's'} a{at} {ends[0]}\nRb{at} b{at} 0 {ends[1]}\nCb{at} b{at} 0 {ends[2]}\n"
    found = ek.tran(write(f"{text}.tran 20p {STOP}\n"), nodes=["b*"])
    t, volts = exact_far_ends(R, L, G, C, *ends, lambda t: np.interp(t, [1e-9, 1.2e-9, 6e-9, 6.3e-9], [0, 1, 1, 0]))
    missed = abs(found.volts - np.column_stack([np.interp(found.t, t, own) for own in volts.T])).max()
    assert found.converged and missed < 3e-4 * np.ptp(found.volts)


def test_an_ideal_edge_bounces_between_mismatched_ends_for_a_thousand_delays(write, kernels):
    text = "* t\nV1 s 0 PULSE(0 1 0.25n 1f 1f 1 2)\nR1 s a 0.1\nT1 a 0 b 0 Z0=50 TD=1n\nR2 b 0 1meg\n.tran 1n 1u\n"
    found, near, far = ek.tran(write(text), nodes=["b"]), (0.1 - 50) / 50.1, (1e6 - 50) / (1e6 + 50)
    expected = 50 / 50.1 * (1 + far) * (1 - (near * far) ** (np.arange(1001) // 2)) / (1 - near * far)
    assert found.converged and abs(found.volts[:, 0] - expected).max() < 1e-6
    assert found.highest[0] == pytest.approx(expected.max(), abs=1e-4)


@pytest.mark.parametrize("start", ["", " uic"])
def test_a_line_on_a_supply(write, tmp_path, start):
    elements = "V1 a 0 1.2\nT1 a 0 b 0 Z0=30 TD=0.4n\nR1 b 0 80\nC1 b 0 2p\nI1 b 0 PULSE(2m 9m 1n 0.2n 0.2n 1n)\n"
    found = ek.tran(write(f"* t\n{elements}.tran 0.03n 4n{start}\n.print tran v(b)\n"))
    t, volts = ngspice.simulate(tmp_path, elements, f"tran 0.1p 4n{start}", ["v(b)"])
    assert abs(found.volts[:, 0] - np.interp(found.t, t, volts[:, 0])).max() < 0.01 * np.ptp(volts)


def test_a_ladder_states_what_it_rounds_off(write, monkeypatch):
    monkeypatch.setattr("ekmor_gpu._analysis.transient.lines.choice._MOST_CROSSINGS", 0)
    text = "* t\nV1 s 0 PWL(0 0 1n 0 1.2n 1)\nRs s a 50\nT1 a 0 b 0 Z0=50 TD=0.5n\nRl b 0 50\n.tran 1p 3n\n"
    found = ek.tran(write(text), nodes=["b"])
    missed = abs(found.volts[:, 0] - np.interp(found.t, [1.5e-9, 1.7e-9], [0, 0.5])).max()
    assert not found.converged and missed / 3 < found.error < 30 * missed
