"""The matter power spectrum and the distance scaling, as CosmoMC defined them for galaxy surveys."""

import numpy as np

from .theory import LIGHT_SPEED, Array, Theory

LOG_K_GRID = np.log(0.999e-4) + 0.143911568 * np.arange(74)
"""P(k) is read linearly in ln k from this coarse table. That smooths the baryon wiggles, and is meant."""

SCALING_REDSHIFT = 0.312782
_FIDUCIAL_OMEGA_LAMBDA = 0.75


def tabulated_power(theory: Theory, k: Array) -> Array:
    """Today's linear P(k). It is NaN where the theory's own values are not all positive."""
    log_k, log_p = np.log(theory.k), np.log(theory.pk[0.0])
    if not (np.isfinite(log_k).all() and np.isfinite(log_p).all()):
        return np.full_like(k, np.nan)
    table = _natural_spline(log_k, log_p)
    wanted = np.log(k)
    return np.exp(np.interp(wanted, LOG_K_GRID, table) + _beyond_ends(wanted, LOG_K_GRID, table))


def _natural_spline(log_k: Array, log_p: Array) -> Array:
    from scipy.interpolate import CubicSpline  # slow to import, and only these surveys need it

    inside = CubicSpline(log_k, log_p, bc_type="natural")(np.clip(LOG_K_GRID, log_k[0], log_k[-1]))
    return inside + _beyond_ends(LOG_K_GRID, log_k, log_p)


def _beyond_ends(x: Array, nodes: Array, values: Array) -> Array:
    """What a straight line through the last two nodes, at either end, adds to the end value."""
    below = np.minimum(x - nodes[0], 0) * (values[1] - values[0]) / (nodes[1] - nodes[0])
    above = np.maximum(x - nodes[-1], 0) * (values[-1] - values[-2]) / (nodes[-1] - nodes[-2])
    return below + above


def distance_scaling(theory: Theory) -> float:
    """The survey's fiducial D_V over the model's, both in Mpc/h (Tegmark et al. 2006)."""
    z, h0 = SCALING_REDSHIFT, theory.params["H0"]
    transverse = (1 + z) * theory.angular_diameter_distance(z) * h0 / LIGHT_SPEED
    return float(_FIDUCIAL_DISTANCE / np.cbrt(transverse**2 * h0 / theory.hubble(z)))


def _fiducial_distance() -> float:
    nodes, weights = np.polynomial.legendre.leggauss(8)
    z = SCALING_REDSHIFT * np.append((nodes + 1) / 2, 1)
    rate = np.sqrt(_FIDUCIAL_OMEGA_LAMBDA + (1 - _FIDUCIAL_OMEGA_LAMBDA) * (1 + z) ** 3)
    transverse = SCALING_REDSHIFT / 2 * np.sum(weights / rate[:-1])
    return float(np.cbrt(transverse**2 / rate[-1]))


_FIDUCIAL_DISTANCE = _fiducial_distance()
