"""Dead points for tools that read nested-sampling runs, from MultiNest on the final networks.

Nothing else in the result depends on them, and they are left out unless they agree with it.
"""

import math
from dataclasses import replace

import numpy as np

from cosmobambi.core.arrays import Array
from cosmobambi.core.result import DeadPoints, Result
from cosmobambi.core.space import Space
from cosmobambi.execution.worker import Worker
from cosmobambi.samplers.active.state import SearchState
from cosmobambi.samplers.active.surrogate import Surrogate
from cosmobambi.samplers.multinest.library import explore, has_multinest
from cosmobambi.samplers.multinest.postprocessing import dead_points, without_dead_points
from cosmobambi.samplers.multinest.quadrature import Exploration

_MOST_PARAMETERS = 12  # Beyond, MultiNest takes minutes, and its evidence is biased.
_N_RUNS, _NLIVE = 2, 100  # Nested runs merge exactly by their birth levels, so two can run side by side.
_EFFICIENCIES = (0.3, 0.1)  # Ellipsoids can clip the contours, so a second try uses larger ones.
_MOST_CALLS = 80_000
_SIGMAS = 2.5
_QUANTILES = np.array([0.16, 0.5, 0.84])


def with_dead_points(state: SearchState, surrogate: Surrogate, result: Result) -> Result:
    """The result with dead points, or with a warning that says why it has none."""
    if not has_multinest():
        return without_dead_points(result, "they need MultiNest, which is not installed")
    if state.space.problem.n_dim > _MOST_PARAMETERS:
        return without_dead_points(
            result, f"MultiNest is not reliable with over {_MOST_PARAMETERS} parameters"
        )
    state.report("MultiNest on the networks, for the dead points")
    # Draws that miss the allowed prior count as calls, and a severe cut makes many of them.
    most_calls = _MOST_CALLS + round(10 * _NLIVE / state.evaluator.allowed.fraction)
    for efficiency in _EFFICIENCIES:
        jobs = [
            (surrogate, efficiency, seed, most_calls)
            for seed in state.rng.integers(2**31, size=_N_RUNS).tolist()
        ]
        runs, counts = zip(*state.evaluator.map(_explore, jobs), strict=True)
        result = replace(result, n_surrogate=result.n_surrogate + sum(counts))
        if not all(run.finished for run in runs):
            return without_dead_points(
                result, f"MultiNest did not finish within {most_calls:,} calls of the networks"
            )
        parts = (vars(dead_points(state.space.problem, run)).values() for run in runs)
        x, log_l, birth = (np.concatenate(column) for column in zip(*parts, strict=True))
        if _agree(runs, x, result):
            order = np.argsort(log_l, kind="stable")
            return replace(
                result, dead_points=DeadPoints(x=x[order], log_l=log_l[order], log_l_birth=birth[order])
            )
    return without_dead_points(
        result, "those of MultiNest did not agree with the audited evidence and posterior"
    )


def _agree(runs: tuple[Exploration, ...], x: Array, result: Result) -> bool:
    """Whether the runs' lnZ and marginals are those of the result, within the noise of nested sampling."""
    error = math.hypot(math.hypot(*(run.log_z_err for run in runs)) / len(runs), result.log_z_err)
    if not abs(np.mean([run.log_z for run in runs]) - result.log_z) < _SIGMAS * error:
        return False
    weights = np.concatenate([run.weights / run.weights.sum() for run in runs]) / len(runs)
    levels = np.quantile(result.samples, _QUANTILES, axis=0, weights=result.weights, method="inverted_cdf")
    below = np.array([weights @ (x < level) for level in levels])
    # The shares of separate modes are noisier than the shape of one.
    return bool(np.abs(below - _QUANTILES[:, None]).max() < (0.08 if len(result.modes) < 2 else 0.2))


def _explore(worker: Worker, job: tuple[Surrogate, float, int, int]) -> tuple[Exploration, int]:
    """One nested run, and the number of its requests that the networks answered."""
    (surrogate, efficiency, seed, most_calls), space = job, Space(worker.problem)
    n_answered = 0

    def log_l(u: Array) -> float:
        nonlocal n_answered
        t, log_ratio = space.from_cube(u)
        n_answered += 1
        prediction = surrogate.predict(t[None])
        # The spread is taken off only where it is large, so that near the posterior this is the plain mean.
        wary = prediction._replace(log_l=prediction.log_l - np.maximum(prediction.spread - 1, 0))
        return float(surrogate.final(wary)[0]) + log_ratio

    def is_allowed(u: Array) -> bool:
        return bool(space.passes_cut(space.from_cube(u)[0][None])[0])

    run = explore(
        log_l,
        space.problem.n_dim,
        nlive=_NLIVE,
        efr=efficiency,
        seed=seed,
        max_calls=most_calls,
        is_allowed=is_allowed,
    )
    return run, n_answered
