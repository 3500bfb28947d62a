"""Writes the plots and the report of a result."""

from collections.abc import Sequence
from pathlib import Path

from cosmobambi.engine.result import Result
from cosmobambi.output.chains import to_getdist
from cosmobambi.output.layout import File, write
from cosmobambi.output.storage import write_chains
from cosmobambi.sibling import likelihoods


def write_outputs(
    result: Result, root: Path, *, settings_text: str = "", panels: Sequence[likelihoods.Panel] = ()
) -> list[Path]:
    numbers = write_chains(result, root, settings_text=settings_text)
    return numbers + write_figures(result, root, settings_text=settings_text, panels=panels)


def write_figures(
    result: Result,
    root: Path,
    *,
    settings_text: str = "",
    panels: Sequence[likelihoods.Panel] = (),
    triangle: bytes | None = None,
) -> list[Path]:
    """Call it after `write_chains`, which removes the figures that it finds."""
    triangle = draw_triangle(result) if triangle is None else triangle
    return [write(File.TRIANGLE.of(root), triangle)] if triangle else []


def draw_triangle(result: Result) -> bytes:
    """A PNG, or no bytes if the chain is too poor to plot."""
    import io

    from getdist import plots

    if result.n_effective < 20:
        return b""
    plotter = plots.get_subplot_plotter()
    plotter.triangle_plot(to_getdist(result), filled=True)
    image = io.BytesIO()
    plotter.fig.savefig(image, format="png")
    return image.getvalue()
