"""Galaxy power spectra, marginalised over the bias and the non-linear term Q of Cole et al. 2005."""

from pathlib import Path

import numpy as np

from .base import DataError, Likelihood, Panel
from .formats.dataset import Survey, read_dataset
from .gaussian import log_weighted_sum, normal_grid, whitener
from .guards import quietly, zero_where_undefined
from .identity import fingerprint
from .matter import LOG_K_GRID, SCALING_REDSHIFT, distance_scaling, tabulated_power
from .theory import Array, Needs, Theory

_K_LOW, _K_HIGH = np.exp(LOG_K_GRID[[0, -1]])
# CosmoMC computed P(k) to 0.8/Mpc and continued it as a power law. That serves the far tails of windows.
_USUAL_KMAX = 1.15
_TAIL_WEIGHT = 0.01


class GalaxyPower(Likelihood):
    """The spectrum of a `.dataset` file. The flat prior on the bias leaves a logarithm, which is kept."""

    @quietly
    def __init__(self, path: Path, name: str = "") -> None:
        self._survey = survey = read_dataset(path)
        self._name = name or path.stem
        self._whitener = whitener(survey.covariance, path)
        self._measured = self._whitener @ survey.power
        self._mixtures, self._weights = _mixtures(survey)
        if len(survey.power) < self._mixtures.shape[1]:
            raise DataError(f"{path}: with Q_flat at least two points must be in use")
        self.needs = Needs(
            kmax=_kmax(survey, path),
            redshifts=(SCALING_REDSHIFT,) if survey.scaled else (),
            parameters=("H0",) if survey.scaled else (),
        )
        self.measures = {fingerprint(survey.every_power): f"the galaxy power spectrum of {self._name}"}
        self.fingerprint = fingerprint(*vars(survey).values())

    @zero_where_undefined
    def log_likelihood(self, theory: Theory) -> float:
        chi2, _ = self._fits(self._templates(theory))
        return log_weighted_sum(-chi2 / 2, self._weights)

    def panels(self, theory: Theory) -> list[Panel]:
        survey, templates = self._survey, self._templates(theory)
        chi2, amplitudes = self._fits(templates)
        best = np.argmax(np.log(self._weights) - chi2 / 2)
        columns = survey.k_effective, survey.power, np.sqrt(np.diag(survey.covariance))
        labels = "$k$ [$h$/Mpc]", "$P(k)$ [(Mpc/$h$)$^3$]"
        return [Panel(self._name, *labels, *columns, amplitudes[best] @ templates[best], True, True)]

    def _templates(self, theory: Theory) -> Array:
        """The band powers of unit amplitude, indexed by node of Q, template and band."""
        survey = self._survey
        scale = np.float64(distance_scaling(theory) if survey.scaled else 1)
        k = np.maximum(scale * survey.k, _K_LOW)
        power = tabulated_power(theory, k) / scale**3
        if survey.marginalise_q:
            power /= 1 + survey.a_g * k
        return self._mixtures @ (np.array([power, power * k**2]) @ survey.windows.T)

    def _fits(self, templates: Array) -> tuple[Array, Array]:
        """At each node, χ² with the templates' amplitudes integrated out, and their best values."""
        white = templates @ self._whitener.T
        normal, overlap = white @ white.swapaxes(1, 2), white @ self._measured
        amplitudes = np.linalg.solve(normal, overlap[..., None])[..., 0]
        explained = np.sum(amplitudes * overlap, axis=1)
        return self._measured @ self._measured - explained + np.log(np.linalg.det(normal)), amplitudes


def _mixtures(survey: Survey) -> tuple[Array, Array]:
    """How each node's templates are made of P and k²P, and the nodes' weights."""
    if not survey.marginalise_q:
        return np.array([[[1.0, 0.0]]]), np.ones(1)
    if survey.flat_q:
        return np.eye(2)[None], np.ones(1)
    nodes, weights = normal_grid(0.4, 6)
    return np.array([[[1.0, survey.q_mid + survey.q_sigma * node]] for node in nodes]), weights


def _kmax(survey: Survey, path: Path) -> float:
    weight = np.abs(survey.windows).cumsum(axis=1)
    if not np.all((weight[:, -1] > 0) & np.isfinite(weight[:, -1])):
        raise DataError(f"{path}: every window in use needs a finite weight above zero in the kbands in use")
    reach = survey.k[np.argmax(weight >= (1 - _TAIL_WEIGHT) * weight[:, -1:], axis=1)].max()
    if reach > _K_HIGH:
        raise DataError(f"{path}: the windows reach k = {reach:g} h/Mpc; the limit is {_K_HIGH:.2f}")
    return float(max(reach, _USUAL_KMAX))
