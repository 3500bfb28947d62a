"""Gaussian algebra: whitening by a covariance, and marginalising on a grid."""

from pathlib import Path

import numpy as np

from .base import DataError
from .theory import Array

# Published matrices are rounded to a few digits, each entry by itself.
_ASYMMETRY = 1e-3


def whitener(covariance: Array, source: Path) -> Array:
    """The matrix W for which |W r|² = rᵀC⁻¹r."""
    variance = np.diag(covariance)
    if not np.isfinite(covariance).all() or np.any(variance <= 0):
        raise DataError(f"{source}: every point in use needs a positive, finite error")
    scale = variance**-0.5
    correlation = covariance * scale * scale[:, None]
    if not np.abs(correlation - correlation.T).max() <= _ASYMMETRY:
        raise DataError(f"{source}: the covariance is not symmetric")
    try:
        return np.linalg.inv(np.linalg.cholesky((correlation + correlation.T) / 2)) * scale
    except np.linalg.LinAlgError as error:
        raise DataError(f"{source}: the covariance is not positive definite") from error


def normal_grid(step: float, reach: int) -> tuple[Array, Array]:
    """Nodes step × (-reach ... reach) of a unit normal, and their weights, which sum to 1."""
    nodes = step * np.arange(-reach, reach + 1.0)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def log_weighted_sum(log_values: Array, weights: Array | float = 1.0) -> float:
    peak = log_values.max()
    return float(peak + np.log(np.sum(weights * np.exp(log_values - peak))))
