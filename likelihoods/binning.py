"""Panels of CMB spectra, averaged in bins so that the eye can read them."""

import numpy as np

from .base import Panel
from .theory import Array


def spectrum_panel(title: str, ell: Array, measured: Array, error: Array, predicted: Array) -> Panel:
    return Panel(title, r"$\ell$", r"$D_\ell$ [$\mu$K$^2$]", ell, measured, error, predicted)


def binned_panel(title: str, ell: Array, measured: Array, error: Array, predicted: Array) -> Panel:
    """Plain means in bins that widen with l. The errors leave out the coupling of neighbours."""
    starts = _bin_starts(ell)
    sizes = np.diff(starts, append=len(ell))
    centre, mean, variance, model = np.add.reduceat([ell, measured, error**2, predicted], starts, 1) / sizes
    return spectrum_panel(title, centre, mean, np.sqrt(variance / sizes), model)


def _bin_starts(ell: Array) -> list[int]:
    starts, row = [], 0
    while row + (width := int(np.clip(ell[row] / 4, 2, 20 + ell[row] / 25))) < len(ell):
        starts.append(row)
        row += width
    return starts or [0]
