"""docs/paper.md: the text of template.md, with the tables and figures of whichever runs are finished."""

import warnings
from pathlib import Path
from string import Template

from benchmarks.paper import tables
from benchmarks.paper.runs import PROJECT, SCALED_DOWN

_DOCS = PROJECT / "docs"
_TABLES = ("toys", "rosenbrock10", "analyses", "bayes_factors", "stand_in", "on_camb", "followup")
_FIGURES = {
    "toys": "The toys' surfaces, and the dead points of both methods",
    "rosenbrock10": "The 12 most correlated pairs of Rosenbrock 10-D, from both methods",
    "stand_in": "The stand-in's posterior from both methods",
    "network_errors": "Each network's error against lnL",
    "error_bars": "Predictions and their error bars, on each network's validation points",
    "followup": "The posterior of lcdm_all and of its follow-up",
}


def write() -> None:
    parts = {f"{name}_table": getattr(tables, name)() for name in _TABLES}
    parts |= {f"{name}_figure": _figure(name, caption) for name, caption in _FIGURES.items()}
    template = Template(Path(__file__).with_name("template.md").read_text(encoding="utf-8"))
    text = template.substitute(parts, scaled_down=" ".join(SCALED_DOWN))
    (_DOCS / "paper.md").write_text(text, encoding="utf-8")


def _figure(name: str, caption: str) -> str:
    from benchmarks.paper import figures

    path = Path("figures") / f"paper-{name.replace('_', '-')}.png"
    (_DOCS / path.parent).mkdir(exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if (figure := getattr(figures, name)()) is None:
            return f"Figure not made, as its runs are missing: {caption}."
        figures.save(figure, _DOCS / path)
    return f"![{caption}]({path})"
