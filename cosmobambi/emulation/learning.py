"""Learning the theory: train, find the posterior, call where the error matters, and stop when it is small.

Each round depends only on the seed and the calls before it, so a resumed run replays it from the store.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from cosmobambi.core.arrays import Array, Indices, Mask
from cosmobambi.core.forward import NotLearnableError, TheoryCall
from cosmobambi.core.space import Space
from cosmobambi.emulation import acquisition, giving_up
from cosmobambi.emulation.emulator import Block, Emulator, Examples
from cosmobambi.emulation.likelihood import EmulatedLikelihood, ErrorModel, forward_of
from cosmobambi.emulation.theory_calls import TheoryCalls
from cosmobambi.emulation.tracking import Cloud, Tracker, n_particles
from cosmobambi.emulation.training_set import coordinates
from cosmobambi.emulation.tuning import TUNING, cloud_power
from cosmobambi.execution.evaluator import Evaluator
from cosmobambi.execution.worker import Worker

_STREAM = 11


@dataclass(frozen=True)
class NextCalls:
    """The next slow calls, in working coordinates."""

    points: Array
    stage: str
    expected_rms: float | None = None
    """The error in lnL that they are to lower, if they lie in the posterior. They then also test it."""


class TheoryLearner:
    def __init__(self, evaluator: Evaluator, inherited: Sequence[TheoryCall]) -> None:
        self._evaluator, self.space = evaluator, Space(evaluator.problem)
        self._prior = self.space.working(evaluator.allowed.points)
        self.tracker = Tracker(self.space, self._prior)
        self.calls = TheoryCalls(evaluator)
        self.calls.inherit(inherited)
        self.rng = np.random.default_rng([evaluator.options.seed, _STREAM])
        self._cloud = Cloud(self._prior[-n_particles(self._prior.shape[1]) :], np.empty(0))
        self._other_modes = self._prior[:0]
        """Draws from parts of the posterior that the cloud does not follow, and where the error was large."""
        self._surveyed = self._prior[:0]
        self._errors: ErrorModel | None = None
        self._noises: list[float] = []
        self._calibration = TUNING.least_calibration
        """The ratio of the errors that fresh calls showed to those that the emulator had claimed."""
        self._has_tried_undefined = False
        self._n_fruitless = 0

    @property
    def errors(self) -> ErrorModel:
        assert self._errors is not None
        return self._errors

    @property
    def likelihood(self) -> EmulatedLikelihood:
        return self.errors.likelihood

    @property
    def target_rms(self) -> float:
        """The error in lnL at which training stops. It is no use to go far below the theory's own noise."""
        wanted = TUNING.target_rms * min(1.0, self._evaluator.options.log_z_tol / 0.05) ** 0.5
        return max(wanted, TUNING.share_of_noise * min(self.errors.noise, TUNING.most_noise))

    def learn(self) -> None:
        """Make calls until the emulator is accurate wherever the posterior is, or could be."""
        self._call_initial_design()
        self.train()
        while plan := self._in_the_posterior() or self._elsewhere():
            giving_up.check_progress(self._evaluator, self.calls, self._noises)
            groups = acquisition.with_fast_variations(self.rng, self.space, plan.points, self._cloud.t)
            true = self.calls.make(groups, plan.stage, plan.expected_rms)
            if plan.expected_rms is not None:
                self.calibrate(plan.points, true, self.likelihood(plan.points))
            self.train()

    def train(self) -> None:
        """Fit the emulator to every call so far, move the cloud to its posterior, and measure its errors."""
        self.calls.absorb()
        self.rng = np.random.default_rng([self._evaluator.options.seed, _STREAM, self.calls.n_true])
        likelihood = EmulatedLikelihood(self._evaluator, self._trained())
        if self._errors is None:
            giving_up.check_cost(self._evaluator, likelihood, self._prior)
        self._follow(likelihood)
        if not self._cloud.is_settled and not self.errors.is_unsure(self._cloud.scored):
            self._follow(likelihood)
        self._noises.append(self.errors.noise)

    def expected_rms(self, t: Array, weights: Array) -> float:
        variance = np.average(self.errors.variance(t), weights=weights + 1e-300)
        return self._calibration * float(np.sqrt(variance))

    def calibrate(self, t: Array, true: Array, predicted: Array) -> None:
        """Compare the errors of fresh calls in the posterior with those that the emulator claimed there."""
        if (both := np.isfinite(true) & np.isfinite(predicted)).any():
            floor = self.errors.noise**2 + TUNING.unseen_noise**2
            claimed = self.errors.variance(t[both]) + floor / self._calibration**2
            ratio = min(np.mean((true[both] - predicted[both]) ** 2 / claimed), TUNING.most_calibration**2)
            memory = TUNING.calibration_memory ** both.sum()
            blend = memory * self._calibration**2 + (1 - memory) * ratio
            self._calibration = float(np.sqrt(max(blend, TUNING.least_calibration**2)))

    def attend_to(self, t: Array) -> None:
        """Learn these draws of the posterior as well as the cloud's."""
        self._other_modes = np.vstack([t, self._other_modes])[: max(len(t), TUNING.most_other_draws)]

    def landmarks(self) -> Array:
        """Points in and around every mode that the search has met, from which a method can start."""
        points = [self._cloud.t, self._other_modes, self.calls.good_points, self._surveyed]
        return np.unique(np.vstack(points), axis=0)

    def _call_initial_design(self) -> None:
        """Call a few more points than there are slow parameters, drawn towards the middle of the prior."""
        n_survey, training_set = self._evaluator.options.n_survey, self.calls.training_set
        middle = np.median(self._prior, axis=0)
        points = middle + (1.0 if n_survey else TUNING.design_width) * (self._prior - middle)
        points = np.vstack([points[self.space.permits(points)], self._prior])
        wanted, n_tried = n_survey or max(len(self.space.problem.slow) + 2, TUNING.least_design), 0
        while (n := max(wanted - training_set.n_slow, 2 * (not training_set.has_own_accuracy))) > 0:
            if n_tried > 4 * wanted + 20:
                raise NotLearnableError(f"the theory failed at nearly all of {n_tried} points")
            chosen = points[n_tried : (n_tried := n_tried + self.calls.rounded_up(n))]
            groups = acquisition.with_fast_variations(self.rng, self.space, chosen, self._prior)
            self.calls.make(groups, "initial design")
            self.calls.absorb()

    def _trained(self) -> Emulator:
        training_set, forward = self.calls.training_set, forward_of(self.space.problem)
        scaling, last = training_set.scaling(), self.likelihood.emulator.blocks if self._errors else {}
        examples = training_set.by_block(scaling, coordinates(forward, self.space.physical(self._cloud.t)))
        if sum(each.y.shape[1] for each in examples.values()) > TUNING.most_outputs:
            raise NotLearnableError(f"the theory has more than {TUNING.most_outputs:,} outputs")
        blocks = self._evaluator.map(
            _train_block, [(each, last.get(name)) for name, each in examples.items()]
        )
        return Emulator(scaling, dict(zip(examples, blocks, strict=True)))

    def _follow(self, likelihood: EmulatedLikelihood) -> None:
        """Move the cloud after its mode, and measure the emulator's errors there."""
        power, guess = cloud_power(self._prior.shape[1]), ErrorModel.guessed(likelihood, self._errors)
        cloud = self.tracker.follow(self.rng, likelihood, self._cloud, power, guess.is_unsure)
        if not np.isfinite(cloud.log_l).any():
            cloud = self.tracker.follow(
                self.rng, likelihood, self._revived(likelihood), power, guess.is_unsure
            )
        self._cloud, alive = cloud, cloud.scored[np.isfinite(cloud.log_l)]
        self._errors = guess.measured(self.rng, alive)

    def _revived(self, likelihood: EmulatedLikelihood) -> Cloud:
        """A cloud of points that have some likelihood, for one that has lost it all."""
        n = n_particles(self._prior.shape[1])
        for t in np.vstack([self.calls.good_points, self._prior[: TUNING.survey_size]]), self._prior:
            if len(alive := t[np.isfinite(likelihood(t))]):
                return Cloud(alive[self.rng.choice(len(alive), n)], np.empty(0))
        raise NotLearnableError("the emulated likelihood is zero at every point that was tried")

    def _heights(self, cloud: Cloud) -> Array:
        return cloud.log_l + self.space.log_density(cloud.scored)

    def _in_the_posterior(self) -> NextCalls | None:
        """The calls that take most from the variance of lnL, if it is too large in a mode that is known."""
        n_dim = self._prior.shape[1]
        least = self._heights(self._cloud).max() - TUNING.negligible_fall - n_dim
        for cloud in self._cloud, Cloud(self._other_modes, self.likelihood(self._other_modes)):
            if not (matters := self._heights(cloud) > least).any():
                continue
            t, weights = (
                cloud.scored[matters],
                softmax((1 - cloud_power(n_dim)) * self._heights(cloud)[matters]),
            )
            if (error := self.expected_rms(t, weights)) > self.target_rms:
                usable = self.calls.is_worth_calling(t)
                if weights[usable].sum() < 0.5 and len(self.calls.failed_points) > 2 + n_dim:
                    raise NotLearnableError("the theory fails where the emulator puts the posterior")
                usable |= not usable.any()
                return NextCalls(
                    t[self._most_informative(t, np.sqrt(weights), usable)], "learning the theory", error
                )
        return None

    def _most_informative(self, t: Array, weights: Array, usable: Mask) -> Indices:
        covariance, noise = self.errors.covariance(t), self.errors.noise
        return acquisition.most_informative(covariance, weights, noise, usable, self._batch_size())

    def _batch_size(self) -> int:
        return self.calls.rounded_up(max(TUNING.least_batch, round(TUNING.batch_share * self.calls.n_slow)))

    def _elsewhere(self) -> NextCalls | None:
        """Calls wherever the emulator's error could hide mass. A higher mode first takes the cloud over."""
        points = self._prior[self.rng.choice(len(self._prior), TUNING.survey_size, replace=False)]
        points, peak = (
            np.vstack([points, self.calls.good_points]),
            self._cloud.t[self._heights(self._cloud).argmax()],
        )
        survey = acquisition.look_elsewhere(self.rng, self.errors, points, peak)
        self._surveyed = survey.t
        if self._moved_to_higher_mode(survey):
            self._n_fruitless = 0
            return self._in_the_posterior() or self._elsewhere()
        limit = TUNING.distance_limit(self._n_fruitless, len(self.space.problem.slow))
        suspects = survey[(survey.distance < limit) & self.calls.is_worth_calling(survey.t)]
        if len(suspects.t):
            chosen = acquisition.most_suspect(self.errors, suspects, self._batch_size())
            self._n_fruitless += len(chosen)
            return NextCalls(chosen, "looking where the emulator is unsure")
        return self._where_undefined(survey)

    def _moved_to_higher_mode(self, survey: acquisition.PriorSurvey) -> bool:
        """Each move raises the cloud's top by a margin, so there cannot be many."""
        n_dim, top = survey.t.shape[1], self._heights(self._cloud).max()
        if not survey.height.max() > top + 2 + n_dim:
            return False
        best, t = survey.t[survey.height.argmax()], self._cloud.t
        t = best + t - t.mean(axis=0)
        t = np.where(self.space.permits(t)[:, None], t, best + 1e-4 * (self._prior[: len(t)] - best))
        start = Cloud(t, np.empty(0))
        cloud = self.tracker.follow(
            self.rng, self.likelihood, start, cloud_power(n_dim), self.errors.is_unsure
        )
        if is_higher := bool(self._heights(cloud).max() > top + 1 + n_dim / 2):
            self._cloud = cloud
        return is_higher

    def _where_undefined(self, survey: acquisition.PriorSurvey) -> NextCalls | None:
        """One true call where the score of a prediction is NaN, which stops the run if the fault is real."""
        t = survey.t[np.isinf(survey.log_l)]
        t = (
            t[:0]
            if self._has_tried_undefined
            else t[np.isnan(self.likelihood.score(self.space.physical(t))[0])]
        )
        if not len(t):
            return None
        self._has_tried_undefined = True
        return NextCalls(t[[self.errors.in_data_errors(t).argmin()]], "trying a point whose lnL is NaN")


def _train_block(_worker: Worker, job: tuple[Examples, Block | None]) -> Block:
    return Block.trained(*job)
