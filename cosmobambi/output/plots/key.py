"""The lines in a plot's top right corner: which run is which, and what a reader must not miss."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from cosmobambi.output.plots import style
from cosmobambi.output.plots.densities import Densities
from cosmobambi.output.tables import is_approximate, is_simulated

_LINE_SPACING = 1.35


class Key:
    def __init__(self, runs: Sequence[Densities], zoom: float = 1) -> None:
        lines = _notes(runs[0]) if len(runs) == 1 else [_entry(run) for run in runs]
        if any(name in run.result.description.truth for run in runs for name in run.names):
            lines.append(("dashed: the true values", style.GREY, style.TICK_POINTS + 1))
        self._lines = [(text, colour, size * zoom) for text, colour, size in lines]
        self.width = max((style.width_inches(text, size) + 0.15 for text, _, size in self._lines), default=0)
        self.height = sum(size * _LINE_SPACING / 72 for *_, size in self._lines) + 0.1 * bool(self._lines)

    def draw(self, figure: Figure, margin: float) -> None:
        right, top = figure.get_size_inches() - margin
        for text, colour, size in self._lines:
            figure.text(
                right,
                top,
                text,
                color=colour,
                size=size,
                ha="right",
                va="top",
                transform=figure.dpi_scale_trans,
            )
            top -= size * _LINE_SPACING / 72


def _notes(run: Densities) -> list[tuple[str, str, int]]:
    notes = [("NOT VERIFIED", style.ALARM, 20)] * (not run.result.verified)
    notes += [("Simulated data", style.ALARM, 15)] * is_simulated(run.result)
    notes += [("includes an approximate likelihood", style.GREY, 11)] * is_approximate(run.result)
    return notes


def _entry(run: Densities) -> tuple[str, str, int]:
    flags = ["NOT VERIFIED"] * (not run.result.verified) + ["simulated data"] * is_simulated(run.result)
    flags += ["approximate likelihood"] * is_approximate(run.result)
    remark = f" ({', '.join(flags)})" if flags else ""
    return f"{style.as_text(run.label)}{remark}  ━━", run.colour, style.LABEL_POINTS
