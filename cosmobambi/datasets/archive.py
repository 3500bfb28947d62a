"""NASA's WMAP archives, which the user downloads: finding one, and proving it by its self-test."""

import os
from pathlib import Path
from typing import Protocol

from cosmobambi.errors import DataUnavailableError, InputError

from .folder import DataFolder
from .manifest import Archive

SELF_TEST_TOLERANCE = 0.01


class SelfTesting(Protocol):
    def self_test(self) -> dict[str, float]: ...


def find_archive(archive: Archive, named: Path | None, folder: DataFolder) -> Path | None:
    """`named` may be the archive's data folder, the unpacked archive, or the folder that holds it."""
    places = [named / archive.folder, named / "data", named] if named else [folder.path / archive.folder]
    return next((place for place in places if os.path.lexists(place / archive.marker)), None)


def require_archive(name: str, archive: Archive, named: Path | None, folder: DataFolder) -> Path:
    if found := find_archive(archive, named, folder):
        return found
    where = f"wmap_archive = {named} does not hold this release" if named else "NASA's archive was not found"
    raise DataUnavailableError(
        f"{name}: {where}. Download {archive.url} (about 1 GB), then unpack it in {folder.path} "
        f"or set wmap_archive to its folder {archive.folder}"
    )


def check_self_test(name: str, archive: Archive, place: Path, likelihood: SelfTesting) -> None:
    terms = likelihood.self_test()
    total = sum(terms.values())
    if not abs(total - archive.self_test) <= SELF_TEST_TOLERANCE:
        parts = ", ".join(f"{term} {value:.6f}" for term, value in terms.items())
        raise InputError(
            f"{name}: the archive in {place} fails its self-test: -2 lnL is {total:.6f} ({parts}), not the "
            f"published {archive.self_test:.6f}. Unpack it again; if it still fails, please report this"
        )
