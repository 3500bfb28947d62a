"""The paper's tables beside ours, in Markdown. The published figures are those of its tables 1 to 8."""

import json
import math
from collections.abc import Callable

import numpy as np

from benchmarks.paper.runs import ANALYSES, TOYS, finished, root_of
from benchmarks.staging import number, table
from cosmobambi.core.arrays import Array
from cosmobambi.core.result import Result

# The exact lnZ; then the paper's MultiNest, its BAMBI, and its networks' share of the calls.
PUBLISHED_TOYS = {
    "eggbox": ("235.856", "235.859 ± 0.039", "235.901 ± 0.039", "51.3%"),
    "shells": ("−1.7456", "−1.768 ± 0.052", "−1.757 ± 0.052", "18.2%"),
    "rosenbrock2": ("−5.8041", "−5.799 ± 0.049", "−5.757 ± 0.049", "64.7%"),
}
# lnZ from MultiNest and from BAMBI, the networks' share, and the actual speed-up.
PUBLISHED_ANALYSES = {
    "lcdm_cmb": (-3754.58, -3754.57, "40.5%", 1.26),
    "lcdm_all": (-4124.40, -4124.11, "40.2%", 1.34),
    "olcdm_cmb": (-3755.26, -3755.57, "34.2%", 1.42),
    "olcdm_all": (-4126.54, -4126.35, "30.0%", 1.19),
}

Column = Callable[[Result], str]


def toys() -> str:
    rows = []
    for toy in TOYS:
        exact, multinest, bambi, share = PUBLISHED_TOYS[toy]
        ours = [*_cells(f"{toy}_multinest", _log_z), *_cells(f"{toy}_paper", _log_z, _share)]
        rows.append([f"`{toy}`", exact, multinest, bambi, *ours[:2], share, ours[2]])
    heads = ["Exact lnZ", "Paper: MultiNest", "Paper: BAMBI", "`multinest`", "`paper`"]
    return table(["Toy", *heads, "Paper: network share", "Our network share"], rows)


def rosenbrock10() -> str:
    runs = {
        "`paper`, as shipped": "rosenbrock10_paper",
        "`method=multinest nlive=300 efr=0.05 tol=0.5`": "rosenbrock10_multinest",
    }
    rows = [[label, *_cells(name, _log_z, _plain, _true_calls, _share)] for label, name in runs.items()]
    return table(["Run", "lnZ", "Plain lnZ", "True calls", "Network share"], rows)


def analyses() -> str:
    rows = []
    for name, (multinest, bambi, share, speed) in PUBLISHED_ANALYSES.items():
        ours = _cells(name, _log_z, lambda result: str(result.n_slow))
        rows.append([f"`{name}`", number(multinest, 2), number(bambi, 2), share, str(speed), *ours])
    heads = ["Paper: MultiNest", "Paper: BAMBI", "Paper: network share", "Paper: speed-up"]
    return table(["Analysis", *heads, "Our lnZ (`active`)", "Slow CAMB calls"], rows)


def bayes_factors() -> str:
    rows = []
    for data, flat, curved in (("CMB", *ANALYSES[::2]), ("All", *ANALYSES[1::2])):
        pairs = zip(PUBLISHED_ANALYSES[curved][:2], PUBLISHED_ANALYSES[flat][:2], strict=True)
        theirs = [number(first - second, 2) for first, second in pairs]
        rows.append([data, *theirs, _difference(finished(curved), finished(flat))])
    return table(["Data", "Paper: MultiNest", "Paper: BAMBI", "Ours"], rows)


def stand_in() -> str:
    runs = {"`multinest`": "stand_in_multinest", "`paper`": "stand_in_paper"}
    return _beside(runs, "lcdm_all")


def on_camb() -> str:
    return _beside({"`paper`, scaled down": "lcdm_cmb_paper"}, "lcdm_cmb")


def followup() -> str:
    result = finished("followup")
    seconds = json.loads(root_of("followup").with_name("seconds.json").read_text())
    rows = [
        ["Rise in lnZ (exactly ln 2 = 0.69)", _difference(result, finished("lcdm_all"))],
        ["True calls, all for the audit", _true_calls(result)],
        ["Audit: rms error in lnL", _audit(result)],
        ["CPU time of a true call", f"{seconds['camb']:.2f} s"],
    ]
    for kind in ("active", "paper"):
        label = f"CPU time of a call with its error bar, on the networks of `{kind}`"
        rows.append([label, f"{1e3 * seconds[kind]:.2f} ms"])
    return table(["Quantity", "Value"], rows)


def _beside(runs: dict[str, str], analysis: str) -> str:
    active = finished(analysis)
    columns: list[Column] = [
        _log_z,
        lambda result: _difference(result, active),
        _plain,
        _true_calls,
        _share,
        _audit,
        lambda result: _largest_shift(result, active),
    ]
    heads = ["lnZ", "Less `active`'s", "Plain lnZ", "True calls", "Network share", "Audit rms"]
    rows = [[label, *_cells(name, *columns)] for label, name in runs.items()]
    return table(["Method", *heads, "Largest shift of a mean from `active`'s"], rows)


def _cells(name: str, *columns: Column) -> list[str]:
    result = finished(name)
    return [column(result) for column in columns]


def _log_z(result: Result) -> str:
    verdict = "" if result.verified else " (not verified)"
    return f"{number(result.log_z, 3)} ± {result.log_z_err:.3f}{verdict}"


def _plain(result: Result) -> str:
    return f"{number(result.log_z_plain or 0, 2)} ± {result.log_z_plain_err:.2f}"


def _true_calls(result: Result) -> str:
    return f"{result.n_true:,}"


def _share(result: Result) -> str:
    return f"{result.n_surrogate / (result.n_surrogate + result.n_true):.1%}"


def _audit(result: Result) -> str:
    return "none" if result.audit is None else f"{result.audit.rms:.2f}"


def _difference(first: Result, second: Result) -> str:
    verdict = "" if first.verified and second.verified else " (not verified)"
    error = math.hypot(first.log_z_err, second.log_z_err)
    return f"{number(first.log_z - second.log_z, 2)} ± {error:.2f}{verdict}"


def _largest_shift(result: Result, reference: Result) -> str:
    sd = np.sqrt(reference.weights @ (reference.samples - _mean(reference)) ** 2)
    return f"{np.max(abs(_mean(result) - _mean(reference)) / sd):.2f}σ"


def _mean(result: Result) -> Array:
    return result.weights @ result.samples
