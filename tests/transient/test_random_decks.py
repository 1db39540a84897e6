"""Generated decks against ngspice: the rows, the extremes, and the stated error."""

import numpy as np
import pytest
from scipy.ndimage import median_filter
from support import ngspice
from support.decks import STOP, random_deck

import ekmor_gpu as ek


def by_ngspice(folder, deck, steps, times):
    """Its rows and its extremes, twice: as they are, and without the spikes that its lines make of an ideal edge."""
    options = ".options reltol=1e-7 vntol=1e-10 abstol=1e-14 chgtol=1e-18 minbreak=1e-19 method=gear"
    # A line's own breakpoints multiply until ngspice stalls, and steps this fine do without them.
    elements = deck.elements.replace(" TD=", " REL=1e9 ABS=1e30 TD=")
    t, volts = ngspice.simulate(folder, elements + options, f"tran {STOP / steps} {STOP}", deck.printed)
    assert t[-1] == pytest.approx(STOP, rel=1e-6)
    rows, even = (
        np.column_stack([np.interp(at, t, own) for own in volts.T]) for at in (times, np.linspace(0, STOP, steps))
    )
    # It interpolates a line's past by parabolas, which overshoot a jump for a step or two.
    calm = median_filter(even, (9, 1)) if "TD=" in elements else volts
    return np.array([np.vstack([rows, each.min(0), each.max(0)]) for each in (volts, calm)])


@pytest.mark.parametrize("seed", [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 500))])
def test_a_deck_agrees_with_ngspice(write, tmp_path, kernels, seed):
    deck = random_deck(seed)
    found = ek.tran(write(deck.text()))
    ours, coarse = np.vstack([found.volts, found.lowest, found.highest]), by_ngspice(tmp_path, deck, 15_000, found.t)
    for steps in (50_000, 400_000):
        fine = by_ngspice(tmp_path, deck, steps, found.t)
        missed = abs(ours - np.clip(ours, fine.min(axis=0), fine.max(axis=0))).max()
        # ngspice is itself unsure by what its step changes.
        if is_honest := found.error > (missed - 3 * abs(coarse - fine)[1].max()) / 3:
            break
    assert found.converged and is_honest and missed < 0.01 * (fine[1, -1] - fine[1, -2]).max()
