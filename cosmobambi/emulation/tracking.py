"""Following one mode of the emulated posterior as the emulator changes, in few calls of its likelihood.

A cloud of particles follows prior × L^power. One that is far from that is drawn anew around the top of a
climb. Then, where a quadratic fits the tempered lnL, the particles are drawn from its Gaussian, which costs
one call each. Elsewhere they take Metropolis steps, as in sequential Monte Carlo. The cloud only guides the
next theory calls: no result rests on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import softmax

from cosmobambi.core.arrays import Array
from cosmobambi.core.space import Space
from cosmobambi.core.whitening import Whitening
from cosmobambi.evidence.climb import Ascent, peak_axes, summit
from cosmobambi.evidence.particles import LogDensity, move

_MOST_STEPS, _MOST_UNSURE_MOVES = 40, 3
_QUADRATIC_COOLING, _METROPOLIS_COOLING = 3.0, 1.8
"""The factors by which each kind of step raises β."""
_USABLE_MISFIT, _SETTLED_MISFIT = 2.0, 0.5
"""The tempered error of a quadratic up to which it is followed, and at which its Gaussian is the cloud."""
_TRUST_RADIUS = 4.0
"""One step widens the cloud by no more than this factor."""
_METROPOLIS_STEPS = 10
_CLEAR_OF_EDGES = 0.8
"""A top is taken if this share of the draws around it has some likelihood. At an edge, half of them have."""


def n_particles(n_dim: int) -> int:
    """Half as many again as a quadratic has coefficients."""
    return max(128, 3 * (n_dim + 1) * (n_dim + 2) // 4)


def _n_scored(n_dim: int) -> int:
    """Enough particles to correct a quadratic that is nearly right, or to guide the calls."""
    return 96 + 4 * n_dim


@dataclass(frozen=True)
class Quadratic:
    """lnL = height + slope·(t - centre) - (t - centre)ᵀ curvature (t - centre) / 2."""

    centre: Array
    height: float
    slope: Array
    curvature: Array
    misfit: float
    """The rms error at the fitted points, each predicted without itself."""

    def __call__(self, t: Array) -> Array:
        offset = t - self.centre
        return self.height + offset @ self.slope - np.sum(offset @ self.curvature * offset, axis=1) / 2


@dataclass(frozen=True)
class Cloud:
    t: Array
    """The particles, in working coordinates."""
    log_l: Array
    """The emulated lnL of the first few particles, or of all."""
    curvature: Array | None = None
    """That of the last quadratic. It changes slowly, so the next fit starts from it and needs fewer calls."""
    is_settled: bool = False
    """True once a step has left the particles where they were, at the full power."""

    @property
    def scored(self) -> Array:
        return self.t[: len(self.log_l)]


class Tracker:
    def __init__(self, space: Space, prior_points: Array) -> None:
        """`prior_points` are draws from the prior, in working coordinates."""
        self._space = space
        low, self._prior_centre, high = np.quantile(prior_points, [0.16, 0.5, 0.84], axis=0)
        self._prior_precision = np.diag(4 / (high - low) ** 2)

    def follow(
        self,
        rng: np.random.Generator,
        log_l: LogDensity,
        start: Cloud,
        power: float,
        is_unsure: Callable[[Array], bool] = lambda _: False,
    ) -> Cloud:
        """The cloud under prior × L^power. Its lnL is all -inf if no particle finds any likelihood.

        Metropolis steps and new quadratics take most of the calls. Where `is_unsure` says of the particles
        that lnL is not yet known, those only cool the cloud, for a few rounds, and it may be left unsettled.
        """
        cloud = Cloud(start.t, log_l(start.t[: _n_scored(start.t.shape[1])]), start.curvature)
        if np.isfinite(cloud.log_l).any() and _QUADRATIC_COOLING**2 * _natural_beta(cloud) < power:
            cloud = self._around_top(rng, log_l, cloud, power)
        n_unsure_moves = 0
        for _ in range(_MOST_STEPS):
            if cloud.is_settled or not np.isfinite(cloud.log_l).any():
                break
            drawn = self._drawn(rng, log_l, cloud, power)
            if drawn is None and is_unsure(cloud.scored):
                n_unsure_moves += 1
                if n_unsure_moves > _MOST_UNSURE_MOVES or _METROPOLIS_COOLING * _natural_beta(cloud) > power:
                    break
            if drawn is None and len(cloud.log_l) < len(cloud.t):
                cloud = _fully_scored(cloud, log_l)
                drawn = self._drawn(rng, log_l, cloud, power)
            cloud = drawn or self._moved(rng, log_l, cloud, power)
        return cloud

    def _around_top(self, rng: np.random.Generator, log_l: LogDensity, cloud: Cloud, power: float) -> Cloud:
        """A climb from the best particle takes a tenth of the calls that cooling would.

        It can stall at a cut or at an edge of zero likelihood, and the cloud is then left as it was.
        """
        space, n_dim = self._space, cloud.t.shape[1]

        def height(t: Array) -> Array:
            return power * log_l(t) + space.log_density(t)

        heights = power * cloud.log_l + space.log_density(cloud.scored)
        start = Ascent(cloud.t[heights.argmax()], float(heights.max()))
        axes = peak_axes(space, height, start, Whitening.of(cloud.t).covariance)
        top = summit(space, lambda t: power * log_l(t), start, axes @ axes.T, True, 20 + 2 * n_dim)
        if top.covariance is not None:
            axes = peak_axes(space, height, top, top.covariance)
        t, share_permitted = self._permitted_draws(rng, top.t, axes)
        new = Cloud(t, log_l(t[: _n_scored(n_dim)]), cloud.curvature)
        is_clear = share_permitted > _CLEAR_OF_EDGES and np.isfinite(new.log_l).mean() > _CLEAR_OF_EDGES
        return new if is_clear else cloud

    def _drawn(self, rng: np.random.Generator, log_l: LogDensity, cloud: Cloud, power: float) -> Cloud | None:
        """A cloud from the Gaussian of a fitted quadratic, or None if that is no step forward."""
        beta = min(power, _QUADRATIC_COOLING * _natural_beta(cloud))
        quadratic = _fitted(cloud, beta)
        if quadratic is None or beta * quadratic.misfit > _USABLE_MISFIT * cloud.t.shape[1] ** 0.25:
            return None
        t = self._gaussian_draws(rng, cloud.t, quadratic, beta)
        if len(t) < n_particles(t.shape[1]):
            return None
        new = Cloud(t, log_l(t[: _n_scored(t.shape[1])]), quadratic.curvature)
        if np.isfinite(new.log_l).mean() < 0.5:
            return None
        scale = np.sqrt(max(t.shape[1], 4) / 4)
        misfit = beta * _spread(new.log_l - quadratic(new.scored)) / scale
        rise = beta * (np.median(new.log_l) - np.median(cloud.log_l))
        if misfit > _SETTLED_MISFIT and not rise > scale:
            return None
        return replace(new, is_settled=bool(beta == power and misfit <= _SETTLED_MISFIT))

    def _gaussian_draws(self, rng: np.random.Generator, t: Array, quadratic: Quadratic, beta: float) -> Array:
        """Draws from the prior times the tempered quadratic, within a trust region of the cloud `t`."""
        whitening, (low, high) = Whitening.of(t), self._space.limits
        values, vectors = linalg.eigh(beta * whitening.root.T @ quadratic.curvature @ whitening.root)
        rotation = vectors.T @ whitening.inverse
        precision = (
            rotation.T * np.maximum(np.abs(values), _TRUST_RADIUS**-2) @ rotation + self._prior_precision
        )
        slope = beta * quadratic.slope + self._prior_precision @ (self._prior_centre - quadratic.centre)
        # Columns of unit length keep the bounded least squares well scaled.
        unit, bounds = np.diag(precision) ** -0.5, (low - quadratic.centre, high - quadratic.centre)
        root = linalg.cholesky(precision * np.outer(unit, unit))
        target = linalg.solve_triangular(root.T, slope * unit, lower=True)
        step = unit * optimize.lsq_linear(root, target, bounds=tuple(bounds / unit), method="bvls").x
        # At a bound the density falls exponentially, over the inverse of the slope that is left.
        root = linalg.cholesky((precision + np.diag((slope - precision @ step) ** 2)) * np.outer(unit, unit))
        inverse_root = linalg.solve_triangular(root, np.eye(len(root)))
        return self._permitted_draws(rng, quadratic.centre + step, unit[:, None] * inverse_root)[0]

    def _permitted_draws(self, rng: np.random.Generator, centre: Array, root: Array) -> tuple[Array, float]:
        """A cloud from a Gaussian, reflected at the ranges, and the share of the draws that were permitted.

        The cloud is short where the cut leaves little.
        """
        (low, high), n = self._space.limits, n_particles(len(centre))
        kept = np.empty((0, len(centre)))
        for n_batches in range(1, 9):
            draws = centre + rng.normal(size=(n, len(centre))) @ root.T
            draws = np.where(draws < low, 2 * low - draws, np.where(draws > high, 2 * high - draws, draws))
            kept = np.vstack([kept, draws[self._space.permits(draws)]])
            share = len(kept) / (n * n_batches)
            if len(kept) >= n:
                break
        return kept[:n], share

    def _moved(self, rng: np.random.Generator, log_l: LogDensity, cloud: Cloud, power: float) -> Cloud:
        """One step of sequential Monte Carlo."""
        natural = _natural_beta(cloud)
        beta, n_dim = min(power, _METROPOLIS_COOLING * natural), cloud.t.shape[1]
        # In many dimensions a full reweighting would leave too few distinct particles.
        gain = min(max(beta - natural, 1e-300), 1 / (_spread(cloud.log_l[np.isfinite(cloud.log_l)]) + 1e-300))
        chances = softmax(gain * (cloud.log_l - cloud.log_l.max()))
        rows = rng.choice(len(chances), _n_scored(n_dim), p=chances)
        start = cloud.t[rows] + 1e-3 * rng.normal(size=(len(rows), n_dim)) * cloud.t.std(axis=0)
        start = np.where(self._space.permits(start)[:, None], start, cloud.t[rows])
        t = move(rng, self._space, lambda t: beta * log_l(t), start, _METROPOLIS_STEPS)
        new = Cloud(t, log_l(t), cloud.curvature)
        with np.errstate(invalid="ignore"):
            change = beta * abs(np.median(new.log_l) - np.median(cloud.log_l))
        return replace(new, is_settled=bool(beta == power and change < 0.3 * np.sqrt(n_dim)))


def _fully_scored(cloud: Cloud, log_l: LogDensity) -> Cloud:
    return Cloud(cloud.t, np.concatenate([cloud.log_l, log_l(cloud.t[len(cloud.log_l) :])]), cloud.curvature)


def _spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move."""
    return float(stats.iqr(np.clip(values, -1e100, 1e100)) / 1.35)


