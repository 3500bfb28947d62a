"""The numbers that steer emulation, each with its reason. None of them knows a particular problem."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class EmulationTuning:
    least_design: int = 6
    """Fewer first calls cannot show whether the theory bends or oscillates."""
    design_width: float = 0.6
    """The first calls span this share of the prior, whose corners are where theories fail or run slowly."""
    least_batch: int = 2
    batch_share: float = 0.1
    """A batch is this share of the calls so far, so that the number of rounds grows only as a logarithm."""

    target_rms: float = 0.06
    """The error in lnL at which training stops. Twelve audit calls then reach an error of 0.05 in lnZ."""
    share_of_noise: float = 0.6
    """An error this much smaller than the theory's own noise adds only a sixth to the audit's rms."""
    unseen_noise: float = 0.03
    """Errors in lnL this small, such as a tabulated likelihood's steps, say nothing of the calibration."""
    calibration_memory: float = 0.7
    """The weight that the earlier tests keep at each new one, so that the last three or four decide."""
    least_calibration: float = 1.25
    """Training stops when the claimed error happens to be low, so the true one is then rather higher."""
    most_calibration: float = 10.0
    """One wild test must not raise the claimed errors by more than this factor."""
    negligible_fall: float = 10.0
    """A mode this far below the highest, plus one for each dimension, needs no more calls."""
    most_other_draws: int = 600
    leeway_in_chain: float = 1.7
    """A finished chain is audited unless its error is this many times the target: a new one takes time."""

    survey_size: int = 600
    """The points of the prior from which the search for hidden mass starts."""
    first_distance: float = 2.0
    """A place is tried if this many times the emulator's whole error, aligned at its worst, could fill it."""
    least_distance: float = 1.0
    """That factor falls to this as such calls find nothing. Below it the emulator knows nothing there."""

    most_noise: float = 0.25
    most_noisy_rounds: int = 5
    """Noise above an audit's limit in this many rounds on end is no passing misjudgement of the fit."""
    least_rounds: int = 12
    """A run makes this many rounds before it is given up as too slow or too noisy."""
    most_audits: int = 4
    most_posteriors: int = 8
    """The method is run on the emulated likelihood no more often than this."""
    most_outputs: int = 500_000
    """Training keeps every call's outputs, which would take gigabytes beyond this."""

    scores_needed: int = 20_000
    """About how many predictions a run scores."""
    calls_without_emulation: int = 30
    """About how many slow calls a run makes without emulation, for each of its parameters."""
    affordable_seconds: float = 90.0
    """Scoring that takes less time than this in all is never a reason to give up."""
    unmeasured_call_seconds: float = 10.0
    """What a theory call is taken to cost where this attempt has made none."""

    least_audit: int = 12
    """The definition of "verified" for an emulated run asks for this many fresh slow calls."""
    most_audit: int = 400
    unlucky_rms: float = 1.4
    """An audit is sized for this many times the expected rms, since a second one costs far more."""
    most_growth_for_noise: float = 1.5
    """Noise that is only fitted enlarges an audit by at most this. A second stage follows if it is real."""
    least_mode_share: float = 0.005
    """A mode with more of the evidence than this is confirmed by a true call at its peak."""
    peak_error_limit: float = 0.6
    """That call must agree with its prediction to three times the audit's limit on the rms."""

    def distance_limit(self, n_fruitless: int, n_slow_dim: int) -> float:
        """A prior has too many corners to try them all at the first factor, which so halves its excess.

        It does so each time that as many calls as there are slow parameters have found no higher mode.
        """
        return self.least_distance + (self.first_distance - self.least_distance) * 0.5 ** (
            n_fruitless / n_slow_dim
        )

    def most_calls(self, n_slow_dim: int) -> int:
        """Beyond this many training calls, learning lnL itself would have been about as cheap."""
        return 60 + 20 * n_slow_dim + 2 * n_slow_dim**2


TUNING = EmulationTuning()


def cloud_power(n_dim: int) -> float:
    """The cloud follows L to this power, so that the calls also cover the posterior's outskirts."""
    return 1 - min(0.5, 1.05 / math.sqrt(n_dim))
