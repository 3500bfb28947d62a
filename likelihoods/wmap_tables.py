"""An approximate WMAP7 likelihood, rebuilt from the published spectra and their error bars.

TT follows Verde et al. 2003, and the beam and point-source errors Hinshaw et al. 2007.
"""

from pathlib import Path

import numpy as np

from .base import Likelihood, Panel
from .binning import binned_panel
from .formats.tables import read_by_multipole
from .formats.wmap_modes import read_beam_modes, read_point_sources
from .guards import up_to, zero_where_undefined
from .identity import WMAP_SKY
from .theory import Array, Needs, Theory

_LMAX, _TE_LMAX = 1200, 800
_LOW, _HIGH, _TE = slice(2, 33), slice(33, _LMAX + 1), slice(24, _TE_LMAX + 1)
_ELL = np.arange(_LMAX + 1.0)
_MODES = 2 * _ELL + 1
# The shares of the Gaussian and the offset log-normal form.
_SHARES = np.array([1 / 3, 2 / 3])


class _Coupling:
    """The band matrix by which a sky cut ties each multipole to its neighbours of the same parity."""

    def __init__(self, sky_fraction: Array) -> None:
        leak = 1 / sky_fraction - 1
        steps = {2: 0.5, 4: 0.3, 6: 0.2}
        self._bands = {step: share * (leak[:-step] + leak[step:]) / 4 for step, share in steps.items()}

    def __call__(self, rows: Array) -> Array:
        coupled = rows.copy()
        for step, band in self._bands.items():
            coupled[..., :-step] += band * rows[..., step:]
            coupled[..., step:] += band * rows[..., :-step]
        return coupled


class WmapTables(Likelihood):
    """A Gaussian in τ stands in for the low-l polarisation."""

    needs = Needs(lmax=_LMAX, parameters=("tau",))
    measures = WMAP_SKY

    @np.errstate(invalid="ignore")  # rows 0 and 1 of the tables are empty, and never read
    def __init__(
        self, tt: Path, te: Path, fiducial: Path, beam: Path, point_sources: Path, tau: list[float]
    ) -> None:
        self._tau, self._tau_error = tau
        _, self._tt, self._tt_error, _, cosmic = read_by_multipole(tt, _LMAX, columns=5)
        _, tt0, ee0, _, te0 = read_by_multipole(fiducial, _LMAX, columns=5)
        # Noise and sky fractions are those with which the fiducial spectra give back the error bars.
        self._noise = tt0 * (self._tt_error / cosmic - 1)
        self._sky = np.sqrt(2 / _MODES) * tt0 / cosmic
        self._tt_coupling = _Coupling(self._sky[_HIGH])
        self._beam = read_beam_modes(beam, _LMAX)[:, _HIGH]
        self._sources = read_point_sources(point_sources, _LMAX)[_HIGH]
        self._prepare_te(read_by_multipole(te, _TE_LMAX, columns=5)[:, _TE], tt0[_TE], te0[_TE], ee0[_TE])

    def _prepare_te(self, table: Array, tt0: Array, te0: Array, ee0: Array) -> None:
        _, self._te, self._te_error, _, cosmic = table
        self._te_modes = (tt0 * ee0 + te0**2) / cosmic**2
        self._ee_noise = (self._te_modes * self._te_error**2 - te0**2) / (tt0 + self._noise[_TE]) - ee0
        self._te_coupling = _Coupling(np.sqrt(self._te_modes / _MODES[_TE]))

    @zero_where_undefined
    def log_likelihood(self, theory: Theory) -> float:
        return -sum(self.terms(theory).values())

    def terms(self, theory: Theory) -> dict[str, float]:
        """The parts of -lnL."""
        tt, te, ee = (up_to(_LMAX, spectrum, "WMAP7") for spectrum in (theory.tt, theory.te, theory.ee))
        return {
            "tt_low": self._tt_low(tt[_LOW]),
            **self._tt_high(tt[_HIGH]),
            **self._te_terms(tt[_TE], te[_TE], ee[_TE]),
            "tau": ((theory.params["tau"] - self._tau) / self._tau_error) ** 2 / 2,
        }

    def panels(self, theory: Theory) -> list[Panel]:
        tt = _ELL[2:], self._tt[2:], self._tt_error[2:], theory.tt[2 : _LMAX + 1]
        te = _ELL[_TE], self._te, self._te_error, theory.te[_TE]
        return [binned_panel("WMAP7 TT", *tt), binned_panel("WMAP7 TE", *te)]

    def _tt_low(self, tt: Array) -> float:
        ratio = (self._tt[_LOW] + self._noise[_LOW]) / (tt + self._noise[_LOW])
        return np.sum(_MODES[_LOW] * self._sky[_LOW] * (ratio - np.log(ratio) - 1)) / 2

    def _tt_high(self, tt: Array) -> dict[str, float]:
        total = tt + self._noise[_HIGH]
        ratio = (self._tt[_HIGH] + self._noise[_HIGH]) / total
        rows = np.vstack([ratio - 1, np.log(ratio), self._beam * (tt / total), self._sources / total])
        rows *= self._sky[_HIGH] * np.sqrt(_MODES[_HIGH] / 2)
        # Every product of the two residuals and the ten error modes, under the coupling.
        products = rows @ self._tt_coupling(rows).T
        root = np.linalg.cholesky(np.eye(len(rows) - 2) + products[2:, 2:])
        absorbed = np.sum(np.linalg.solve(root, products[2:, :2]) ** 2, axis=0)
        return {
            "tt_high": float(_SHARES @ np.diag(products)[:2] / 2),
            "beam_ptsrc": float(np.log(np.diag(root)).sum() - _SHARES @ absorbed / 2),
        }

    def _te_terms(self, tt: Array, te: Array, ee: Array) -> dict[str, float]:
        variance = ((tt + self._noise[_TE]) * (ee + self._ee_noise) + te**2) / self._te_modes
        residual = (self._te - te) / np.sqrt(variance)
        return {
            "te_chi2": float(residual @ self._te_coupling(residual) / 2),
            "te_det": float(np.log(variance / self._te_error**2).sum() / 2),
        }
