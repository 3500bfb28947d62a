"""NASA's WMAP archives, which the user downloads: finding one, and proving it by its self-test."""

import os
from pathlib import Path
from typing import Protocol

from cosmobambi.errors import DataUnavailableError, InputError

from .folder import DataFolder
from .manifest import Archive

SELF_TEST_TOLERANCE = 0.01


class SelfTesting(Protocol):
    def self_test(self) -> float: ...


def find_archive(archive: Archive, named: Path | None, folder: DataFolder) -> Path | None:
    """`named` may be the archive's data folder, the unpacked archive, or the folder that holds it."""
    places = [named / archive.folder, named / "data", named] if named else [folder.path / archive.folder]
    return next((place for place in places if os.path.isdir(place / "highl")), None)  # noqa: PTH112 (never raises)


def require_archive(name: str, archive: Archive, named: Path | None, folder: DataFolder) -> Path:
    if found := find_archive(archive, named, folder):
        return found
    where = f"wmap_archive = {named} holds no WMAP archive" if named else "NASA's archive was not found"
    raise DataUnavailableError(
        f"{name}: {where}. Download {archive.url} (about 1 GB), then unpack it in {folder.path} "
        f"or set wmap_archive to its folder {archive.folder}"
    )


def check_self_test(name: str, archive: Archive, place: Path, likelihood: SelfTesting) -> None:
    found = likelihood.self_test()
    if not abs(found - archive.self_test) <= SELF_TEST_TOLERANCE:
        raise InputError(
            f"{name}: the archive in {place} fails its self-test: -2 lnL is {found:.6f}, not the published "
            f"{archive.self_test:.6f}. Unpack it again; if it still fails, please report this message"
        )
