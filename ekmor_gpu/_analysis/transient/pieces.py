"""Waveforms as quartic pieces, from which come the printed rows, the extremes and the means."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from ekmor_gpu._types import Array

STAGES = 5
# Times that differ by this share of their size are one: rounding has made them differ.
SAME_TIME = 1e-12


def bernstein(fractions: Array) -> Array:
    """The weights of a piece's coefficients, at these shares of its length."""
    powers, x = np.arange(STAGES), np.asarray(fractions)[..., None]
    return np.array([comb(STAGES - 1, power) for power in range(STAGES)]) * x**powers * (1 - x) ** powers[::-1]


@dataclass(frozen=True)
class Pieces:
    """A piece runs from its first coefficient to its last, and stays between the least and the greatest."""

    starts: Array
    lengths: Array
    coefficients: Array  # (pieces, STAGES, waveforms)

    @staticmethod
    def joined(chunks: Sequence["Pieces"]) -> "Pieces":
        fields = ("starts", "lengths", "coefficients")
        return Pieces(*(np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in fields))

    @property
    def ends(self) -> Array:
        return self.starts + self.lengths

    def at(self, t: Array) -> Array:
        """Where a waveform jumps, its value just before."""
        piece = np.maximum(self.starts.searchsorted(t * (1 - SAME_TIME)) - 1, 0)
        weights = bernstein(np.clip((t - self.starts[piece]) / self.lengths[piece], 0, 1))
        return sum(weights[:, [stage]] * self.coefficients[piece, stage] for stage in range(STAGES))  # type: ignore[return-value]

    def resolved(self) -> tuple["Pieces", Array]:
        """Plain pieces that show all there is, and the seconds that each stands for."""
        return self, self.lengths
