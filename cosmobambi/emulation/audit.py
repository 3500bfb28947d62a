"""The audit of an emulated posterior, by fresh theory calls that nothing was trained on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from cosmobambi.core.arrays import Array
from cosmobambi.core.calls import Calls
from cosmobambi.core.result import Audit, Result, shifted
from cosmobambi.core.weights import effective_size
from cosmobambi.emulation.chain import Chain
from cosmobambi.emulation.learning import TheoryLearner
from cosmobambi.emulation.reuse import AUDIT_FILE, SharedAudit
from cosmobambi.emulation.shared_audit import BorrowedAudits, Coverage
from cosmobambi.emulation.tuning import TUNING
from cosmobambi.evidence.audit import RMS_LIMIT, audit_doubts, judge
from cosmobambi.evidence.budget import audit_terms, calls_for_error
from cosmobambi.evidence.derived import tolerated_error
from cosmobambi.execution.evaluator import Evaluator

_SAMPLE = 1200
"""This many draws stand for an audit's distribution, when another run weighs its calls."""


@dataclass(frozen=True)
class AuditOutcome:
    result: Result
    doubts: tuple[str, ...]
    """Why the emulator failed its audit. The result may hold further doubts of the method's own."""


class Auditor:
    def __init__(
        self, evaluator: Evaluator, learner: TheoryLearner, chain: Chain, shared: Sequence[SharedAudit] | None
    ) -> None:
        """`shared` is None for a run that stands alone, and may be empty for a cell of a grid."""
        self._evaluator, self._learner, self._chain = evaluator, learner, chain
        self._is_shared = shared is not None
        self._sample_rows = chain.draw(learner.rng, _SAMPLE)
        self._borrowing = BorrowedAudits(learner, chain, chain.t[self._sample_rows], shared or ())
        self._coverage = Coverage(softmax(chain.audit_log_weights), self._borrowing.others_per_own(chain.t))

    def audit(self, result: Result, failed: Sequence[Audit]) -> AuditOutcome:
        """`failed` holds this run's earlier audits."""
        evaluator, learner = self._evaluator, self._learner
        borrowed, true = self._borrowing.points()
        size, size_if_noisy = self._sizes(result, failed)
        fresh, peaks = self._planned(borrowed, size), self._chain.peaks(learner)
        calls = self._call(np.vstack([fresh, peaks]))
        calls, at_peaks = calls[: len(fresh)], calls[len(fresh) :]
        audited = self._audited(result, borrowed, true, calls, len(failed))
        doubts = self._doubts(audited) + _peak_doubts(at_peaks.log_l - learner.likelihood(peaks))
        if not doubts and len(more := self._second_stage(result, audited, fresh, size_if_noisy, len(failed))):
            calls += self._call(more)
            audited = self._audited(result, borrowed, true, calls, len(failed))
            doubts = self._doubts(audited)
        if self._is_imprecise(audited):
            tolerance = evaluator.options.log_z_tol
            doubts.append(f"the error of lnZ is {audited.log_z_err:.3f}, above log_z_tol = {tolerance:g}")
        t = learner.space.working(calls.x)
        learner.calibrate(t, calls.log_l, learner.likelihood(t))
        if not doubts and len(calls):
            rows = self._chain.draw(learner.rng, _SAMPLE, self._coverage.gaps(0, len(calls)))
            proposal = learner.space.physical(self._chain.t[rows])
            evaluator.run_folder.save_arrays(AUDIT_FILE, {"points": calls.x, "proposal": proposal})
        audited = replace(audited, doubts=(*audited.doubts, *doubts))
        return AuditOutcome(self._with_derived_errors(audited, calls + at_peaks), tuple(doubts))

    def _call(self, t: Array) -> Calls:
        self._evaluator.report("audit", self._learner.calls.round + 1)
        return self._evaluator.evaluate(list(self._learner.space.physical(t)[:, None]))

    def _audited(self, result: Result, borrowed: Array, true: Array, calls: Calls, n_retries: int) -> Result:
        """The result with an audit by the borrowed points, whose true lnL is given, and the fresh calls."""
        predicted, log_weights = self._weighed(borrowed, self._learner.space.working(calls.x))
        audit = judge(np.concatenate([true, calls.log_l]), predicted, log_weights - predicted)
        n_calls = round(_effective(log_weights)) if self._is_shared else audit.n
        return _with_audit(result, audit, audit_terms(audit, n_retries, False, n_calls))

    def _doubts(self, audited: Result) -> list[str]:
        assert audited.audit is not None
        return audit_doubts(audited.audit, least_calls=TUNING.least_audit)

    def _is_imprecise(self, audited: Result) -> bool:
        options = self._evaluator.options
        return options.method == "active" and audited.log_z_err > options.log_z_tol

    def _sizes(self, result: Result, failed: Sequence[Audit]) -> tuple[int, int]:
        """The size of the first stage, and the size that the fitted noise of the theory would call for.

        Calls far from the posterior can pass for noise, so the first stage grows only a little for it.
        """
        error = self._chain.expected_rms(self._learner, self._sample_rows[::4])
        # An error that training on one audit has left for the next is the theory's own noise.
        seen = min(each.rms for each in failed[-2:]) if len(failed) > 1 else 0.0
        quiet, noisy = (
            self._size(result, TUNING.unlucky_rms * max(rms, seen), len(failed))
            for rms in (error, math.hypot(error, self._learner.errors.noise))
        )
        return min(noisy, math.ceil(TUNING.most_growth_for_noise * quiet)), noisy

    def _size(self, result: Result, rms: float, n_retries: int) -> int:
        """Enough calls to bring the error of lnZ under `log_z_tol`, if lnL is off by this rms."""
        tolerance = self._evaluator.options.log_z_tol
        room = math.sqrt(max(tolerance**2 - result.log_z_err**2, tolerance**2 / 2))
        rms = min(rms, TUNING.unlucky_rms * RMS_LIMIT)
        return max(TUNING.least_audit, calls_for_error(room, rms, n_retries, False, TUNING.most_audit))

    def _planned(self, borrowed: Array, wanted: int) -> Array:
        """The points of the fresh calls. No true value enters the choice of their number."""
        # Even weights do not show a part of the posterior that no borrowed point covers. The worth does.
        n = next(n for n in range(wanted + 1) if self._coverage.worth(n) >= wanted or n == wanted)
        while True:
            # The call at the peak fills the last wave of calls.
            n = self._learner.calls.rounded_up(n + 1) - 1
            fresh = self._drawn(0, n)
            count = _effective(self._weighed(borrowed, fresh)[1]) if self._is_shared else len(fresh)
            if count >= TUNING.least_audit or n > TUNING.most_audit:
                return fresh
            n += 1

    def _second_stage(
        self, result: Result, audited: Result, fresh: Array, size_if_noisy: int, n_retries: int
    ) -> Array:
        """More points for an audit that has passed, but has left lnZ less precise than was asked for.

        Their number follows once from the scatter of the first (Stein 1945, Ann. Math. Stat. 16, 243). There
        are none where training on the audit and making a new one would cost less, unless noise, which no
        training removes, can explain that scatter.
        """
        assert audited.audit is not None
        n_made = round(effective_size(audited.audit.weights))
        n_more = self._size(result, 1.2 * audited.audit.rms, n_retries) - n_made
        if not self._is_imprecise(audited) or n_more > max(
            TUNING.least_audit + len(fresh), size_if_noisy - n_made
        ):
            return fresh[:0]
        points = self._drawn(len(fresh), self._learner.calls.rounded_up(max(n_more, 2)))
        return points[~(points[:, None] == fresh).all(axis=2).any(axis=1)]

    def _drawn(self, n_made: int, n: int) -> Array:
        if not n:
            return self._chain.t[:0]
        return self._chain.t[
            np.unique(self._chain.draw(self._learner.rng, n, self._coverage.gaps(n_made, n)))
        ]

    def _weighed(self, borrowed: Array, fresh: Array) -> tuple[Array, Array]:
        """The points' emulated lnL, and ln of the posterior over the density from which all were drawn."""
        t, learner = np.vstack([borrowed, fresh]), self._learner
        density = np.maximum(self._borrowing.others_per_own(t), self._coverage.level(len(fresh)) + 1e-300)
        predicted = learner.likelihood(t)
        return predicted, -self._chain.tilt(predicted + learner.space.log_density(t)) - np.log(density)

    def _with_derived_errors(self, result: Result, calls: Calls) -> Result:
        calls, names = calls[np.isfinite(calls.log_l)], self._evaluator.problem.derived
        if not len(calls):
            return result
        errors = np.sqrt(np.mean((self._learner.likelihood.score(calls.x)[1] - calls.derived) ** 2, axis=0))
        means = result.weights @ result.derived
        widths = np.sqrt(result.weights @ (result.derived - means) ** 2)
        warnings = (
            f"{name} is emulated only to ±{error:.2g}, against a posterior width of {width:.2g}"
            for name, error, mean, width in zip(names, errors, means, widths, strict=True)
            if error > tolerated_error(mean, width)
        )
        measured = {
            name: float(error) for name, error in zip(names, errors, strict=True) if np.isfinite(error)
        }
        return replace(result, derived_errors=measured, warnings=(*result.warnings, *warnings))


def _effective(log_weights: Array) -> float:
    return effective_size(softmax(log_weights)) if len(log_weights) else 0.0


def _with_audit(result: Result, audit: Audit, terms: dict[str, float]) -> Result:
    """The evidences corrected by the audit, with the emulator's error in their own."""
    result, error = shifted(result, audit.correction), math.hypot(*terms.values())
    return replace(
        result,
        audit=audit,
        error_budget={**result.error_budget, **terms},
        log_z_err=math.hypot(result.log_z_err, error),
        modes=tuple(replace(mode, log_z_err=math.hypot(mode.log_z_err, error)) for mode in result.modes),
    )


def _peak_doubts(errors: Array) -> list[str]:
    worst = float(np.max(np.abs(errors)))
    return [] if worst < TUNING.peak_error_limit else [f"the emulator is off by {worst:.2g} in lnL at a peak"]
