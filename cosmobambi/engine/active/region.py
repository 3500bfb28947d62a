"""One mode in the making: its temperature, its cloud of particles and its networks."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import softmax

from cosmobambi.engine.active.ensemble import Scaling
from cosmobambi.engine.active.space import Known
from cosmobambi.engine.active.surrogate import Expert
from cosmobambi.engine.active.targets import DropLoss, gaussian_depth, tolerance
from cosmobambi.engine.active.training import Learner
from cosmobambi.engine.arrays import Array
from cosmobambi.engine.frame import Frame

_MOST_TRAINING_CALLS = 3000


def cloud_size(n_dim: int) -> int:
    return 300 + 40 * n_dim


def cloud_power(n_dim: int) -> float:
    """The cloud follows L to this fraction of β, so that calls also cover the posterior's outskirts."""
    return 1 - min(0.5, 1.05 / np.sqrt(n_dim))


def first_beta(log_l: Array, n_dim: int) -> float:
    """The β at which L^β covers the best fifth of these calls well."""
    return n_dim / 4 / max(float(log_l.max() - np.quantile(log_l, 0.8)), n_dim / 4)


@dataclass
class Trial:
    """How the networks did on the last calls that they had not seen."""

    beta: float = 0.0
    """The temperature of those calls."""
    error: float = np.inf
    """The median of |true - predicted|, tempered."""
    calibration: float = 1.0
    """The squared errors over the variances that the networks had claimed."""
    member_misfits: Array | None = None
    climbed: bool = False
    """The calls rose well above the old peak, so the mode is not reached yet."""
    edge_holds: bool = False


@dataclass
class Region:
    cloud: Array
    frame: Frame
    beta: float
    probe: int | None = None
    """The scout's probe that it descends from."""
    depth: float = 0.0
    """The fall of the tempered posterior that holds most of it."""
    learners: list[Learner] = field(default_factory=list)
    expert: Expert | None = None
    trial: Trial = field(default_factory=Trial)
    n_calls: int = 0
    stale: bool = True
    """It has calls that its networks have not been trained on."""
    expected_rms: float = np.inf
    asleep: bool = False
    """It holds too little of the evidence to be worth a call."""

    def __post_init__(self) -> None:
        self.depth = self.depth or gaussian_depth(self.n_dim)

    @property
    def n_dim(self) -> int:
        return self.cloud.shape[1]

    @property
    def trained(self) -> Expert:
        assert self.expert is not None
        return self.expert

    def lesson(self, known: Known) -> "Lesson":
        """`known` is the calls of its cell, of which some must be informative."""
        reach = 2 * np.quantile(self.frame.distance2(self.cloud), 0.99) + 4
        remoteness = self.frame.distance2(known.t) / reach
        near = known.informative & (remoteness <= max(2.0, remoteness[known.informative].min()))
        is_trusted = self.trial.error < 0.3 or (self.probe is not None and not self.trial.beta)
        headroom = (2.0 + self.n_dim) * (10 if is_trusted and self.beta < 1 else 1)
        scaling = Scaling(self.frame, self.beta, float(known.log_l[near].max()), headroom)
        top = float((self.beta * known.log_l + known.log_prior)[near].max())
        return Lesson(known, scaling, top, self.depth, remoteness)


@dataclass(frozen=True)
class Lesson:
    """The calls of a cell, weighed by where they lie in its tempered posterior."""

    known: Known
    scaling: Scaling
    top: float
    """The highest β lnL + ln(prior) of a true call."""
    depth: float
    remoteness: Array
    """Over 1 for a call far outside the cloud, which may be high because it is on another mode."""

    def fall(self, log_l: Array, log_prior: Array) -> Array:
        return self.top - self.scaling.beta * log_l - log_prior

    def loss_of(self, known: Known, remoteness: Array | float = 0.0) -> DropLoss:
        scaling, fall = self.scaling, self.fall(known.log_l, known.log_prior)
        sigma = np.hypot(tolerance(np.maximum(fall / self.depth, remoteness)), scaling.beta * known.blur)
        drop = scaling.beta * (scaling.peak - known.log_l)
        return DropLoss.of(scaling.frame.whiten(known.t), drop, sigma, fall, self.depth, known.at_most)

    @cached_property
    def loss(self) -> DropLoss:
        """Training costs no more as calls pile up: the newest and the nearest are kept."""
        rows = np.flatnonzero(np.isfinite(self.known.log_l))
        loss = self.loss_of(self.known[rows], self.remoteness[rows])
        if len(rows) > _MOST_TRAINING_CALLS:
            age = np.arange(len(rows), 0, -1)
            rows = rows[np.sort(np.argsort(age * np.sqrt(loss.sigma + 0.2))[:_MOST_TRAINING_CALLS])]
            loss = self.loss_of(self.known[rows], self.remoteness[rows])
        return loss

    def posterior_weights(self, log_l: Array) -> Array:
        """Of the cloud's particles, at the full β."""
        return softmax((1 - cloud_power(self.known.t.shape[1])) * self.scaling.beta * log_l)
