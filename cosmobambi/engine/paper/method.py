"""`method = paper`: MultiNest feeds a network, which answers in place of the likelihood once it can."""

import math
from dataclasses import replace

import numpy as np

from cosmobambi.engine.evaluator import Evaluator
from cosmobambi.engine.nested.conclusion import conclude
from cosmobambi.engine.nested.segments import Segments
from cosmobambi.engine.nested.trail import scratch_folder
from cosmobambi.engine.options import Options
from cosmobambi.engine.paper.guard import is_outgrown
from cosmobambi.engine.paper.learner import Learner
from cosmobambi.engine.paper.network import save_networks
from cosmobambi.engine.paper.proof import proven
from cosmobambi.engine.result import Result

_AUDIT_CALLS = 64
_TRAINING_STREAM = 6


def run(evaluator: Evaluator, options: Options) -> Result:
    learner = Learner(evaluator.problem, options, spare=evaluator.asked)
    with scratch_folder() as folder:
        segments = Segments(
            evaluator, options, folder, math.ceil(options.updInt // 2 / _segments_a_round(options))
        )
        if saved := segments.restore():
            learner.restore(saved)
        while not segments.is_over:
            _advance(segments, learner, options)
            segments.save(learner.to_arrays())
            stage = "MultiNest on a network" if learner.is_in_use else "MultiNest"
            evaluator.report(stage, segments.count, learner.latest.scatter if learner.latest else None)
        conclusion = conclude(evaluator.problem, evaluator.allowed, segments.job, segments.trail)
    save_networks(evaluator.workspace, learner.used)
    accepted = segments.trail.accepted
    result = proven(evaluator, conclusion, learner.spare + accepted[~accepted.predicted].calls, _AUDIT_CALLS)
    unused = () if learner.used else ("no network passed the tests, so every call was a true call",)
    return replace(result, method="paper", warnings=(*result.warnings, *unused))


def _segments_a_round(options: Options) -> int:
    """A round is updInt / 2 iterations. A segment is at most nlive, so that no check comes too late."""
    return math.ceil(options.updInt // 2 / options.nlive)


def _advance(segments: Segments, learner: Learner, options: Options) -> None:
    """Take more points; then keep the network, set it aside, or train it."""
    was_in_use = learner.is_in_use
    guards = segments.advance(learner.guard())
    learner.is_in_use = was_in_use and not is_outgrown(guards)
    if not learner.is_in_use:
        segments.is_over |= learner.has_climbed_its_error(segments.trail.accepted, segments.live())
    if not (was_in_use or segments.is_over or segments.count % _segments_a_round(options)):
        rng = np.random.default_rng([options.seed, _TRAINING_STREAM, segments.count])
        learner.learn(segments.trail.accepted, segments.rejected, rng)