def _natural_beta(cloud: Cloud) -> float:
    """The β at which a Gaussian's lnL would spread as this cloud's does."""
    return float(np.sqrt(cloud.t.shape[1] / 2) / (_spread(cloud.log_l[np.isfinite(cloud.log_l)]) + 1e-300))


def _fitted(cloud: Cloud, beta: float) -> Quadratic | None:
    """The quadratic through the scored particles, by kernel ridge regression about the last curvature."""
    if np.isfinite(cloud.log_l).mean() < 0.9:
        return None
    whitening, n_dim = Whitening.of(cloud.t), cloud.t.shape[1]
    t, log_l = cloud.scored[np.isfinite(cloud.log_l)], cloud.log_l[np.isfinite(cloud.log_l)]
    z, offset = whitening.whiten(t), t - whitening.centre
    last = np.zeros((n_dim, n_dim)) if cloud.curvature is None else cloud.curvature
    level = float(np.median(log_l))
    residual = log_l - level + np.sum(offset @ last * offset, axis=1) / 2
    # Particles far below the rest count for less. The height and the slope are all but free.
    looseness, free = 1 + (np.maximum(level - log_l, 0) / (2 * _spread(log_l) + 1 / beta)) ** 2, 100.0 * n_dim
    overlap = z @ z.T
    kernel, ridge = free * (1 + overlap) + overlap**2, np.diag(np.minimum(looseness, 1e12))
    # The larger ridges keep the last curvature, where what is left of lnL is more than a quadratic.
    fits = (
        _ridge_fit(kernel + size * ridge, residual) for size in (0.01 * n_dim, n_dim**2 / 10, 3 * n_dim**2)
    )
    misfit, weights = min(fits, key=lambda fit: fit[0])
    curvature = last - 2 * whitening.inverse.T @ (z.T * weights) @ z @ whitening.inverse
    slope = free * whitening.inverse.T @ (weights @ z)
    return Quadratic(whitening.centre, level + free * weights.sum(), slope, curvature, misfit)


def _ridge_fit(kernel: Array, values: Array) -> tuple[float, Array]:
    """The spread of the leave-one-out errors, and the weight of each point."""
    inverse = linalg.inv(kernel)
    weights = inverse @ np.maximum(values, -1e100)
    return _spread(weights / np.diag(inverse)), weights
