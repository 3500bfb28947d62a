"""The data folder: the user's own, named by COSMOBAMBI_DATA, or else the cache that downloads fill."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from cosmobambi.errors import DataUnavailableError, InputError

from .lock import download_lock
from .manifest import PinnedFile

VARIABLE = "COSMOBAMBI_DATA"


@dataclass(frozen=True)
class DataFolder:
    path: Path
    is_cache: bool
    """Only the cache is ever written to."""

    @classmethod
    def in_use(cls) -> "DataFolder":
        if named := os.environ.get(VARIABLE):
            return cls(Path(os.path.expanduser(named)).absolute(), is_cache=False)  # noqa: PTH111 (never raises)
        return cls(platformdirs.user_cache_path("cosmobambi") / "data", is_cache=True)

    def missing(self, files: Sequence[PinnedFile]) -> list[PinnedFile]:
        return [file for file in files if not os.path.lexists(self.path / file.name)]

    def faulty(self, files: Sequence[PinnedFile]) -> list[PinnedFile]:
        """The files that are missing, or are not what the manifest pins."""
        return [file for file in files if not file.is_intact(self.path / file.name)]

    def provide(self, files: Sequence[PinnedFile], name: str, notify: Callable[[str], None]) -> None:
        """Returns once all the files of the data set `name` are here and intact."""
        if not (faulty := self.faulty(files)):
            return
        if not self.is_cache:
            raise self._refusal(faulty, name)
        from .download import download  # few runs need the network modules

        with download_lock(self.path, name, notify):
            # Another process may have fetched them while this one waited.
            if faulty := self.faulty(faulty):
                notify(f"Downloading {name} ({size_text(faulty)}) into {self.path}")
                download(faulty, self.path, name)

    def _refusal(self, faulty: Sequence[PinnedFile], name: str) -> InputError:
        missing = self.missing(faulty)
        damaged = [file for file in faulty if file not in missing]
        first, *others = damaged or missing
        fault = "is unreadable or does not match its SHA-256" if damaged else "is missing"
        return (InputError if damaged else DataUnavailableError)(
            f"{name}: {self.path / first.name} {fault}{f' (with {len(others)} more)' if others else ''}. "
            f"Nothing is downloaded while {VARIABLE} is set: unset it, or copy the file from {first.url}"
        )


def size_text(files: Sequence[PinnedFile]) -> str:
    size = sum(file.size for file in files)
    return f"{size / 1e6:.1f} MB" if size >= 1e5 else f"{size / 1e3:.1f} kB"
