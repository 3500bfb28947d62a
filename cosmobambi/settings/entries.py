"""One `key = value`, and which of several for the same key counts."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cosmobambi.errors import InputError
from cosmobambi.settings import syntax
from cosmobambi.settings.schema import Origin
from cosmobambi.settings.spelling import shown

T = TypeVar("T")
Rank = tuple[int, ...]
"""The lower wins: () on the command line, (1,) in the ini, and one number more in each DEFAULT file."""

_KEY = re.compile(r"(\w{1,64})\s*+(?:\[\s*+([^\[\]\s]{1,64})\s*+\])?")


@dataclass(frozen=True, kw_only=True)
class Entry:
    origin: Origin
    key: str
    """In lower case, without its brackets."""
    name: str
    """What stands in the key's brackets, if it has any."""
    written: str
    """The key as the user wrote it, for messages."""
    value: str
    folder: Path
    """What its input paths are relative to."""
    rank: Rank

    def error(self, cause: str) -> InputError:
        return self.origin.error(f"{self.written}: {cause}")

    def read(self, parse: Callable[[str], T]) -> T:
        """The value through `parse`, whose errors gain the file, line and key."""
        try:
            return parse(self.value)
        except InputError as error:
            raise self.error(str(error)) from None

    @property
    def path(self) -> Path:
        """The value as the path of an input."""
        return input_path(syntax.unquoted(self.value), self.folder)


def input_path(text: str, folder: Path) -> Path:
    """An absolute path. Backslashes are a Windows user's, unless a file has them in its name."""
    path = folder / os.path.expanduser(text)
    if not os.path.lexists(path):
        path = folder / os.path.expanduser(text.replace("\\", "/"))
    return Path(os.path.realpath(path.parent), path.name)


def parse_entry(text: str, origin: Origin, folder: Path, rank: Rank) -> Entry:
    written, equals, value = (part.strip() for part in text.partition("="))
    key = _KEY.fullmatch(written)
    if not equals or not key:
        raise origin.error(f"expected key = value or key[name] = value, not {shown(text)}")
    name = key[2] or ""
    written = f"{key[1]}[{name}]" if name else key[1]
    return Entry(
        origin=origin, key=key[1].lower(), name=name, written=written, value=value, folder=folder, rank=rank
    )


def winners(entries: Iterable[Entry], notices: list[str]) -> list[Entry]:
    """The entry that counts for each key, in the order in which the keys first appear."""
    rivals: dict[tuple[str, str], dict[Rank, Entry]] = {}
    for entry in entries:
        name = entry.name.lower() if entry.key == "camb" else entry.name
        first = rivals.setdefault((entry.key, name), {}).setdefault(entry.rank, entry)
        if first is not entry:
            raise entry.error(f"given twice; {first.written} is already set at {first.origin}")
    return [_winner(by_rank, notices) for by_rank in rivals.values()]


def _winner(by_rank: Mapping[Rank, Entry], notices: list[str]) -> Entry:
    """A file is meant to override its own defaults. That one DEFAULT hides another is worth a word."""
    winner = by_rank[min(by_rank)]
    for rank, loser in by_rank.items():
        if rank[: len(winner.rank)] != winner.rank and loser.value != winner.value:
            notices.append(
                f"{loser.origin}: {loser.written} is hidden by an earlier DEFAULT, at {winner.origin}."
            )
            break
    return winner
