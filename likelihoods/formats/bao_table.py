"""Tables of BAO distances as DESI publishes them: rows of redshift, value and quantity."""

import os
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..base import DataError
from ..theory import Array
from .tables import MAX_POINTS, Line, is_number, quoted, read_lines, read_shaped

QUANTITIES = ("DM", "DH", "DV", "DA")
MAX_BYTES = 1_000_000
MAX_REDSHIFT = 20

_LABEL = re.compile(rf"({'|'.join(QUANTITIES)})_over_r[sd]", re.ASCII | re.IGNORECASE)
_LAYOUT = "a BAO row: redshift, value, quantity and perhaps an error"


@dataclass(frozen=True, kw_only=True)
class BaoTable:
    z: Array
    value: Array
    quantity: NDArray[np.intp]
    """Places in `QUANTITIES`."""
    covariance: Array
    covariance_path: Path


def read_bao_table(path: Path) -> BaoTable:
    lines = list(islice(read_lines(path, max_bytes=MAX_BYTES), MAX_POINTS + 1))
    if not 0 < len(lines) <= MAX_POINTS:
        raise DataError(f"{path}: a BAO table must have from 1 to {MAX_POINTS} rows")
    width = len(lines[0].fields(_LAYOUT, 3, 4))
    z, value, quantity, *errors = np.array([_row(line, width) for line in lines]).T
    covariance, source = _covariance(path, len(z), *errors)
    return BaoTable(
        z=z, value=value, quantity=quantity.astype(np.intp), covariance=covariance, covariance_path=source
    )


def _row(line: Line, width: int) -> list[float]:
    z, value, *rest = line.fields(_LAYOUT, width)
    if len(rest) == 2 and is_number(rest[0]):
        rest.reverse()  # Cobaya's tables have the error before the quantity
    redshift, distance, *error = (line.number(word) for word in (z, value, *rest[1:]))
    if not 0 < redshift <= MAX_REDSHIFT:
        raise line.error(f"the redshift must be above 0 and at most {MAX_REDSHIFT}, not {redshift:g}")
    if min([distance, *error]) <= 0:
        raise line.error("a distance and its error must be positive")
    if (label := _LABEL.fullmatch(rest[0])) is None:
        known = ", ".join(f"{name}_over_rs" for name in QUANTITIES)
        raise line.error(f"the quantity {quoted(rest[0])} is not supported; use one of {known}")
    return [redshift, distance, QUANTITIES.index(label[1].upper()), *error]


def _covariance(path: Path, size: int, errors: Array | None = None) -> tuple[Array, Path]:
    beside = _covariance_path(path)
    # Unlike Path.exists, this takes a name that is too long for the file system.
    exists = os.path.lexists(beside)
    if errors is not None and exists:
        raise DataError(f"{path}: it has a column of errors, and {beside.name} beside it too; keep one")
    if errors is not None:
        return np.diag(errors**2), path
    if not exists:
        raise DataError(f"{path}: add a fourth column of errors, or put the covariance in {beside}")
    return read_shaped(beside, size, size, "the covariance"), beside


def _covariance_path(path: Path) -> Path:
    """x_mean.txt goes with x_cov.txt, and so does x.txt."""
    before, mean, after = path.stem.rpartition("mean")
    return path.with_name((f"{before}cov{after}" if mean else f"{path.stem}_cov") + path.suffix)
