"""Each sampler behind one signature, and the measuring of a run in a process of its own."""

import json
import multiprocessing
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import cosmobambi
from benchmarks.paper.runs import PROJECT
from benchmarks.performance.problems import Case, moment_errors

OUT = PROJECT / "benchmarks" / "out" / "performance"
PEER_BUDGET = 300_000


@dataclass
class Answer:
    log_z: float
    log_z_err: float
    samples: np.ndarray
    weights: np.ndarray
    calls: int
    verified: bool
    """For a peer: it finished within its budget and, for MultiNest, its two evidences agree."""
    extra: dict[str, Any] = field(default_factory=dict)


def ours(case: Case, seed: int, **options: Any) -> Answer:
    result = cosmobambi.sample(case, case.priors, seed=seed, allowed=case.allowed, **options)
    extra = {"modes": len(result.modes), "method": result.method}
    return Answer(
        result.log_z, result.log_z_err, result.samples, result.weights, result.n_slow, result.verified, extra
    )


def multinest(case: Case, seed: int) -> Answer:
    return ours(case, seed, method="multinest", nlive=1000, efr=0.5, max_slow_calls=PEER_BUDGET)


def nautilus(case: Case, seed: int) -> Answer:
    """It has no prior cut, so points outside one get zero likelihood, and are not counted as calls."""
    from nautilus import Sampler

    low, high = np.array(list(case.priors.values())).T
    n_dim, calls = case.n_dim, 0

    def log_l(u: np.ndarray) -> float:
        nonlocal calls
        x = low + (high - low) * u[:n_dim]
        if case.allowed is not None and not case.allowed(x[None])[0]:
            return -np.inf
        calls += 1
        return case(x)

    # It refuses a single parameter.
    sampler = Sampler(lambda u: u, log_l, n_dim=max(n_dim, 2), n_live=500, seed=seed)
    finished = sampler.run(n_eff=2000, n_like_max=PEER_BUDGET)
    u, log_weights, _ = sampler.posterior()
    log_z, x = sampler.log_z - np.log(case.allowed_fraction), low + (high - low) * u[:, :n_dim]
    return Answer(log_z, sampler.n_eff**-0.5, x, np.exp(log_weights), calls, finished)


SAMPLERS: dict[str, Callable[[Case, int], Answer]] = {
    "cosmobambi": ours,
    "MultiNest": multinest,
    "nautilus": nautilus,
}


def scored(case: Case, answer: Answer) -> dict[str, Any]:
    shift, width = (
        moment_errors(case, answer.samples, answer.weights) if len(answer.weights) else (np.nan,) * 2
    )
    return {
        "calls": answer.calls,
        "verified": bool(answer.verified),
        "error": float(answer.log_z - case.log_z),
        "sigma": float(answer.log_z_err),
        "shift": shift,
        "width": width,
        **answer.extra,
    }


def measure(name: str, job: Callable[[], dict[str, Any]]) -> None:
    """Keep the job's figures, with its CPU time and peak memory, as NAME.json. One that exists is kept."""
    path = OUT / f"{name}.json"
    if not path.exists():
        OUT.mkdir(parents=True, exist_ok=True)
        process = multiprocessing.get_context("fork").Process(target=_record, args=(path, job))
        process.start()
        process.join()
    print(name, measured(name) or "failed", flush=True)


def measured(name: str) -> dict[str, Any] | None:
    path = OUT / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def _record(path: Path, job: Callable[[], dict[str, Any]]) -> None:
    start = time.process_time()
    figures = job()
    usage = {
        "cpu": time.process_time() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    path.write_text(json.dumps(usage | figures))
