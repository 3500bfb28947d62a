"""Lines and tables of numbers, with errors that name the file and the line."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import DataError
from ..text import read_text
from ..theory import Array

MAX_BYTES = 64_000_000
MAX_MULTIPOLE = 20_000
MAX_POINTS = 2_000

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_FORTRAN_EXPONENT = str.maketrans("dD", "ee")


@dataclass(frozen=True)
class Line:
    """A line of a file that holds more than blanks and a comment."""

    path: Path
    position: int
    text: str

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.path}, line {self.position}: {cause}")

    def fields(self, what: str, *counts: int) -> list[str]:
        """The line's words, which must come to one of `counts` if any are given."""
        if "," in self.text or ";" in self.text:
            raise self.error("write decimal points, not commas, and put only spaces or tabs between columns")
        words = self.text.split()
        if counts and len(words) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.error(f"expected {what} ({wanted} in a line), found {len(words)}: {quoted(self.text)}")
        return words

    def number(self, word: str) -> float:
        if not is_number(word):
            hint = "; write a decimal point, not a comma" if "," in word else ""
            raise self.error(f"{quoted(word)} is not a number{hint}")
        value = float(word.translate(_FORTRAN_EXPONENT))
        if not math.isfinite(value):
            raise self.error(f"{quoted(word)} is too large")
        return value

    def numbers(self, what: str, *counts: int) -> list[float]:
        return [self.number(word) for word in self.fields(what, *counts)]

    def whole(self, value: float, what: str, low: int, high: int) -> int:
        if value != int(value) or not low <= value <= high:
            raise self.error(f"{what} must be a whole number from {low} to {high}, not {value:g}")
        return int(value)


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_lines(path: Path, *, max_bytes: int = MAX_BYTES) -> Iterator[Line]:
    return _lines(path, read_text(path, max_bytes=max_bytes))


def _lines(path: Path, text: str) -> Iterator[Line]:
    for position, raw in enumerate(io.StringIO(text), start=1):
        if content := raw.partition("#")[0].strip():
            yield Line(path, position, content)


def read_table(path: Path, *, columns: int = 1) -> Array:
    """A rectangle of finite numbers with at least this many columns."""
    text = read_text(path, max_bytes=MAX_BYTES)
    if next(_lines(path, text), None) is None:
        raise DataError(f"{path}: the file holds no numbers")
    table = _parse_quickly(text)
    if table is None:
        table = table_of(_lines(path, text))
    if table.shape[1] < columns:
        raise DataError(f"{path}: expected at least {columns} columns, found {table.shape[1]}")
    return table


def _parse_quickly(text: str) -> Array | None:
    """numpy's parser, for a flawless table. The slow one is there to name the flaw."""
    try:
        table = np.loadtxt(io.StringIO(text.translate(_FORTRAN_EXPONENT)), ndmin=2)
    except ValueError:
        return None
    return table if np.isfinite(table).all() else None


def table_of(lines: Iterable[Line]) -> Array:
    rows: list[Array] = []
    for line in lines:
        width = [len(rows[0])] if rows else []
        rows.append(np.array(line.numbers("as many numbers as in the first row", *width)))
    return np.array(rows, ndmin=2)


def read_shaped(path: Path, rows: int, columns: int, what: str) -> Array:
    table = read_table(path)
    if table.shape != (rows, columns):
        found = " × ".join(map(str, table.shape))
        raise DataError(f"{path}: {what} must have {rows} rows of {columns} numbers, but is {found}")
    return table


def read_by_multipole(path: Path, lmax: int, *, columns: int) -> Array:
    """The columns of a table that lists l = 2, 3, ... in its first, each indexed by l up to lmax."""
    table = read_table(path, columns=columns)
    table = table[table[:, 0] >= 2][: lmax - 1]
    if not np.array_equal(table[:, 0], np.arange(2, lmax + 1)):
        raise DataError(f"{path}: the first column must list every multipole from 2 to {lmax}, in order")
    return np.pad(table, ((2, 0), (0, 0))).T.copy()
