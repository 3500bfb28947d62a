"""Likelihoods with exact evidences, each shifted and rotated by a seed.

Most are normalised densities that lie well inside the unit box, so that lnZ = 0 up to a stated offset.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special, stats


@dataclass
class Case:
    log_l: Callable[[np.ndarray], np.ndarray]
    """Of rows."""
    n_dim: int
    log_z: float = 0.0
    low: float = 0.0
    high: float = 1.0
    draws: np.ndarray | None = field(default=None, repr=False)
    """From the exact posterior."""
    n_modes: int = 1
    ranges: dict[str, tuple[float, float]] | None = None
    """In place of `low` and `high`."""
    allowed: Callable[[np.ndarray], np.ndarray] | None = None
    allowed_fraction: float = 1.0

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        return self.ranges or {f"x{i}": (self.low, self.high) for i in range(self.n_dim)}

    def __call__(self, x: np.ndarray) -> float:
        return float(self.log_l(x[None])[0])


N_DRAWS = 400_000


@dataclass
class Shape:
    """A normalised density of about unit width."""

    log_density: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, int], np.ndarray]


def normal(n_dim: int) -> Shape:
    return Shape(
        lambda y: -np.sum(y * y, axis=1) / 2 - n_dim / 2 * math.log(2 * math.pi),
        lambda rng, n: rng.normal(size=(n, n_dim)),
    )


def student(n_dim: int, nu: float = 3.0) -> Shape:
    exact = stats.multivariate_t(np.zeros(n_dim), df=nu)
    norm = float(exact.logpdf(np.zeros(n_dim)))
    return Shape(
        lambda y: norm - (nu + n_dim) / 2 * np.log1p(np.sum(y * y, axis=1) / nu),
        lambda rng, n: exact.rvs(n, random_state=rng).reshape(n, n_dim),
    )


def log_gamma(n_dim: int, k: float = 1.0) -> Shape:
    """An exponential tail on one side and a double-exponential wall on the other, in every direction."""
    return Shape(
        lambda y: np.sum(k * y - np.exp(np.minimum(y, 50)), axis=1) - n_dim * special.gammaln(k),
        lambda rng, n: np.log(rng.gamma(k, size=(n, n_dim))),
    )


def banana(n_dim: int, bend: float, n_bent: int) -> Shape:
    """Haario's twisted Gaussian: a shear, which keeps volumes."""

    def shear(y: np.ndarray, sign: int) -> np.ndarray:
        y = y.copy()
        y[:, 1 : 2 * n_bent : 2] += sign * bend * (y[:, 0 : 2 * n_bent : 2] ** 2 - 1)
        return y

    plain = normal(n_dim)
    return Shape(lambda y: plain.log_density(shear(y, -1)), lambda rng, n: shear(plain.draw(rng, n), 1))


def laplace(n_dim: int) -> Shape:
    return Shape(
        lambda y: -np.abs(y).sum(axis=1) - n_dim * math.log(2), lambda rng, n: rng.laplace(size=(n, n_dim))
    )


def placed(rng: np.random.Generator, shape: Shape, centre: np.ndarray, widths: np.ndarray) -> Shape:
    n_dim = len(centre)
    rotation = stats.ortho_group.rvs(n_dim, random_state=rng) if n_dim > 1 else np.eye(1)
    forward, backward, log_volume = (rotation * widths).T, rotation / widths, np.log(widths).sum()
    return Shape(
        lambda x: shape.log_density((x - centre) @ backward) - log_volume,
        lambda own, n: centre + shape.draw(own, n) @ forward,
    )


def boxed(rng: np.random.Generator, shape: Shape, n_dim: int, n_modes: int = 1) -> Case:
    """The little that lies outside the box is counted from exact draws, to better than 0.001 in lnZ."""
    draws = shape.draw(rng, N_DRAWS)
    inside = ((draws > 0) & (draws < 1)).all(axis=1)
    return Case(
        shape.log_density, n_dim, math.log(inside.mean()), draws=draws[inside][:50_000], n_modes=n_modes
    )


def single(
    shape: Callable[[int], Shape], n_dim: int, widths: tuple[float, float], rng: np.random.Generator
) -> Case:
    spread = rng.permutation(np.geomspace(*widths, n_dim))
    return boxed(rng, placed(rng, shape(n_dim), rng.uniform(0.3, 0.7, n_dim), spread), n_dim)


def mixture(
    shape: Callable[[int], Shape],
    n_dim: int,
    weights: list[float],
    widths: list[float],
    rng: np.random.Generator,
) -> Case:
    centres = rng.uniform(0.15, 0.85, (len(weights), n_dim))
    while min(np.linalg.norm(a - b) for i, a in enumerate(centres) for b in centres[:i]) < 0.3:
        centres = rng.uniform(0.15, 0.85, centres.shape)
    parts = [
        placed(rng, shape(n_dim), centre, width * rng.uniform(0.7, 1.4, n_dim))
        for centre, width in zip(centres, widths, strict=True)
    ]

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(
            [math.log(w) + part.log_density(x) for w, part in zip(weights, parts, strict=True)]
        )

    def draw(own: np.random.Generator, n: int) -> np.ndarray:
        return own.permutation(
            np.vstack([part.draw(own, round(w * n)) for w, part in zip(weights, parts, strict=True)])
        )

    return boxed(rng, Shape(log_density, draw), n_dim, len(weights))


