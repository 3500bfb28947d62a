"""An emulated posterior's chain, as the checks on the emulator read it: its modes, outskirts and peaks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from cosmobambi.core.arrays import Array, Indices, Mask
from cosmobambi.core.result import Result
from cosmobambi.emulation.learning import TheoryLearner
from cosmobambi.emulation.tracking import Cloud, n_particles
from cosmobambi.emulation.tuning import TUNING
from cosmobambi.evidence.audit import outskirts_power, spread_draws, widening
from cosmobambi.evidence.diagnostics import nearest_modes

_PEAK_POWER = 300.0
"""Draws from the posterior to this power lie within about 0.01 of its top in lnL."""
_DRAWS_A_MODE = 150


@dataclass(frozen=True)
class Chain:
    """An emulated posterior's rows, in working coordinates."""

    t: Array
    log_l: Array
    height: Array
    """ln(prior × L)."""
    weights: Array
    modes: Indices

    @classmethod
    def of(cls, result: Result, learner: TheoryLearner) -> "Chain":
        t = learner.space.working(result.samples)
        height = result.log_l + learner.space.log_density(t)
        return cls(t, result.log_l, height, result.weights, nearest_modes(result))

    def tilt(self, height: Array) -> Array:
        """ln of the audit's distribution over the posterior, up to a constant: it favours the outskirts."""
        n_dim = self.t.shape[1]
        return widening(np.maximum(self.height.max() - height, 0), outskirts_power(n_dim), n_dim)

    @property
    def audit_log_weights(self) -> Array:
        return np.log(self.weights + 1e-300) + self.tilt(self.height)

    def draw(self, rng: np.random.Generator, n: int, factors: Array | Mask | float = 1.0) -> Indices:
        """Rows from the audit's distribution times `factors`, spread evenly over the modes and over lnL."""
        with np.errstate(divide="ignore"):
            log_weights = self.audit_log_weights + np.log(np.asarray(factors, dtype=float))
        return spread_draws(
            rng, log_weights, self.modes + np.argsort(np.argsort(self.log_l)) / len(self.t), n
        )

    def weighty_modes(self) -> Indices:
        return np.flatnonzero(np.bincount(self.modes, self.weights) > TUNING.least_mode_share)

    def expected_rms(self, learner: TheoryLearner, rows: Indices) -> float:
        """The emulator's error in lnL over the posterior, from rows that `draw` gave."""
        return learner.expected_rms(self.t[rows], softmax(-self.tilt(self.height[rows])))

    def poorly_learned(self, learner: TheoryLearner) -> Array:
        """Draws from each mode in which the emulator's error is too large for an audit to pass."""
        shares, found = np.bincount(self.modes, self.weights), [self.t[:0]]
        for mode in self.weighty_modes():
            rows = self.draw(learner.rng, _DRAWS_A_MODE, self.modes == mode)
            # A slight mode adds little to the error of lnZ, so it may be learned less closely.
            leeway = TUNING.leeway_in_chain * min(2.0, (shares.max() / shares[mode]) ** 0.5)
            if self.expected_rms(learner, rows) > leeway * learner.target_rms:
                found.append(self.t[np.unique(rows)])
        return np.vstack(found)

    def peaks(self, learner: TheoryLearner) -> Array:
        """The top of the emulated posterior, and the best row of each other mode that holds mass."""
        space, rng = learner.space, learner.rng

        def height(t: Array) -> Array:
            return learner.likelihood(t) + space.log_density(t)

        main = self.modes[self.height.argmax()]
        start = self.t[self.draw(rng, n_particles(self.t.shape[1]), self.modes == main)]
        cloud = learner.tracker.follow(rng, height, Cloud(start, np.empty(0)), _PEAK_POWER)
        tops = np.vstack([cloud.t.mean(axis=0), cloud.t[cloud.log_l.argmax()], self.t[self.height.argmax()]])
        tops = tops[space.permits(tops)]
        others = [
            np.where(self.modes == mode, self.height, -np.inf).argmax() for mode in self.weighty_modes()
        ]
        return np.vstack(
            [tops[height(tops).argmax()], *(self.t[row] for row in others if self.modes[row] != main)]
        )
