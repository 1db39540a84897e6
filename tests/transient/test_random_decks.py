"""Generated decks against ngspice: the rows, the extremes, and the stated error."""

import numpy as np
import pytest
from support import ngspice
from support.decks import STOP, random_deck

import ekmor_gpu as ek


def by_ngspice(folder, deck, steps, times):
    """Its rows and its extremes."""
    options = ".options reltol=1e-7 vntol=1e-10 abstol=1e-14 chgtol=1e-18 minbreak=1e-19 method=gear"
    # A line's own breakpoints multiply until ngspice stalls, and steps this fine do without them.
    elements = deck.elements.replace(" TD=", " REL=1e9 ABS=1e30 TD=")
    t, volts = ngspice.simulate(folder, elements + options, f"tran {STOP / steps} {STOP}", deck.printed)
    assert t[-1] == pytest.approx(STOP, rel=1e-6)
    return np.vstack([np.column_stack([np.interp(times, t, own) for own in volts.T]), volts.min(0), volts.max(0)])


@pytest.mark.parametrize("seed", [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 500))])
def test_a_deck_agrees_with_ngspice(write, tmp_path, kernels, seed):
    deck = random_deck(seed)
    found = ek.tran(write(deck.text()))
    coarse, fine = (by_ngspice(tmp_path, deck, steps, found.t) for steps in (15_000, 50_000))
    missed = abs(np.vstack([found.volts, found.lowest, found.highest]) - fine).max()
    assert found.converged and missed < 0.01 * (fine[-1] - fine[-2]).max()
    # ngspice is itself unsure by what its step changes.
    assert found.error > (missed - 3 * abs(coarse - fine).max()) / 3
