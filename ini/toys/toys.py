"""The toy likelihoods of the BAMBI paper's section 4. Each returns lnL."""

import math
from itertools import pairwise


def eggbox(x: float, y: float) -> float:
    return (2 + math.cos(x / 2) * math.cos(y / 2)) ** 5


def shells(x: float, y: float) -> float:
    radius, width = 2.0, 0.1
    near, far = sorted((math.hypot(x - centre, y) - radius) ** 2 / (2 * width**2) for centre in (-3.5, 3.5))
    return -near + math.log1p(math.exp(near - far)) - math.log(width * math.sqrt(2 * math.pi))


def rosenbrock2(x1: float, x2: float) -> float:
    return _rosenbrock(x1, x2)


def rosenbrock10(
    x1: float,
    x2: float,
    x3: float,
    x4: float,
    x5: float,
    x6: float,
    x7: float,
    x8: float,
    x9: float,
    x10: float,
) -> float:
    return _rosenbrock(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10)


def _rosenbrock(*x: float) -> float:
    return -sum((1 - this) ** 2 + 100 * (following - this**2) ** 2 for this, following in pairwise(x))
