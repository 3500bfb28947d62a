"""The forms in which a Boltzmann code's inputs and spectra are smoothest, and so quickest to learn."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from cosmobambi.core.arrays import Array

TEMPERATURE_AND_E = ("tt", "ee", "te")

_RANGE_STARTS = (2, 40, 1201)
"""Reionisation shapes the first range of multipoles. The second is one that every run's calls reach."""
_FAINTEST = 1e-6
"""Interpolation in l can take a spectrum just below zero, where it has no logarithm. This is in μK²."""
_DENSITY_OFFSET = 1e-3


def multipole_ranges(lmax: int) -> list[slice]:
    """The ranges that are learned apart, since each depends on the parameters in its own way."""
    edges = [*(start for start in _RANGE_STARTS if start <= lmax), lmax + 1]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def spectra_as_block(spectra: Mapping[str, Array], names: Sequence[str], ell: slice) -> Array:
    """These of TT, EE and TE in one array. TE needs the other two before it.

    Logarithms make the amplitude, the tilt and the damping by τ nearly linear. TE changes sign, so it stands
    as its correlation coefficient, which is free of all three.
    """
    forms: list[Array] = []
    for name in names:
        values = spectra[name][ell]
        forms.append(values * np.exp(-sum(forms) / 2) if name == "te" else floored_log(values, _FAINTEST))
    return np.concatenate(forms)


def spectra_from_blocks(blocks: Sequence[Array], names: Sequence[str], lmax: int) -> dict[str, Array]:
    """Spectra of shape (rows, lmax + 1), from a batch of blocks for each of the `multipole_ranges`."""
    spectra = {name: np.zeros((len(blocks[0]), lmax + 1)) for name in names}
    for ell, block in zip(multipole_ranges(lmax), blocks, strict=True):
        forms = block.reshape(len(block), len(names), -1)
        for i, name in enumerate(names):
            part = spectra[name][:, ell]
            if name == "te":
                np.multiply(spectra["tt"][:, ell], spectra["ee"][:, ell], out=part)
                np.multiply(np.sqrt(part, out=part), forms[:, i], out=part)
            else:
                np.exp(forms[:, i], out=part)
    return spectra


def floored_log(values: Array, faintest: float) -> Array:
    return np.log(np.maximum(values, faintest))


def density_coordinate(density: Array) -> Array:
    """The spectra are nearer to power laws in Ω_b h² and Ω_c h² than to lines. Either may be zero."""
    return np.log(np.maximum(density, 0) + _DENSITY_OFFSET)


def density_from_coordinate(coordinate: Array) -> Array:
    return np.exp(coordinate) - _DENSITY_OFFSET


def dark_energy_coordinates(w: Array, wa: Array) -> tuple[Array, Array]:
    """Two coordinates that take the place of w and wa.

    At a fixed acoustic angle, the mean of w(a) since z = 1 sets H0, and with it most of the lensing and of
    the late Sachs-Wolfe effect. The mean before then matters only as it nears zero, because the density of
    dark energy at those times falls exponentially with it.
    """
    late, early = w + _mean_of_one_minus_a(0.5, 1) * wa, w + _mean_of_one_minus_a(0.1, 0.5) * wa
    return late, np.exp(early)


def _mean_of_one_minus_a(first: float, last: float) -> float:
    """The mean over ln a."""
    return 1 - (last - first) / math.log(last / first)
