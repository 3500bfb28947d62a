"""`method = followup`: new priors on an earlier run's networks, with true calls only for the audit.

The networks are integrated by importance sampling. MultiNest, where it is installed, only adds dead points.
"""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from cosmobambi.core.allowed import AllowedPrior, measure_allowed
from cosmobambi.core.arrays import Array
from cosmobambi.core.calls import Calls
from cosmobambi.core.options import Options
from cosmobambi.core.priors import Gaussian, LogUniform, Uniform
from cosmobambi.core.problem import Parameter, Problem
from cosmobambi.core.result import Result
from cosmobambi.core.space import Space
from cosmobambi.core.whitening import Whitening
from cosmobambi.errors import InputError
from cosmobambi.evidence.importance import PARETO_LIMIT, Draws, Integral, integrate
from cosmobambi.evidence.particles import move
from cosmobambi.execution import signals
from cosmobambi.execution.evaluator import Evaluator
from cosmobambi.samplers.bambi.chain_audit import audited
from cosmobambi.samplers.bambi.saved_networks import (
    ADVICE,
    SavedNetworks,
    SurrogateLoader,
    load_saved_networks,
    trust_doubts,
)
from cosmobambi.samplers.multinest.library import explore, has_multinest
from cosmobambi.samplers.multinest.postprocessing import (
    dead_points,
    without_dead_points,
    without_discordant_dead_points,
)
from cosmobambi.samplers.multinest.segments import Ticker
from cosmobambi.storage.provenance import Provenance

_AUDIT_CALLS = 32
_STREAM = 8
_UPPER_SHARE = 0.05  # Particles cover this highest share of the prior, and draws from the prior the rest.
_N_PARTICLES, _N_STEPS = 800, 120
_N_EFFECTIVE = 10_000
_CHAIN_ROWS = 8000
_UNTRUSTED = -1e15
_MOST_PARAMETERS = 12  # With more, MultiNest takes minutes and its evidence is biased.
_MOST_TRIALS = 400  # MultiNest may try this many points for each live point.


def run(evaluator: Evaluator, options: Options, load_surrogate: SurrogateLoader) -> Result:
    if evaluator.earlier is None or options.start_from is None:
        raise InputError("method = followup needs start_from = ROOT, the run whose networks it uses")
    problem, allowed = evaluator.problem, evaluator.allowed
    saved = load_saved_networks(evaluator.earlier, problem, load_surrogate)
    if options.followup_box is not None:
        problem = boxed(problem, options.start_from, saved.calls, options.followup_box)
        allowed = measure_allowed(problem, options.seed, options.log_z_tol)
    rng = np.random.default_rng([options.seed, _STREAM])
    evaluator.report("importance sampling on the saved networks", 1)
    result = _Integration(Space(problem), allowed, saved).result(rng)
    result = replace(result, doubts=(*trust_doubts(problem, saved, result, rng), *result.doubts))
    evaluator.report("audit", 2)
    result = audited(evaluator, result, np.ones(len(result.weights), bool), saved.calls, _AUDIT_CALLS, ADVICE)
    result = _with_dead_points(evaluator, problem, allowed, saved, result)
    return replace(
        result,
        doubts=(*result.doubts, *_inherited_doubts(options.start_from)),
        warnings=(*result.warnings, *_widening_warnings(problem, evaluator.earlier.record)),
        ranges={each.name: (each.prior.low, each.prior.high) for each in problem.parameters},
        allowed_fraction=allowed.fraction,
    )


