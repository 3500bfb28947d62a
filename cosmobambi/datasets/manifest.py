"""The manifest: which data sets are built in, which files they read, and where those come from."""

import fnmatch
import hashlib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosmobambi.errors import InputError
from cosmobambi.shipped import DATA_FOLDER

_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class PinnedFile:
    name: str
    """Its path inside a data folder."""
    url: str
    size: int
    sha256: str

    def is_intact(self, path: Path) -> bool:
        try:
            return path.stat().st_size == self.size and sha256_of(path) == self.sha256
        except OSError:
            return False


@dataclass(frozen=True, kw_only=True)
class Archive:
    url: str
    folder: str
    """The data folder inside the unpacked archive."""
    marker: str
    """A file in that folder that no other release has."""
    self_test: float
    """The published -2 lnL of the archive's test spectrum."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    name: str
    title: str
    reader: str
    citations: tuple[str, ...]
    arguments: Mapping[str, Any]
    files: tuple[PinnedFile, ...]
    sz_scale: float | None
    archive: Archive | None
    caveat: str


@dataclass(frozen=True, kw_only=True)
class Manifest:
    datasets: Mapping[str, Entry]
    sz_template: PinnedFile
    sz_citations: tuple[str, ...]

    def files_of(self, entry: Entry) -> tuple[PinnedFile, ...]:
        """All that the set reads, with its own SZ term."""
        return (*entry.files, self.sz_template) if entry.sz_scale else entry.files


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_manifest(path: Path) -> Manifest:
    content = tomllib.loads(path.read_text(encoding="utf-8"))
    if content.get("format") != _FORMAT:
        raise InputError(f"{path}: this cosmobambi reads format {_FORMAT}, not {content.get('format')}")
    files = {name: PinnedFile(name=name, **pin) for name, pin in content["files"].items()}
    return Manifest(
        datasets={name: _entry(name, table, files) for name, table in content["datasets"].items()},
        sz_template=files[content["sz_template"]["file"]],
        sz_citations=tuple(content["sz_template"]["citations"]),
    )


def _entry(name: str, table: dict[str, Any], files: Mapping[str, PinnedFile]) -> Entry:
    names = [value for value in table["arguments"].values() if isinstance(value, str) and value in files]
    names += [match for pattern in table.get("other_files", ()) for match in fnmatch.filter(files, pattern)]
    return Entry(
        name=name,
        title=table["title"],
        reader=table["reader"],
        citations=tuple(table["citations"]),
        arguments=table["arguments"],
        files=tuple(files[each] for each in names),
        sz_scale=table.get("sz_scale"),
        archive=Archive(**table["archive"]) if "archive" in table else None,
        caveat=table.get("caveat", ""),
    )


MANIFEST = read_manifest(DATA_FOLDER / "manifest.toml")
