"""What a data set asks of the theory, and the plain record that it gets back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

LIGHT_SPEED = 299_792.458
"""In km/s, exact by definition."""


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True, kw_only=True)
class Needs:
    """The theory that one likelihood reads. Nothing else is computed."""

    lmax: int = 0
    """Lensed CMB spectra up to this multipole."""
    redshifts: tuple[float, ...] = ()
    """Distances and H(z) at these redshifts."""
    kmax: float = 0.0
    """The linear matter power spectrum up to this k, in h/Mpc."""
    pk_redshifts: tuple[float, ...] = (0.0,)
    """The redshifts of that spectrum."""
    parameters: tuple[str, ...] = ()
    """Sampled, fixed or derived parameters read from `Theory.params`."""
    precise: bool = False
    """Spectra of Planck's accuracy, with non-linear lensing."""

    @classmethod
    def union(cls, needs: Iterable["Needs"]) -> "Needs":
        every = [cls(), *needs]
        return cls(
            lmax=max(each.lmax for each in every),
            redshifts=tuple(sorted({float(z) for each in every for z in each.redshifts})),
            kmax=max(each.kmax for each in every),
            pk_redshifts=tuple(sorted({float(z) for each in every for z in each.pk_redshifts})),
            parameters=tuple(sorted({name for each in every for name in each.parameters})),
            precise=any(each.precise for each in every),
        )


@dataclass(frozen=True, kw_only=True)
class Theory:
    """One model's predictions. Spectra are lensed D_l = l(l+1)C_l/2π in μK², indexed by l, without SZ."""

    params: Mapping[str, float]
    tt: Array = field(default_factory=_empty)
    te: Array = field(default_factory=_empty)
    ee: Array = field(default_factory=_empty)
    bb: Array = field(default_factory=_empty)
    z: Array = field(default_factory=_empty)
    """The redshifts of `d_a` and `h_z`, rising."""
    d_a: Array = field(default_factory=_empty)
    h_z: Array = field(default_factory=_empty)
    k: Array = field(default_factory=_empty)
    """The Boltzmann code's wavenumbers in h/Mpc, rising."""
    pk: Mapping[float, Array] = field(default_factory=dict)
    """Linear total-matter P(k) in (Mpc/h)³ at `k`, by redshift."""

    def angular_diameter_distance(self, z: ArrayLike) -> Array:
        """D_A in Mpc, at redshifts that `Needs.redshifts` asked for."""
        return self.d_a[self._rows(z)]

    def hubble(self, z: ArrayLike) -> Array:
        """H(z) in km/s/Mpc, at redshifts that `Needs.redshifts` asked for."""
        return self.h_z[self._rows(z)]

    def _rows(self, z: ArrayLike) -> NDArray[np.intp]:
        wanted = np.asarray(z, dtype=float)
        rows = np.searchsorted(self.z, wanted - 1e-9)
        if np.any(rows >= len(self.z)) or np.any(np.abs(self.z[rows] - wanted) > 1e-9):
            raise LookupError("distances exist only at the redshifts listed in Needs(redshifts=...)")
        return rows