class _Integration:
    """Integrates the saved networks in two parts, above and below one level of lnL.

    Particles fit the proposal of the upper part. The lower part is drawn from the prior, so that a plateau or
    a low, wide mode is counted although no particle stays there.
    """

    def __init__(self, space: Space, allowed: AllowedPrior, saved: SavedNetworks) -> None:
        self.space, self.allowed, self.saved = space, allowed, saved
        self.n_predicted = 0
        self.on_prior = self.log_l(space.working(allowed.points))
        self.level = np.quantile(self.on_prior, 1 - _UPPER_SHARE, method="lower")

    def log_l(self, t: Array) -> Array:
        signals.check()
        self.n_predicted += len(t)
        log_l = self.saved.log_l(self.space.physical(t))
        return np.where(np.isnan(log_l), -np.inf, log_l)

    def upper(self, t: Array) -> Array:
        return np.where((log_l := self.log_l(t)) > self.level, log_l, -np.inf)

    def lower(self, t: Array) -> Array:
        return np.where((log_l := self.log_l(t)) <= self.level, log_l, -np.inf)

    def result(self, rng: np.random.Generator) -> Result:
        parts = self._parts(rng)
        log_z = float(logsumexp([part.log_z for part in parts]))
        shares = [math.exp(part.log_z - log_z) for part in parts]
        budget = {"importance sampling": math.hypot(*np.multiply(shares, [part.error for part in parts]))}
        if self.allowed.log_error:
            budget["allowed fraction"] = self.allowed.log_error
        draws = Draws.joined([part.draws for part in parts])
        has_heavy_tail = parts[int(np.argmax(shares))].pareto_k > PARETO_LIMIT
        is_reliable = draws.n_effective > _N_EFFECTIVE / (2 if has_heavy_tail else 20)
        chain = draws.for_chain(rng, _CHAIN_ROWS)
        return Result(
            log_z=log_z - math.log(self.allowed.fraction),
            log_z_err=math.hypot(*budget.values()),
            samples=self.space.physical(chain.t),
            weights=softmax(chain.log_weights),
            log_l=chain.log_l,
            derived=np.full((len(chain), len(self.space.problem.derived)), np.nan),
            doubts=() if is_reliable else (f"the importance weights are too uneven. {ADVICE}",),
            error_budget=budget,
            n_surrogate=self.n_predicted,
        )

    def _parts(self, rng: np.random.Generator) -> list[Integral]:
        parts = []
        if len(particles := self._particles(rng)):
            parts.append(integrate(rng, self.space, self.upper, particles, _N_EFFECTIVE))
        if np.isfinite(self.level):
            below = self.on_prior[self.on_prior <= self.level]
            rough_log_z = logsumexp(below) + math.log(self.allowed.fraction / len(self.on_prior))
            share = softmax([rough_log_z, *(part.log_z for part in parts)])[0]
            parts.append(integrate(rng, self.space, self.lower, None, share * _N_EFFECTIVE))
        if not (parts := [part for part in parts if np.isfinite(part.log_z)]):
            raise InputError(f"the networks of start_from know no point inside the new priors. {ADVICE}.")
        return parts

    def _particles(self, rng: np.random.Generator) -> Array:
        """Draws from the upper part, started from the most probable of the earlier calls and prior draws."""
        space, problem = self.space, self.space.problem
        calls = space.working(self.saved.calls.x[:: 1 + len(self.saved.calls) // 20_000])
        inside = np.clip(calls, space.limits[0] + 1e-9, space.limits[1] - 1e-9)
        t = np.vstack([inside[space.permits(inside)], space.working(self.allowed.points)])
        heights = self.upper(t) + space.log_density(t)
        t, heights = t[np.isfinite(heights)], heights[np.isfinite(heights)]
        if not len(t):
            return t
        least = min(heights.max() - 12 - 2 * problem.n_dim, np.sort(heights)[-4 * problem.n_dim :][0])
        start = rng.choice(t[heights >= least], _N_PARTICLES)
        # Differential evolution stays in the span of its particles, which a few calls may not fill.
        shaken = start + (0.01 * start.std(axis=0) + 1e-7) * rng.normal(size=start.shape)
        is_kept = space.permits(shaken) & np.isfinite(self.upper(shaken))
        return move(rng, space, self.upper, np.where(is_kept[:, None], shaken, start), _N_STEPS)


def _with_dead_points(
    evaluator: Evaluator, problem: Problem, allowed: AllowedPrior, saved: SavedNetworks, result: Result
) -> Result:
    """Run MultiNest on the networks, on one rank: a network answers faster than ranks exchange a point."""
    if not has_multinest():
        return without_dead_points(result, "they need MultiNest, which is not installed")
    if problem.n_dim > _MOST_PARAMETERS:
        return without_dead_points(
            result, f"MultiNest is not reliable with over {_MOST_PARAMETERS} parameters"
        )
    space, options, n_predicted = Space(problem), evaluator.options, result.n_surrogate
    whitening = Whitening.of(space.working(result.samples), result.weights)
    chain = KDTree(whitening.whiten(space.working(result.samples[:: 1 + len(result.samples) // 500])))
    ticker = Ticker(lambda n: evaluator.report(f"MultiNest on the saved networks, after {n:,} points", 3))

    def log_l(u: Array) -> float:
        nonlocal n_predicted
        signals.check()
        ticker.tick()
        x, tail_term = problem.from_cube(u)
        if problem.allowed is not None and not problem.permits(x[None])[0]:
            return math.nan
        n_predicted += 1
        if not math.isnan(predicted := float(saved.log_l(x[None])[0])):
            return predicted + tail_term
        # The trust region may be a millionth of the prior, so a very low lnL rises towards it.
        return _UNTRUSTED * (1 + math.log1p(chain.query(whitening.whiten(space.working(x[None]))[0])[0]))

    efr, most = options.efr / allowed.fraction, round(_MOST_TRIALS * options.nlive / allowed.fraction)
    found = explore(
        log_l, problem.n_dim, nlive=options.nlive, efr=efr, tol=options.tol, seed=options.seed, max_calls=most
    )
    result = replace(result, n_surrogate=n_predicted)
    if not found.finished:
        return without_dead_points(result, f"MultiNest did not finish within {most:,} calls of the networks")
    result = replace(
        result,
        dead_points=dead_points(problem, found),
        log_z_plain=found.log_z + (result.audit.correction if result.audit else 0),
        log_z_plain_err=found.log_z_err,
    )
    return without_discordant_dead_points(result, found.log_z, found.log_z_err)


def _inherited_doubts(root: Path) -> list[str]:
    """The audit cannot see mass that the networks lack, so it relies on the earlier run's checks for that."""
    if _summary(root).get("verified") is not False:
        return []
    return [f"the networks are those of {root}, which was not verified. {ADVICE}"]


def _summary(root: Path) -> dict[str, Any]:
    """The content of ROOT.json, or nothing if it cannot be read. A run's networks are usable without it."""
    try:
        return dict(json.loads(Path(f"{root}.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _widening_warnings(problem: Problem, earlier: Provenance) -> list[str]:
    wider = [
        each.name
        for each in problem.parameters
        if (old := re.search(r"low=([^,]+), high=([^)]+)\)", earlier.priors.get(f"param[{each.name}]", "")))
        and (each.prior.low < float(old[1]) or each.prior.high > float(old[2]))
    ]
    text = (
        f"the earlier run never saw the new part of the range of {', '.join(wider)}: a peak there is missed"
    )
    return [text] if wider else []


def boxed(problem: Problem, root: Path, calls: Calls, n_sigma: float) -> Problem:
    """Cut each prior to the paper's box around the earlier best point, and normalise it over what is left."""
    best, widths = calls.x[calls.log_l.argmax()].tolist(), _widths(root, problem.names)
    parameters = (
        _cut(each, centre - n_sigma * width, centre + n_sigma * width)
        for each, centre, width in zip(problem.parameters, best, widths, strict=True)
    )
    return replace(problem, parameters=tuple(parameters))


def _widths(root: Path, names: tuple[str, ...]) -> list[float]:
    try:
        parameters = _summary(root)["parameters"]
        return [float(parameters[name]["sd"]) for name in names]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"followup_box takes the posterior's widths from {root}.json, which is missing or garbled. "
            "Give the earlier run's command again to write it."
        ) from None


def _cut(parameter: Parameter, low: float, high: float) -> Parameter:
    prior = parameter.prior
    low, high = max(low, prior.low), min(high, prior.high)
    if not low < high:
        raise InputError(f"followup_box lies outside the range of {parameter.name}")
    if isinstance(prior, Uniform | LogUniform):
        return replace(parameter, prior=type(prior)(low, high))
    if isinstance(prior, Gaussian):
        return replace(parameter, prior=Gaussian(prior.mean, prior.sd, low, high))
    raise InputError(f"followup_box needs a uniform, log-uniform or Gaussian prior on {parameter.name}")
