"""The active method's loop. Each round depends only on the seed and on the calls so far, so it can be replayed."""

import importlib
import math
from dataclasses import replace

import numpy as np

from cosmobambi.engine.active.atlas import Atlas
from cosmobambi.engine.active.campaign import Campaign
from cosmobambi.engine.active.exploration import Explored, explore_surrogate
from cosmobambi.engine.active.posterior import Posterior
from cosmobambi.engine.active.region import Region, first_beta
from cosmobambi.engine.active.saved import save_surrogate
from cosmobambi.engine.active.scout import Probe, Scout
from cosmobambi.engine.active.verdict import UNSEEN, Verdict, empty_result
from cosmobambi.engine.arrays import Array
from cosmobambi.engine.audit import LEAST_CALLS
from cosmobambi.engine.calls import Kind
from cosmobambi.engine.evaluator import Evaluator, OutOfBudgetError
from cosmobambi.engine.options import Options
from cosmobambi.engine.result import Result

_TARGET_RMS = 0.07
_MOST_AUDITS = 8
_MOST_RECOVERIES = 6
_MOST_REGIONS = 100
_NOISY = 0.05  # in lnL, between two calls at one point


class _UnlearnableError(Exception):
    """The networks will not learn this surface."""


def run(evaluator: Evaluator, options: Options) -> Result:
    search = _Search(evaluator)
    try:
        return search.run()
    except OutOfBudgetError as error:
        return search.give_up(f"{error}; a larger one goes on from the stored calls")
    except _UnlearnableError as error:
        if noise := search.campaign.noise(_NOISY):
            return search.give_up(f"the likelihood is noisy: calls at one point differ by {noise:.2g} in lnL")
        evaluator.notify(f"{error}: handing over to the paper's method, which is slower, with the calls made")
        result = importlib.import_module("cosmobambi.engine.paper.method").run(evaluator, options)
        return replace(
            result, method="paper", warnings=(*result.warnings, f"{error}, so method = paper took over")
        )


