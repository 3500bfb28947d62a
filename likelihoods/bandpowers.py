"""CMB band powers, offset log-normal (Bond, Jaffe & Knox 2000), marginalised over calibration and beam."""

from pathlib import Path

import numpy as np

from .base import DataError, Likelihood, Panel
from .binning import spectrum_panel
from .formats.newdat import KINDS, Bands, read_newdat
from .gaussian import log_weighted_sum, normal_grid, whitener
from .guards import quietly, up_to, zero_where_undefined
from .identity import fingerprint
from .theory import Array, Needs, Theory

# 2 / (8 ln 2), in radians² per arcmin²: how ln B_l² moves with FWHM × its error × l(l+1).
_BEAM_SLOPE = 3.052e-8


class BandPowers(Likelihood):
    """The bands of a `.newdat` file. Window weight above the end of the theory is dropped."""

    least_lmax: int

    @quietly
    def __init__(self, path: Path, name: str = "") -> None:
        bands = read_newdat(path)
        self._name = name or path.stem
        self._kinds = np.array(bands.kinds)
        self._log_normal = bands.log_normal
        self._power = bands.power * bands.calibration**2
        self._offset = bands.offset * bands.calibration**2
        covariance = bands.covariance * bands.calibration**4
        scale = self._log_normal_scale(path)
        self._whitener = whitener(covariance / np.outer(scale, scale), path)
        self._error = np.sqrt(np.diag(covariance))
        self._measured = self._transformed(self._power)
        self._gains, self._weights = _gain_grid(bands)
        ell = np.arange(bands.windows.shape[2])
        weighted = bands.windows * ((ell + 0.5) / (ell + 1))
        self._windows = {row: window for row, window in enumerate(weighted) if row == 0 or window.any()}
        self._centres = _centres(bands)
        self.needs = Needs(lmax=len(ell) - 1)
        self.least_lmax = self._least_lmax()
        self.has_temperature = "TT" in bands.kinds
        self.measures = {fingerprint(bands.every_power): f"the band powers of {self._name}"}
        self.fingerprint = fingerprint(*vars(bands).values())

    @zero_where_undefined
    def log_likelihood(self, theory: Theory) -> float:
        residuals = self._measured - self._transformed(self._gains * self._predicted(theory))
        chi2 = np.sum((residuals @ self._whitener.T) ** 2, axis=1)
        return log_weighted_sum(-chi2 / 2, self._weights)

    def panels(self, theory: Theory) -> list[Panel]:
        columns = np.array([self._centres, self._power, self._error, self._predicted(theory)])
        kinds = [kind for kind in KINDS if kind in self._kinds]
        return [spectrum_panel(f"{self._name} {kind}", *columns[:, self._kinds == kind]) for kind in kinds]

    def _predicted(self, theory: Theory) -> Array:
        lmax = max(self.least_lmax, min(self.needs.lmax, len(theory.tt) - 1))
        spectra = theory.tt, theory.te, theory.ee, theory.bb
        predicted = np.zeros(len(self._power))
        for row, window in self._windows.items():
            predicted += window[:, 2 : lmax + 1] @ up_to(lmax, spectra[row], self._name)[2:]
        return predicted

    def _transformed(self, power: Array) -> Array:
        return np.where(self._log_normal, np.log(power + self._offset), power)

    def _log_normal_scale(self, path: Path) -> Array:
        scale = np.where(self._log_normal, self._power + self._offset, 1.0)
        if np.any(scale <= 0):
            band = int(np.argmin(scale))
            which = f"the {self._kinds[band]} band of power {self._power[band]:g}"
            raise DataError(f"{path}: {which} is log-normal, so its power plus its offset must be positive")
        return scale

    def _least_lmax(self) -> int:
        """Half the bands must be reached, and any log-normal one that could not survive losing its window."""
        fragile = self._centres[self._log_normal & (self._offset <= 0)]
        return int(np.clip(fragile.max(initial=np.median(self._centres)), 2, self.needs.lmax))


def _centres(bands: Bands) -> Array:
    """Each window's mean l: the file's l_lo and l_hi need not be the edges of the band."""
    weight = np.abs(bands.windows).sum(axis=0)
    centres = weight @ np.arange(weight.shape[1]) / weight.sum(axis=1)
    return np.where(np.isfinite(centres), centres, bands.middle)


def _gain_grid(bands: Bands) -> tuple[Array, Array]:
    """Factors on the predicted bands, a row for each node of calibration and beam, and their weights."""
    nodes, weights = normal_grid(0.6, 5)
    exponent = _BEAM_SLOPE * bands.beam_fwhm * bands.beam_error * bands.middle * (bands.middle + 1)
    beam = 1 + np.outer(nodes, np.abs(np.expm1(-exponent)))
    gains = np.multiply.outer(1 + bands.calibration_error * nodes, beam)
    return gains.reshape(-1, len(bands.power)), np.outer(weights, weights).ravel()
