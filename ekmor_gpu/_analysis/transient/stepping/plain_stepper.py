"""The stepper in Python, for large circuits, whose time is all in the solves, and for installs without the kernels.

kernels/cpu/transient/stepper.h is its fast twin. Steps are powers of two, so that few factors serve a whole run.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.pieces import STAGES
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics, StepTolerances
from ekmor_gpu._analysis.transient.stepping.radau import radau
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._types import Array

# The factors that are kept have about so many unknowns in all.
_KEPT_UNKNOWNS = 2**21
# Before any output has moved, its swing counts as this share of the unknowns'.
_FIRST_SWING = 1e-2
# Currents count as at least this share of the voltages, and the other way round, so that rounding sets no step.
_OTHER_KIND = 1e-6
# A term has died away after so many time constants.
_LIFETIME = 30


class PlainStepper:
    """A step is judged by the jumps of the charges and of the outputs at its start."""

    def __init__(self, dynamics: Dynamics, inputs: Inputs, tolerances: StepTolerances) -> None:
        self._dynamics, self._inputs, self._tolerances = dynamics, inputs, tolerances
        matrices = dynamics.matrices
        self._shifts, self._per_charge = host_shifts(matrices.E, matrices.A), dynamics.per_charge()
        self._solvers = lru_cache(max(_KEPT_UNKNOWNS // (matrices.size + 1), 4))(self._factored)
        self._charges, self._last = np.zeros(matrices.size), np.zeros(matrices.L.shape[0])
        self._edge, self._since_edge, self._longest = 0, 0.0, inputs.stop
        levels = inputs.levels
        self._columns = np.repeat(np.arange(levels.shape[1]), np.diff(levels.indptr))
        self._corner_keys = self._columns * len(inputs.edges) + levels.indices
        self.largest_states, self._swings, self.errors, self.drift = np.zeros(2), np.zeros(2), np.zeros(2), 0.0

    @property
    def reached(self) -> float:
        return float(self._inputs.edges[self._edge])

    def add_charges(self, charges: Array) -> None:
        self._charges += charges

    def advance(self, until: float, most: int) -> tuple[Array, Array]:
        """Each step's start and length, and its coefficients, until `until` is reached or `most` steps are made."""
        times: list[tuple[float, float]] = []
        coefficients = []
        while len(times) < most and self.reached < until:
            remaining = self._inputs.edges[self._edge + 1] - self.reached - self._since_edge
            step, outputs = self._accepted_step(remaining)
            times.append((self.reached + self._since_edge, step))
            coefficients.append(outputs)
            self._edge, self._since_edge = (
                (self._edge + 1, 0.0) if step == remaining else (self._edge, self._since_edge + step)
            )
        return np.array(times), np.array(coefficients)

    def _accepted_step(self, remaining: float) -> tuple[float, Array]:
        shortest, most_change = max(1e-15 * (self.reached + self._since_edge), 1e-20 * self._inputs.stop), 0.9
        while True:
            step = 2.0 ** np.floor(np.log2(max(min(self._longest, self._source_limit()), shortest)))
            # A sliver before the edge would be all rounding.
            step = remaining if remaining <= 1.001 * step else step
            states, outputs = self._solved(step)
            excess = self._judged(states, outputs, must_do=step <= 2 * shortest)
            change = 0.8 * (excess + 1e-30) ** (-1 / STAGES)
            if excess <= 1 or step <= 2 * shortest:
                self._longest = max(self._longest * (step == remaining), step * min(max(change, 1), 8))
                return step, outputs
            # A transient that is far faster than the step leaves the same jump until the step is as short.
            self._longest, most_change = step * min(change, most_change), 0.125

    def _begun(self) -> tuple[Array, Array]:
        terms = self._inputs.terms[self._inputs.terms["start"] <= self.reached]
        return terms, self.reached - terms["start"] + self._since_edge

    def _source_limit(self) -> float:
        terms, ages = self._begun()
        lives = (terms["rate"] != 0) & (terms["rate"].real * ages > -_LIFETIME)
        rates = terms["rate"][lives]
        return np.maximum(2 / abs(rates), ages[lives] * (rates.imag == 0)).min(initial=np.inf)

    def _inputs_at(self, offsets: Array) -> Array:
        edges, levels = self._inputs.edges, self._inputs.levels
        last = self._corner_keys.searchsorted(np.arange(levels.shape[1]) * len(edges) + self._edge, "right") - 1
        begin, end = edges[levels.indices[last]], edges[levels.indices[last + 1]]
        slopes = (levels.data[last + 1] - levels.data[last]) / (end - begin)
        u = levels.data[last] + slopes * (self.reached - begin + self._since_edge + offsets[:, None])
        terms, ages = self._begun()
        np.add.at(u.T, terms["column"], (terms["size"] * np.exp(terms["rate"] * (ages + offsets[:, None]))).real.T)
        return u

    def _factored(self, step: float) -> list[Callable[[Array], Array]]:
        return [self._shifts.vector_solver(complex(rate / step)) for rate in radau().rates]

    def _solved(self, step: float) -> tuple[Array, Array]:
        """The coefficients of the unknowns and of the outputs."""
        rule, matrices, u = radau(), self._dynamics.matrices, self._inputs_at(step * radau().nodes)
        # Steps that differ by the rounding of their times share a factor.
        step = float(f"{step:.8e}")
        right = (matrices.B @ (rule.mixes @ u).T).T + np.outer(
            rule.rates * rule.mixes.sum(axis=1) / step, self._charges
        )
        stages = [solve(own) for solve, own in zip(self._solvers(step), right, strict=True)] if matrices.size else right
        states = (rule.unmixes @ stages).real
        if not abs(states).max(initial=0) < 1e30:
            raise OverflowError
        return states, (matrices.L @ states.T + sp.csr_array(matrices.D) @ (rule.to_bernstein @ u).T).T

    def _judged(self, states: Array, outputs: Array, must_do: bool) -> float:
        """The step's error over what is allowed. A step that holds, or must do, becomes the state."""
        dynamics, tolerances = self._dynamics, self._tolerances
        first, following = (dynamics.matrices.E @ states[end] for end in (0, -1))
        largest = np.maximum(self.largest_states, by_kind(states[-1] * dynamics.units, dynamics.unknown_is_current))
        sizes = np.maximum(largest, _OTHER_KIND * largest[::-1]) + 1e-100
        of_states = (by_kind((first - self._charges) * self._per_charge, dynamics.unknown_is_current) / sizes).max()
        jumps = abs(outputs[0] - self._last)
        if not self._since_edge:
            # At a corner an output may truly jump, as a capacitor's current does.
            jumps = np.minimum(jumps, abs(radau().highest_degree @ outputs))
        errors = by_kind(jumps, dynamics.output_is_current)
        swings = np.maximum(self._swings, by_kind(outputs[-1], dynamics.output_is_current))
        floors = np.where(tolerances.output_floors, tolerances.output_floors, _FIRST_SWING * sizes)
        excess = max(of_states / tolerances.states, *(errors / np.maximum(swings, floors) / tolerances.outputs))
        if excess <= 1 or must_do:
            self._charges, self._last, self.largest_states, self._swings = following, outputs[-1], largest, swings
            self.errors, self.drift = np.maximum(self.errors, errors), self.drift + of_states**2 / 2
        return excess


def by_kind(values: Array, is_current: Array) -> Array:
    """The largest size among the voltages, and that among the currents."""
    return np.array([abs(values).max(where=kind, initial=0.0) for kind in (~is_current, is_current)])