class _Search:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.campaign = evaluator, Campaign(evaluator)
        self.scout = Scout(self.campaign.space, evaluator.allowed.points)
        self.atlas = Atlas(evaluator, self.campaign.space, [])
        self.explored: Explored | None = None
        self.n_audits, self.n_recoveries = 0, 0

    def run(self) -> Result:
        if not self._find_foothold():
            return self.give_up(f"all {self.evaluator.n_true} calls gave zero likelihood")
        while True:
            self.atlas.learn(self.campaign.rng, self.campaign.known, self.campaign.floor)
            if unsettled := self.atlas.unsettled(_TARGET_RMS * 0.8**self.n_audits):
                self._improve(unsettled)
            elif not self._look_for_modes() and (result := self._conclude()):
                return result

    def give_up(self, cause: str) -> Result:
        """The best that the calls so far can give, marked as not verified."""
        if not self.atlas.regions:
            return empty_result(self.evaluator, cause)
        self.atlas.learn(self.campaign.rng, self.campaign.known, self.campaign.floor)
        verdict = self._unaudited()
        if not np.isfinite(verdict.posterior.log_z):
            return empty_result(self.evaluator, cause)
        return verdict.result(self.evaluator, self.campaign.rng, self.campaign.calls, [cause])

    def _find_foothold(self) -> bool:
        campaign, scout = self.campaign, self.scout
        groups = scout.survey(
            campaign.rng, campaign.rounded_up(scout.first_survey_size() - campaign.n_inherited)
        )
        while groups:
            campaign.call(groups, "survey", beta=0.0)
            groups = scout.foothold(campaign.rng, campaign.known)
        if campaign.known.informative.any():
            self.atlas.regions.append(scout.first_region(campaign.known))
        return bool(self.atlas.regions)

    def _improve(self, regions: list[Region]) -> None:
        """One batch of calls for each region, which first tests its networks and then trains them."""
        campaign = self.campaign
        if (
            max(region.n_calls for region in regions) > campaign.patience
            or len(self.atlas.regions) > _MOST_REGIONS
        ):
            raise _UnlearnableError(
                f"the networks did not learn the likelihood from {len(campaign.calls)} calls"
            )
        sizes = campaign.batch_sizes([region.n_calls for region in regions])
        groups = [
            g
            for each, n in zip(regions, sizes, strict=True)
            for g in self.atlas.propose(campaign.rng, each, n)
        ]
        betas = [region.beta for region in regions]
        stage = f"β = {min(betas):.2g}" + (
            f", {len(self.atlas.regions)} modes" if len(self.atlas.regions) > 1 else ""
        )
        self.atlas.assess(regions, campaign.call(groups, stage, max(betas)))
        campaign.error = max(region.trial.error / beta for region, beta in zip(regions, betas, strict=True))

    def _look_for_modes(self) -> bool:
        campaign, scout = self.campaign, self.scout
        if groups := scout.wider_survey(campaign.rng, self.atlas, campaign.known):
            campaign.call(groups, "survey", beta=0.0)
            self.atlas.mark_stale()
            return True
        return self._probe(scout.probes(campaign.rng, self.atlas, campaign.known))

    def _probe(self, probes: list[Probe]) -> bool:
        if not probes:
            return False
        fresh = self.campaign.call(
            [group for _, groups in probes for group in groups], "probing for modes", 1.0
        )
        self.atlas.regions += [region for region, _ in probes]
        owners = self.atlas.cells.owners(fresh.t)
        for index, region in enumerate(self.atlas.regions):
            own = fresh.log_l[fresh.informative & (owners == index)]
            if region.expert is None and len(own):
                region.beta = first_beta(own, region.n_dim)
        self.explored = None
        return True

    def _unaudited(self) -> Verdict:
        campaign = self.campaign
        self.evaluator.report("MultiNest on the networks", campaign.round, campaign.error)
        self.explored = self.explored or explore_surrogate(self.evaluator, campaign.rng, self.atlas.surrogate)
        posterior = Posterior.of(self.evaluator, campaign.rng, self.atlas, self.explored)
        return Verdict(
            posterior,
            self.explored,
            None,
            campaign.calls[:0],
            self.n_audits,
            self.evaluator.allowed.log_error,
        )

    def _conclude(self) -> Result | None:
        """The result if the audit passes. If not, its calls are trained on, and the search goes on."""
        campaign, verdict = self.campaign, self._unaudited()
        known, training = campaign.known, campaign.calls
        if not np.isfinite(verdict.posterior.log_z):
            raise _UnlearnableError("the networks put no mass anywhere")
        if len(missed := verdict.posterior.missed(known)):
            self._recover(known.t[missed])
            return None
        self.evaluator.report("audit", campaign.round, campaign.error)
        verdict = Verdict.after_audit(self.evaluator, campaign.rng, verdict, self._audit_size(verdict))
        # Failed calls in the posterior rule out a verified result, however long the search goes on.
        if not verdict.doubts(self.evaluator.options.log_z_tol) or verdict.audited.are(Kind.FAILED).any():
            save_surrogate(self.evaluator.workspace, campaign.space, self.atlas.surrogate, known)
            return verdict.result(self.evaluator, campaign.rng, training, [])
        self.n_audits += 1
        if self.n_audits == _MOST_AUDITS:
            raise _UnlearnableError(f"the networks failed {self.n_audits} audits")
        self.atlas.assess(
            [region for region in self.atlas.regions if not region.asleep], campaign.close_round()
        )
        return None

    def _recover(self, missed: Array) -> None:
        """True calls that the networks miss get a region of their own, or else the nearest takes them in."""
        if self._probe(self.scout.probes_at(self.campaign.rng, self.atlas, missed)):
            return
        self.n_recoveries += 1
        if self.n_recoveries > _MOST_RECOVERIES:
            raise _UnlearnableError(f"the networks miss {len(missed)} true calls as high as the posterior")
        self.atlas.adopt(self.campaign.rng, missed)

    def _audit_size(self, verdict: Verdict) -> int:
        """Enough to reach log_z_tol at the expected error, and more after a long search: its errors are patchy."""
        rms2 = sum(
            share * min(each.expected_rms, 0.3) ** 2
            for share, each in zip(self.atlas.shares(), self.atlas.regions, strict=True)
        )
        room = self.evaluator.options.log_z_tol**2 - verdict.posterior.error**2 - verdict.allowed_error**2
        for_tolerance = 4 * (1 + self.n_audits) * rms2 / max(room, self.evaluator.options.log_z_tol**2 / 4)
        has_edge = any(region.trained.edge for region in self.atlas.regions)
        least = max(
            LEAST_CALLS + 3,
            0.12 * self.campaign.n_slow,
            64 * has_edge,
            2 * UNSEEN / self.evaluator.options.log_z_tol,
        )
        return self.campaign.rounded_up(math.ceil(min(max(least, for_tolerance), 5000)))
