"""Where the next true calls go, and what their values say of the networks."""

from dataclasses import dataclass, replace

import numpy as np

from cosmobambi.engine.active.region import Lesson, Region, Trial
from cosmobambi.engine.active.space import Known, Space
from cosmobambi.engine.active.targets import tolerance
from cosmobambi.engine.active.training import weight_covariance_root
from cosmobambi.engine.arrays import Array, Indices
from cosmobambi.engine.frame import Frame

_REACH = 6.0  # in depths
_RANDOM_SHARE = 0.25
_EDGE_SHARE = 0.025  # of the candidates: if most of these are judged rightly, under 1% of the mass is not


@dataclass(frozen=True)
class Doubt:
    """The covariance of a region's tempered predictions: Laplace's for one network, plus the ensemble's."""

    region: Region
    lesson: Lesson
    weight_root: Array

    @classmethod
    def of(cls, region: Region, lesson: Lesson) -> "Doubt":
        return cls(region, lesson, weight_covariance_root(region.learners[0], lesson.loss))

    def factor(self, t: Array) -> Array:
        """F, with F Fᵀ the covariance between the points."""
        jacobian = self.region.learners[0].network.jacobian(self.region.frame.whiten(t), np.ones(len(t)))
        drops = self.region.trained.ensemble.drops(t)
        deviations = (drops - drops.mean(axis=0)).T / np.sqrt(len(drops) - 1)
        return np.column_stack([jacobian @ self.weight_root.T, deviations])

    def tolerance(self, space: Space, t: Array) -> Array:
        log_l = self.region.trained.predict(t).log_l
        depths = self.lesson.fall(log_l, space.log_density(t)) / self.lesson.depth
        return np.hypot(tolerance(depths), self.region.learners[0].noise)

    def variance(self, t: Array) -> Array:
        """With what the networks could not fit of their own training calls."""
        return np.sum(self.factor(t) ** 2, axis=1) + self.region.learners[0].noise ** 2 + 1e-8


def choose(rng: np.random.Generator, space: Space, doubt: Doubt, candidates: Array, n: int) -> Array:
    """Mostly the calls that take away the most doubt, and some at random, in case the doubt is misplaced."""
    n = min(n, len(candidates) // 2)
    n_random = int(_RANDOM_SHARE * n)
    factor = doubt.factor(candidates) / doubt.tolerance(space, candidates)[:, None]
    rows = _most_informative(factor, n - n_random)
    others = rng.choice(np.setdiff1d(np.arange(len(candidates)), rows), n_random, replace=False)
    return candidates[np.concatenate([rows, others])]


def _most_informative(factor: Array, n: int) -> Indices:
    """Greedily, by the fall in the summed variance of all candidates (Cohn 1996, Neural Networks 9, 1071)."""
    # No one wild variance may outweigh the rest.
    size = np.linalg.norm(factor, axis=1)
    factor = factor / np.maximum(size / (5 * np.median(size) + 1e-12), 1)[:, None]
    covariance, rows = (factor @ factor.T).astype(np.float32), np.empty(n, dtype=np.intp)
    for i in range(n):
        variances = np.maximum(np.diag(covariance), 0) + 1
        gain = np.einsum("ij,ij->i", covariance, covariance) / variances
        gain[rows[:i]] = -1
        row = rows[i] = gain.argmax()
        covariance -= np.outer(covariance[row], covariance[row] / variances[row])
    return rows


def at_edge(region: Region, candidates: Array) -> Array:
    """The candidates that are least surely on either side of the edge of zero likelihood."""
    edge = region.trained.edge
    if edge is None:
        return candidates[:0]
    return candidates[np.argsort(np.abs(edge.log_odds(candidates)))[: int(_EDGE_SHARE * len(candidates))]]


def with_fast_variations(rng: np.random.Generator, space: Space, frame: Frame, points: Array) -> list[Array]:
    """For each point, a group that starts with it and varies only the fast parameters, as the frame allows."""
    fast = space.problem.fast
    if not len(fast):
        return list(points[:, None])
    n_variations = min(2 + 2 * len(fast), 16)
    precision = (frame.inverse.T @ frame.inverse)[np.ix_(fast, fast)]
    steps = rng.normal(size=(len(points), 4 * n_variations, len(fast))) @ np.linalg.inv(
        np.linalg.cholesky(precision)
    )
    trials = np.repeat(points[:, None], 4 * n_variations, axis=1)
    trials[..., fast] += steps
    permitted = space.permits(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
    return [
        np.vstack([point, tried[ok][:n_variations]])
        for point, tried, ok in zip(points, trials, permitted, strict=True)
    ]


def put_to_trial(space: Space, doubt: Doubt, fresh: Known) -> Trial:
    """The errors on calls that were not yet trained on are an honest test."""
    region, lesson = doubt.region, doubt.lesson
    prediction = region.trained.predict(fresh.t)
    alive = np.isfinite(fresh.log_l)
    wrong_side = (prediction.log_odds_zero > 0) == alive
    edge_holds = region.beta == 1 and region.trained.edge is not None and wrong_side.sum() <= 1
    if not alive.any():
        return replace(region.trial, member_misfits=None, edge_holds=bool(edge_holds))
    fresh, predicted = fresh[alive], prediction.log_l[alive]
    # How far beyond the cloud's reach a call lies is no matter.
    reach = _REACH * region.depth
    error = np.minimum(lesson.fall(predicted, fresh.log_prior), reach) - np.minimum(
        lesson.fall(fresh.log_l, fresh.log_prior), reach
    )
    error = np.where(fresh.at_most, np.minimum(error, 0), error)
    weights = doubt.tolerance(space, fresh.t) ** -2
    variance = doubt.variance(fresh.t)
    # The median guards against one vast claimed variance, and the sums against a few vast errors.
    calibration = float(
        max(weights @ error**2 / (weights @ variance), np.median(error**2 / variance) / 0.455)
    )
    loss = lesson.loss_of(fresh)
    return Trial(
        beta=region.beta,
        error=float(np.median(np.abs(error))),
        calibration=calibration**0.7 * region.trial.calibration**0.3,
        member_misfits=np.array(
            [loss(each.network(loss.z), region.learners[0].noise)[0] for each in region.learners]
        )
        / len(fresh),
        climbed=bool(lesson.fall(fresh.log_l, fresh.log_prior).min() < -region.depth),
        edge_holds=bool(edge_holds),
    )


def next_beta(region: Region, lesson: Lesson) -> float:
    """Cool as fast as the errors allow. They are compared with the width of lnL over the cloud."""
    error = region.trial.error / np.sqrt(max(region.n_dim, 4) / 7)
    factor = 8 if error < 0.1 else 4 if error < 0.7 else 2 if error < 2 else 1
    # Whatever the errors, the calls themselves map a zone in which there are many. This is what crosses cliffs.
    n_mapping = 30 + (region.n_dim + 1) * (region.n_dim + 2)
    log_l = np.sort(lesson.known.log_l[lesson.known.informative & (lesson.remoteness < 2)])[::-1]
    if len(log_l) > n_mapping:
        factor = max(factor, min(8, region.depth / (region.beta * (log_l[0] - log_l[n_mapping]) + 1e-9)))
    beta = region.beta * (1 if region.trial.climbed else factor)
    return 1.0 if beta > 0.7 else beta
