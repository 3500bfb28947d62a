"""docs/performance.md: the text of template.md, with the tables of whichever measurements exist."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

import cosmobambi
from benchmarks.paper.runs import CHAINS, PROJECT
from benchmarks.performance import stages
from benchmarks.performance.problems import SUITE
from benchmarks.performance.samplers import SAMPLERS, measured

Figures = dict[str, Any]

_DOCS = PROJECT / "docs"
_NOT_RUN = "not run"


def write() -> None:
    makers = (
        analyses,
        dark_energy,
        timing,
        stand_in,
        suite,
        honesty,
        peers,
        needles,
        dimension,
        stored,
        widths,
    )
    template = Template(Path(__file__).with_name("template.md").read_text(encoding="utf-8"))
    text = template.substitute({maker.__name__: maker() for maker in makers})
    (_DOCS / "performance.md").write_text(text, encoding="utf-8")
    plot(_DOCS / "figures" / "performance.png")


def table(header: str, rows: Iterable[Sequence[str]]) -> str:
    names = header.split(" | ")
    padded = [[*row, *[""] * (len(names) - len(row))] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in [names, ["---"] * len(names), *padded])


def row(label: object, figures: Any, cells: Callable[[Any], Sequence[str]]) -> list[str]:
    return [str(label), *(cells(figures) if figures else [_NOT_RUN])]


def finished(name: str) -> cosmobambi.Result | None:
    return cosmobambi.load(CHAINS / name) if (CHAINS / f"{name}.json").exists() else None


def our_runs(name: str) -> list[Figures]:
    return [run for seed in stages.SEEDS if (run := measured(f"{name}.cosmobambi.{seed}"))]


def evidence(result: cosmobambi.Result) -> str:
    return f"{result.log_z:.2f} ± {result.log_z_err:.2f}" + ("" if result.verified else ", not verified")


def analyses() -> str:
    def cells(result: cosmobambi.Result) -> list[str]:
        return [str(len(result.names)), evidence(result), str(result.n_slow), f"{result.audit.rms:.3f}"]

    rows = [row(f"`{name}`", finished(name), cells) for name in stages.ANALYSES]
    rows.append(row("`lcdm_cmb`, from CosmoMC's default ranges", finished("lcdm_cmb_wide"), cells))
    return table("Ini | Parameters | lnZ | Slow calls | Audit's rms", rows)


def dark_energy() -> str:
    def moments(result: cosmobambi.Result, name: str) -> str:
        column = result.samples[:, result.names.index(name)]
        mean = result.weights @ column
        return f"{mean:.3f} ± {np.sqrt(result.weights @ (column - mean) ** 2):.3f}"

    def cells(result: cosmobambi.Result) -> list[str]:
        return [moments(result, "w"), moments(result, "wa"), evidence(result), f"{result.n_slow:,}"]

    labels = {
        "modern_w0wa": "Planck + DESI + Union3",
        "desi_union3_w0wa": "DESI + Union3, `active`",
        "desi_union3_w0wa_multinest": "DESI + Union3, `multinest`",
    }
    text = table(
        "Data | w0 | wa | lnZ | Slow calls",
        [row(label, finished(name), cells) for name, label in labels.items()],
    )
    plain, evolving = finished("modern_lcdm"), finished("modern_w0wa")
    if plain and evolving:
        text += (
            f"\n\nWith all three, ln B(w0wa / ΛCDM) = {evolving.log_z - plain.log_z:+.2f} ± "
            f"{np.hypot(plain.log_z_err, evolving.log_z_err):.2f}, and the best fits differ by "
            f"Δχ² = {2 * (plain.best_fit.log_l - evolving.best_fit.log_l):.1f}."
        )
    return text


def timing() -> str:
    plain, runs = measured("timing.plain"), {ranks: measured(f"timing.{ranks}") for ranks in (1, 2)}
    if not (plain and all(runs.values())):
        return _NOT_RUN.capitalize() + "."
    rows = [
        [
            str(ranks),
            f"{run['seconds']:.0f} s",
            f"{run['seconds'] / plain['seconds']:.0f}",
            f"{1 - run['in_likelihood'] / run['seconds']:.0%}",
            f"{run['megabytes']:.0f} MB",
        ]
        for ranks, run in runs.items()
    ]
    return table("Ranks | Wall time | In plain calls | Outside the likelihood | Largest process", rows) + (
        f"\n\nA plain call took {plain['seconds']:.2f} s. Two ranks are "
        f"{runs[1]['seconds'] / runs[2]['seconds']:.2f} times as fast as one."
    )


def _outcome(run: Figures) -> list[str]:
    error = f"{run['error']:+.3f}" + ("" if run["verified"] else " †")
    return [f"{run['calls']:,}", error, f"{run['shift']:.2f}, {run['width']:.0%}", *_usage(run)]


def _usage(run: Figures) -> list[str]:
    return [f"{run['cpu']:.0f} s", f"{run['megabytes']:.0f} MB"]


def stand_in() -> str:
    labels = {
        "fast": "cosmobambi",
        "cosmobambi": "cosmobambi, nothing fast",
        "MultiNest": "MultiNest",
        "nautilus": "nautilus",
    }
    runs = {name: measured(f"stand-in.{name}") for name in labels}
    rows = [row(label, runs[name], _outcome) for name, label in labels.items()]
    text = table("Sampler | Slow calls | Error of lnZ | Moments | CPU | Memory", rows)
    if all(runs.values()):
        ratios = [
            runs[peer]["calls"] / runs[own]["calls"] for own in list(runs)[:2] for peer in list(runs)[2:]
        ]
        text += (
            "\n\nThat is {:.0f} times fewer slow calls than MultiNest and {:.0f} times fewer than nautilus; "
            "with nothing declared fast, {:.0f} and {:.0f}.".format(*ratios)
        )
    return text


def suite() -> str:
    def cells(runs: list[Figures]) -> list[str]:
        calls = [run["calls"] for run in runs]
        return [
            f"{sum(run['verified'] for run in runs)} of {len(runs)}",
            f"{statistics.median(calls):,.0f}, {max(calls):,}",
            f"{max(abs(run['error']) for run in runs):.3f}",
            f"{statistics.median(run['sigma'] for run in runs):.3f}",
            f"{max(run['shift'] for run in runs):.2f}, {max(run['width'] for run in runs):.0%}",
            f"{statistics.median(run['cpu'] for run in runs):.0f} s",
        ]

    header = "Problem | Verified | Calls: median, most | Worst error of lnZ | Median σ | Worst moments | CPU"
    return table(header, [row(name, our_runs(name), cells) for name in SUITE])


def honesty() -> str:
    runs = [run for name in SUITE for run in our_runs(name)]
    errors = [abs(run["error"]) for run in runs if run["verified"]]
    if not errors:
        return _NOT_RUN.capitalize() + "."
    covered = np.mean([abs(run["error"]) < 2 * run["sigma"] for run in runs])
    return (
        f"Of {len(runs)} runs, {len(errors)} were verified, and "
        f"{covered:.0%} lay within 2σ of the exact lnZ. "
        f"The median σ was {statistics.median(run['sigma'] for run in runs):.3f}. "
        f"The worst verified run was off by {max(errors):.3f}, and {sum(error > 0.3 for error in errors)} "
        "were off by more than 0.3."
    )


def peers() -> str:
    def cell(run: Figures | None) -> str:
        return "; ".join(_outcome(run)) if run else _NOT_RUN

    rows = [
        [name, *(cell(measured(f"{name}.{each}.{stages.SEEDS[0]}")) for each in SAMPLERS)] for name in SUITE
    ]
    return table(" | ".join(["Problem", *SAMPLERS]), rows)


def needles() -> str:
    def cell(n_dim: int, ratio: int) -> str:
        runs = [run for seed in stages.SEEDS if (run := measured(f"needle.{n_dim}.{ratio}.{seed}"))]
        return f"{sum(abs(run['error']) < 0.3 for run in runs)} of {len(runs)}" if runs else _NOT_RUN

    rows = [[str(n), *(cell(n, ratio) for ratio in stages.NEEDLE_RATIOS)] for n in stages.NEEDLE_DIMENSIONS]
    return table(
        " | ".join(["Dimensions", *(f"{ratio} times narrower" for ratio in stages.NEEDLE_RATIOS)]), rows
    )


def dimension() -> str:
    rows = [
        row(n, measured(f"dimension.{n}"), lambda run: [f"{run['calls']:,}", *_usage(run)])
        for n in stages.DIMENSIONS
    ]
    return table("Dimensions | Calls | CPU | Memory", rows)


def stored() -> str:
    def cells(run: Figures) -> list[str]:
        return [f"{run['stored']:,}", str(run["calls"]), *_usage(run)]

    rows = [row(factor, measured(f"stored.{factor}"), cells) for factor in stages.STORE_FACTORS]
    return table("Times the usual | Stored calls | New slow calls | CPU | Memory", rows)


def widths() -> str:
    serial = measured("width.1")

    def cells(run: Figures) -> list[str]:
        return [
            str(run["calls"]),
            str(run["rounds"]),
            str(run["waves"]),
            f"{serial['waves'] / run['waves']:.1f}",
        ]

    rows = [row(width, serial and measured(f"width.{width}"), cells) for width in stages.WIDTHS]
    return table("Ranks | Slow calls | Rounds | Waves | Implied speed-up", rows)


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for sampler, marker, colour in zip(SAMPLERS, "os^", ("#0072B2", "#000000", "#D55E00"), strict=True):
        runs = [
            run for name in SUITE for seed in stages.SEEDS if (run := measured(f"{name}.{sampler}.{seed}"))
        ]
        calls, errors = [run["calls"] for run in runs], [max(abs(run["error"]), 1e-4) for run in runs]
        axes.loglog(calls, errors, marker, color=colour, markersize=4, alpha=0.7, label=sampler)
    axes.set(xlabel="True likelihood calls", ylabel="Error of ln Z against the exact value")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
