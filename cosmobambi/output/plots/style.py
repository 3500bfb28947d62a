"""The look of every figure, and text that matplotlib shows as it is."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from cosmobambi.output.labels import one_line

# Okabe & Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
ALARM = "#B00020"
GREY = "#555555"
TICK_POINTS = 10
LABEL_POINTS = 13

_LONGEST_TEXT = 80
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": TICK_POINTS,
    "axes.labelsize": LABEL_POINTS,
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": True,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.frameon": False,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "cosmobambi",
}


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Our style whatever the user's matplotlibrc says, without the chatter of GetDist and matplotlib."""
    # GetDist logs through the root logger, which would gain a handler for good if it had none.
    root, placeholder = logging.getLogger(), logging.NullHandler()
    root.addHandler(placeholder)
    try:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        root.removeHandler(placeholder)


def image_bytes(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    image = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    figure.savefig(image, format=kind, dpi=dpi, **options)
    return image.getvalue()


def as_text(text: str) -> str:
    """With dollar signs that start no mathematics."""
    shown = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"
    return one_line(shown).replace("$", r"\$")


def typeset(text: str, otherwise: str) -> str:
    """The text with its $mathematics$ if matplotlib can set it, or else the other as plain text."""
    try:
        width_inches(one_line(text), LABEL_POINTS)
    except (ValueError, RecursionError):
        return as_text(otherwise)
    return one_line(text)


def width_inches(text: str, points: float) -> float:
    is_mathematics = matplotlib.cbook.is_math_text(text)
    font = FontProperties(size=points)
    return float(text_to_path.get_text_width_height_descent(text, font, is_mathematics)[0]) / 72
