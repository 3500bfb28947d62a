"""The tables and the figure of docs/emulation.md, from the results on disk."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.emulation import analyses, toys
from benchmarks.emulation.problems import FAMILIES
from benchmarks.staging import PROJECT, NotMeasuredError, number, table, update_tables

_PEER_LABELS = {
    "emulated": "cosmobambi",
    "active": "cosmobambi, emulate = F",
    "MultiNest": "MultiNest",
    "nautilus": "nautilus",
}


def _found(read, names):
    """What `read` gives for each of these names that has been measured."""
    found = []
    for name in names:
        try:
            found.append(read(name))
        except NotMeasuredError:
            continue
    return found


def _calls(result) -> str:
    return f"{result.n_slow}{'' if result.verified and result.emulated else ' †'}"


def _log_z(result) -> str:
    return f"{number(result.log_z, 2)} ± {result.log_z_err:.2f}"


def repeated() -> str:
    rows = []
    for name in analyses.REPEATED:
        runs = _found(analyses.result, (f"{name}-{seed}" for seed in analyses.SEEDS))
        if not runs:
            raise NotMeasuredError(f"a run of {name}")
        n_verified = sum(each.verified and each.emulated for each in runs)
        evidences = ", ".join(number(each.log_z, 2) for each in runs)
        calls = ", ".join(str(each.n_slow) for each in runs)
        rows.append([f"`{name}`", f"{n_verified} of {len(runs)}", evidences, calls])
    return table(["Analysis", "Verified", "lnZ", "Slow calls"], rows)


def agreement() -> str:
    rows = []
    for name in analyses.REPEATED:
        for plain in _found(analyses.result, [f"{name}-plain", f"{name}-timed-plain"])[-1:]:
            runs = _found(analyses.result, (f"{name}-{seed}" for seed in analyses.SEEDS))
            shift, width = np.max([analyses.moment_differences(each, plain) for each in runs], axis=0)
            difference = max(abs(each.log_z - plain.log_z) for each in runs)
            rows.append([f"`{name}`", plain.n_slow, f"{difference:.2f}", f"{shift:.2f}σ", f"{width:.0%}"])
    if not rows:
        raise NotMeasuredError("a run without emulation")
    return table(["Analysis", "Slow calls with `emulate = F`", "lnZ differs by", "Means", "Widths"], rows)


def single() -> str:
    rows = [
        [f"`{name}`", _log_z(result), _calls(result), f"{result.audit.rms:.2f}"]
        for name in analyses.SINGLE
        for result in _found(analyses.result, [f"{name}-1"])
    ]
    if not rows:
        raise NotMeasuredError("a single analysis")
    return table(["Analysis", "lnZ", "Slow calls", "Audit's rms"], rows)


def timing() -> str:
    kinds = {"timed": "Emulated", "timed-mpi": "Emulated, two MPI ranks", "timed-plain": "`emulate = F`"}
    rows = []
    for name in "lcdm_all", "modern_w0wa":
        for kind, label in kinds.items():
            for measured in _found(analyses.measured, [f"{name}-{kind}"]):
                result = analyses.result(f"{name}-{kind}")
                in_camb = result.seconds["likelihood"] / measured["wall"]
                cells = [f"{measured['wall']:.0f} s", f"{in_camb:.0%}", f"{measured['megabytes']:.0f} MB"]
                rows.append([f"`{name}`", label, result.n_slow, *cells])
    if not rows:
        raise NotMeasuredError("a timed run")
    return table(["Analysis", "Run", "Slow calls", "Wall time", "In true calls", "Largest process"], rows)


def suite() -> str:
    by_family = {
        family: [toys.stored(f"{family}-{seed}") for seed in toys.SUITE_SEEDS] for family in FAMILIES
    }
    rows = []
    every_run = [run for runs in by_family.values() for run in runs]
    for name, runs in (by_family | {"All": every_run}).items():
        verified, calls = [run for run in runs if run["verified"]], [run["calls"] for run in runs]
        counts = [len(runs), len(verified), sum(run["emulated"] for run in runs)]
        counts.append(sum(abs(run["error"]) < 2 * run["sigma"] for run in verified))
        worst = max((abs(run["error"]) for run in verified), default=np.nan)
        rows.append([name, *counts, f"{worst:.3f}", f"{np.median(calls):,.0f}", f"{max(calls):,}"])
    header = ["Family", "Runs", "Verified", "Emulated to the end", "Within 2σ", "Worst error of lnZ"]
    return table([*header, "Median slow calls", "Most slow calls"], rows)


def kills() -> str:
    runs = [toys.stored(f"kill-{seed}") for seed in range(toys.N_KILLS)]
    n_right = sum(run["verified"] and abs(run["error"]) < 3 * run["sigma"] for run in runs)
    row = [len(runs), n_right, sum(run["stored"] for run in runs), sum(run["repeated"] for run in runs)]
    return table(["Kills", "Verified and within 3σ", "Calls stored at the kills", "Made again"], [row])


def growth() -> str:
    cases = [(f"slow-{n}", n, 100) for n in toys.SLOW_PARAMETERS]
    cases += [(f"outputs-{n}", 4, n) for n in toys.OUTPUTS[1:]]
    cases += [(f"stored-{n}", 4, 10_000) for n in toys.STORED_CALLS]
    rows = [
        [n_slow, f"{n_outputs:,}", run["calls"], f"{run['cpu']:.0f} s", f"{run['megabytes']:.0f} MB"]
        for name, n_slow, n_outputs in cases
        for run in [toys.stored(name)]
    ]
    return table(["Slow parameters", "Outputs", "Slow calls", "CPU time", "Memory"], rows)


def ranks() -> str:
    runs = {n_ranks: toys.stored(f"ranks-{n_ranks}") for n_ranks in toys.RANKS}
    rows = [[n_ranks, run["calls"], run["rounds"], run["waves"]] for n_ranks, run in runs.items()]
    return table(["Ranks", "Slow calls", "Rounds", "Waves"], rows)


def _draw_peers() -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for (peer, label), marker in zip(_PEER_LABELS.items(), "osD^", strict=True):
        runs = [toys.stored(f"peer-{peer}-{seed}") for seed in toys.PEER_SEEDS]
        axes.plot([run["calls"] for run in runs], [run["error"] for run in runs], marker, label=label)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="Slow calls", ylabel="lnZ − exact lnZ", ylim=(-0.15, 0.15))
    axes.set_title("Simulated data: six slow and three nuisance parameters", fontsize="medium")
    axes.legend(ncols=2, frameon=False)
    figure.savefig(PROJECT / "docs" / "figures" / "emulation.png", dpi=110)


def page() -> None:
    update_tables(
        PROJECT / "docs" / "emulation.md", [repeated, agreement, single, timing, suite, kills, growth, ranks]
    )
    try:
        _draw_peers()
    except NotMeasuredError as error:
        print(f"emulation.md keeps its figure, since {error} is not on disk")