def at_boundary(n_dim: int, n_touching: int, rng: np.random.Generator) -> Case:
    centre = rng.uniform(0.3, 0.7, n_dim)
    centre[rng.permutation(n_dim)[:n_touching]] = rng.integers(2, size=n_touching)
    return boxed(rng, placed(rng, normal(n_dim), centre, np.geomspace(0.015, 0.04, n_dim)), n_dim)


def with_zero_region(n_dim: int, curved: bool, rng: np.random.Generator) -> Case:
    """Zero likelihood beyond a plane through the peak, or inside a ball that touches it."""
    centre, direction = rng.uniform(0.35, 0.65, n_dim), stats.uniform_direction.rvs(n_dim, random_state=rng)
    whole = boxed(rng, placed(rng, normal(n_dim), centre, np.geomspace(0.015, 0.04, n_dim)), n_dim)

    def alive(x: np.ndarray) -> np.ndarray:
        if curved:
            return np.linalg.norm(x - centre - 0.1 * direction, axis=1) > 0.1
        return (x - centre) @ direction < 0

    kept = alive(whole.draws)
    share = kept.mean() if curved else 0.5
    return Case(
        lambda x: np.where(alive(x), whole.log_l(x), -np.inf), n_dim, math.log(share), draws=whole.draws[kept]
    )


def on_floor(n_dim: int, share: float, rng: np.random.Generator) -> Case:
    """A peak on a flat floor that holds this share of the evidence."""
    peak = single(normal, n_dim, (0.02, 0.04), rng)
    n_floor = round(share * len(peak.draws))
    draws = np.vstack([peak.draws[n_floor:], rng.random((n_floor, n_dim))])
    return Case(
        lambda x: np.logaddexp(peak.log_l(x) + math.log(1 - share), math.log(share)), n_dim, draws=draws
    )


def gridded(
    log_l: Callable, low: float, high: float, log_z: float, n_modes: int, rng: np.random.Generator
) -> Case:
    """One of the paper's toys. They are turned by the box's own symmetries, which keep the evidence."""
    order, flip = rng.permutation(2), rng.random(2) < 0.5

    def turned(x: np.ndarray) -> np.ndarray:
        return log_l(np.where(flip, low + high - x, x)[:, order])

    ticks = low + (np.arange(1200) + 0.5) / 1200 * (high - low)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    draws = grid[rng.choice(len(grid), 50_000, p=special.softmax(turned(grid)))]
    return Case(turned, 2, log_z, low, high, draws, n_modes)


def eggbox(x: np.ndarray) -> np.ndarray:
    return (2 + np.cos(x / 2).prod(axis=1)) ** 5


def shells(x: np.ndarray) -> np.ndarray:
    radii = np.hypot(x[:, :1] - np.array([-3.5, 3.5]), x[:, 1:])
    return np.logaddexp.reduce(-((radii - 2) ** 2) / 0.02, axis=1) - math.log(0.1 * math.sqrt(2 * math.pi))


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return -((1 - x[:, 0]) ** 2) - 100 * (x[:, 1] - x[:, 0] ** 2) ** 2


SUITE: dict[str, Callable[[np.random.Generator], Case]] = {
    "gaussian-1": partial(single, normal, 1, (0.003, 0.003)),
    "gaussian-7": partial(single, normal, 7, (0.002, 0.05)),
    "gaussian-20": partial(single, normal, 20, (0.005, 0.04)),
    "curved-4": partial(single, partial(banana, bend=1.0, n_bent=1), 4, (0.01, 0.03)),
    "curved-6": partial(single, partial(banana, bend=0.7, n_bent=3), 6, (0.01, 0.03)),
    "curved-15": partial(single, partial(banana, bend=0.2, n_bent=4), 15, (0.01, 0.03)),
    "heavy-5": partial(single, student, 5, (0.005, 0.02)),
    "skewed-5": partial(single, log_gamma, 5, (0.01, 0.03)),
    "cusp-3": partial(single, laplace, 3, (0.01, 0.03)),
    "two-modes-3": partial(mixture, normal, 3, [0.8, 0.2], [0.03, 0.01]),
    "three-modes-5": partial(mixture, normal, 5, [0.5, 0.3, 0.2], [0.02, 0.035, 0.015]),
    "two-curved-4": partial(mixture, partial(banana, bend=0.5, n_bent=1), 4, [0.6, 0.4], [0.02, 0.015]),
    "edge-4": partial(at_boundary, 4, 1),
    "corner-4": partial(at_boundary, 4, 4),
    "zero-plane-4": partial(with_zero_region, 4, False),
    "zero-ball-3": partial(with_zero_region, 3, True),
    "floor-3": partial(on_floor, 3, 0.3),
    "rosenbrock-2": partial(gridded, rosenbrock, -5, 5, -5.8041, 1),
    "shells-2": partial(gridded, shells, -6, 6, -1.7456, 2),
    "eggbox-2": partial(gridded, eggbox, 0, 10 * math.pi, 235.856, 18),
}


def make_case(name: str, seed: int) -> Case:
    return SUITE[name](np.random.default_rng([seed, *name.encode()]))


def moment_errors(case: Case, samples: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The worst shift of a mean, in units of the exact width, and the worst relative error of a width."""
    mean = np.average(samples, axis=0, weights=weights)
    sd = np.sqrt(np.average((samples - mean) ** 2, axis=0, weights=weights))
    exact_mean, exact_sd = case.draws.mean(axis=0), case.draws.std(axis=0)
    return float(np.max(np.abs(mean - exact_mean) / exact_sd)), float(np.max(np.abs(sd / exact_sd - 1)))
