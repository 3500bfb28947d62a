"""What the benchmarks share: a command line of stages, and the tables that they keep in the manual."""

import argparse
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
_MARKED_TABLE = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end of table -->", re.DOTALL)


class NotMeasuredError(Exception):
    """A table or a figure needs a result that is not on disk."""


def run_stages(module: str, description: str, stages: Mapping[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=f"{', '.join(stages)} (default: all)")
    chosen = parser.parse_args().stages or list(stages)
    if unknown := set(chosen) - set(stages):
        parser.error(f"no such stage: {', '.join(sorted(unknown))}")
    for stage in chosen:
        stages[stage]()


def number(value: float, digits: int, sign: str = "") -> str:
    """A number with a typographic minus sign. With `sign="+"`, a positive one shows its sign too."""
    return f"{value:{sign}.{digits}f}".replace("-", "−")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def update_tables(page: Path, makers: Iterable[Callable[[], str]]) -> None:
    """Rewrite each table that the page marks with a maker's name, unless one of its results is missing."""
    by_name = {maker.__name__: maker for maker in makers}

    def updated(marked: re.Match[str]) -> str:
        try:
            return f"<!-- table: {marked[1]} -->\n\n{by_name[marked[1]]()}\n\n<!-- end of table -->"
        except NotMeasuredError as error:
            print(f"{page.name} keeps its table {marked[1]}, since {error} is not on disk")
            return marked[0]

    page.write_text(_MARKED_TABLE.sub(updated, page.read_text(encoding="utf-8")), encoding="utf-8")
