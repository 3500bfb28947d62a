"""The emulated likelihood: the problem's own score of the emulator's predictions, shared among the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosmobambi.core.arrays import Array, Indices
from cosmobambi.core.forward import ForwardModel
from cosmobambi.core.problem import Problem
from cosmobambi.core.space import Space
from cosmobambi.emulation.emulator import Emulator, PartKey
from cosmobambi.emulation.gaussian_process import Process
from cosmobambi.emulation.training_set import coordinates
from cosmobambi.execution.evaluator import Evaluator
from cosmobambi.execution.session import silence
from cosmobambi.execution.worker import Worker, WorkerSetup
from cosmobambi.storage.provenance import Provenance
from cosmobambi.storage.run_folder import RunFolder

_MOST_ROWS, _MOST_VALUES = 64, 2**20
"""The limits of one batch. They do not depend on the ranks, so that the rounding does not either."""
_N_PROBES = 12
"""The pairs of perturbed predictions that measure one block's effect on lnL."""


def forward_of(problem: Problem) -> ForwardModel:
    assert problem.forward is not None
    return problem.forward


class EmulatedLikelihood:
    """Making one puts its emulator on every rank, in the place of the last."""

    def __init__(self, evaluator: Evaluator, emulator: Emulator) -> None:
        self.emulator, self.space = emulator, Space(evaluator.problem)
        self._evaluator, self._forward = evaluator, forward_of(evaluator.problem)
        evaluator.everywhere(_install, (emulator, evaluator.run_folder.record))

    def __call__(self, t: Array) -> Array:
        """lnL at rows of working coordinates. A prediction that cannot be scored has zero likelihood."""
        return zero_if_undefined(self.score(self.space.physical(t))[0])

    def score(self, x: Array, errors: Mapping[PartKey, Array] | None = None) -> tuple[Array, Array]:
        """lnL, which may be NaN, and the derived values at rows of parameters."""
        if not len(x):
            return np.empty(0), np.empty((0, len(self.space.problem.derived)))
        parts = [
            (x[rows], {name: each[rows] for name, each in (errors or {}).items()})
            for rows in batches(len(x), self.emulator)
        ]
        log_l, derived = zip(*self._evaluator.map(_score_batch, parts), strict=True)
        return np.concatenate(log_l), np.concatenate(derived)

    def features(self, t: Array) -> Array:
        return self.emulator.scaling(coordinates(self._forward, self.space.physical(t)))


