"""What every data set does about theory that is wild or too short."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .base import DataError
from .theory import Array, Theory

_Self = TypeVar("_Self")

quietly = np.errstate(all="ignore")
"""A decorator for code that checks its own results, where numpy's warnings would only be noise."""


def zero_where_undefined(method: Callable[[_Self, Theory], float]) -> Callable[[_Self, Theory], float]:
    """Theory that breaks the formula (a negative variance, an overflow) has zero likelihood."""

    @functools.wraps(method)
    def log_likelihood(self: _Self, theory: Theory) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(method(self, theory))
        except (np.linalg.LinAlgError, ArithmeticError):
            return -math.inf
        return value if math.isfinite(value) else -math.inf

    return log_likelihood


def up_to(lmax: int, spectrum: Array, name: str) -> Array:
    """The spectrum for l = 0..lmax."""
    if len(spectrum) <= lmax:
        raise DataError(f"{name} needs the spectra up to l = {lmax}, but they stop at {len(spectrum) - 1}")
    return spectrum[: lmax + 1]