def batches(n_rows: int, emulator: Emulator) -> list[Indices]:
    size = int(np.clip(_MOST_VALUES // max(emulator.n_outputs, 1), 1, _MOST_ROWS))
    return np.array_split(np.arange(n_rows), -(-n_rows // size))


def predicted_blocks(worker: Worker, x: Array) -> dict[str, Array] | None:
    """The prediction for rows of parameters from this rank's emulator, or None if it has none."""
    if worker.emulated is None:
        return None
    return worker.emulated.context.predict(coordinates(forward_of(worker.problem), x), {})


def zero_if_undefined(log_l: Array) -> Array:
    return np.where(log_l < np.inf, log_l, -np.inf)


def _install(worker: Worker, request: tuple[Emulator, Provenance]) -> None:
    """Give this rank a second worker, whose problem is the emulated likelihood and which stores nothing."""
    (emulator, record), problem = request, worker.problem
    emulated = replace(
        problem,
        parameters=tuple(replace(parameter, fast=False) for parameter in problem.parameters),
        log_likelihood=partial(_score_point, forward_of(problem), emulator),
        derived=(),
        cheap_derived=None,
        rough=None,
        forward=None,
    )
    setup = WorkerSetup(attempt=0, isolate=False, n_threads=1, timeout=None)
    worker.emulated = Worker(
        emulated, worker.world, RunFolder(None, replace(record, derived=[]), silence), setup
    )
    worker.emulated.context = emulator


def _score_batch(worker: Worker, batch: tuple[Array, Mapping[PartKey, Array]]) -> tuple[Array, Array]:
    assert worker.emulated is not None
    return score_predictions(forward_of(worker.problem), worker.emulated.context, *batch)


def _score_point(forward: ForwardModel, emulator: Emulator, x: Array) -> float:
    return float(zero_if_undefined(score_predictions(forward, emulator, x[None], {})[0])[0])


def score_predictions(
    forward: ForwardModel, emulator: Emulator, x: Array, errors: Mapping[PartKey, Array]
) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return forward.score(x, emulator.predict(coordinates(forward, x), errors))


@dataclass(frozen=True)
class Sensitivity:
    """What an error of unit length in one part does to lnL in the posterior, averaged over directions."""

    slope: float
    """The mean square of the change that is linear in the error."""
    curvature: float
    """The error's χ²: its squared length in units of the data's own errors."""


_NO_EFFECT = Sensitivity(0.0, 0.0)
"""That of a part which only derived values read. It is not measured again."""


@dataclass(frozen=True)
class ErrorModel:
    """The emulator's error, carried through the likelihood."""

    likelihood: EmulatedLikelihood
    sensitivities: Mapping[PartKey, Sensitivity]

    @classmethod
    def guessed(cls, likelihood: EmulatedLikelihood, last: "ErrorModel | None") -> "ErrorModel":
        """The last round's sensitivities. A part's outputs may change, but its effect keeps its size."""
        found, before = {}, last.sensitivities if last else {}
        for key in likelihood.emulator.parts:
            like = [each for old, each in before.items() if old[0] == key[0] and each != _NO_EFFECT]
            if key in before or like:
                found[key] = before[key] if key in before else like[0]
        return cls(likelihood, found)

    def measured(self, rng: np.random.Generator, t: Array) -> "ErrorModel":
        """The sensitivities at draws `t` from around the posterior, for which these are the first guess."""
        found = {}
        for key in self.likelihood.emulator.parts:
            guess = self.sensitivities.get(key)
            probes = t[rng.choice(len(t), _N_PROBES)]
            found[key] = (
                _NO_EFFECT if guess == _NO_EFFECT else _sensitivity(rng, self.likelihood, key, probes, guess)
            )
        return replace(self, sensitivities=found)

    def is_unsure(self, t: Array) -> bool:
        """True if the error at these rows is not known, or exceeds the data's. A peak there will yet move."""
        return not self.sensitivities or not np.median(self.in_data_errors(t)) < 1

    def in_data_errors(self, t: Array) -> Array:
        """The length of the prediction's error at each row, in units of the data's errors."""
        return _in_data_errors(self._variances(t), len(t))

    def variance(self, t: Array) -> Array:
        """The variance of lnL at rows in the posterior, without the theory's numerical noise."""
        variances = self._variances(t)
        second_order = _in_data_errors(variances, len(t)) ** 4 / 4
        return sum((each.slope * variance for each, variance in variances), second_order)

    def covariance(self, t: Array) -> Array:
        u = self.likelihood.features(t)
        terms = ((each.slope + each.curvature / 10) * process.covariance(u) for each, process in self._terms)
        return sum(terms, np.zeros((len(t), len(t))))

    @property
    def noise(self) -> float:
        """The rms of the theory's numerical noise in lnL, which no training removes."""
        return float(np.sqrt(sum(each.slope * process.noise_variance for each, process in self._terms)))

    @property
    def _terms(self) -> list[tuple[Sensitivity, Process]]:
        parts = self.likelihood.emulator.parts
        return [(each, parts[key].process) for key, each in self.sensitivities.items() if each != _NO_EFFECT]

    def _variances(self, t: Array) -> list[tuple[Sensitivity, Array]]:
        u = self.likelihood.features(t)
        return [(each, process.variance(u)) for each, process in self._terms]


def _in_data_errors(variances: list[tuple[Sensitivity, Array]], n_rows: int) -> Array:
    return np.sqrt(sum((each.curvature * variance for each, variance in variances), np.zeros(n_rows)))


def _sensitivity(
    rng: np.random.Generator, likelihood: EmulatedLikelihood, key: PartKey, t: Array, last: Sensitivity | None
) -> Sensitivity:
    """Errors are added and subtracted, at a size that moves lnL by about one.

    Far smaller ones would measure the steps of a tabulated likelihood, and far larger ones its wings.
    """
    x, process = likelihood.space.physical(t), likelihood.emulator.parts[key].process
    centre, directions = likelihood(t), process.error_directions(rng, len(t))
    # The outputs are standardised, so no error is longer than this.
    longest = np.sqrt(len(likelihood.emulator.parts[key].columns))
    size = 0.01 * longest if last is None else min(longest, (last.slope + last.curvature + 1e-300) ** -0.5)
    for _ in range(6):
        errors = {key: size * np.vstack([directions, -directions])}
        log_l = zero_if_undefined(likelihood.score(np.vstack([x, x]), errors)[0]).reshape(2, -1)
        # A step into zero likelihood counts as a fall of a few units.
        up, down = np.where(np.isfinite(log_l + centre), log_l - np.nan_to_num(centre), -4.0)
        slope, curvature = float(np.mean((up - down) ** 2) / 4), float(np.mean(np.abs(up + down)))
        found, change = Sensitivity(slope / size**2, curvature / size**2), np.sqrt(slope + curvature)
        if 0.25 < change < 4 or (change < 1 and size == longest):
            break
        size = min(longest, size / np.clip(change, 1e-3, 1e3))
    return found
