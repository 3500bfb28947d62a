"""The folder ROOT.run, in which a run keeps what it needs to resume and to be built on."""

import errno
import fcntl
import io
import itertools
import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosmobambi.core.calls import Calls
from cosmobambi.core.problem import Problem
from cosmobambi.core.progress import Notify
from cosmobambi.errors import InputError
from cosmobambi.storage.call_log import call_files, check_belongs, read_calls
from cosmobambi.storage.files import (
    explained_writing,
    read_archive,
    read_stored,
    remove_partials,
    write_atomically,
)
from cosmobambi.storage.provenance import Provenance

_RECORD, _LOCK = "run.json", "lock"
_RECORD_ARRAY = "__record__"


def folder_of(root: Path) -> Path:
    return Path(f"{root}.run")


@dataclass(frozen=True)
class RunFolder:
    """Saves and loads the arrays and calls of one run. If `folder` is None, nothing is saved."""

    folder: Path | None
    record: Provenance
    notify: Notify

    def save_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Replace NAME.npz whole. The record, with its format version, goes in too."""
        if self.folder is not None:
            content = io.BytesIO()
            record: dict[str, Any] = {_RECORD_ARRAY: np.frombuffer(self.record.encode(), np.uint8)}
            np.savez(content, allow_pickle=False, **arrays, **record)
            _replace(self.folder / f"{name}.npz", content.getvalue())

    def discard_arrays(self, name: str) -> None:
        if self.folder is not None:
            with explained_writing(path := self.folder / f"{name}.npz"):
                path.unlink(missing_ok=True)

    def save_record(self, record: Provenance) -> None:
        if self.folder is not None:
            _replace(self.folder / _RECORD, record.encode())

    def load_arrays(self, name: str) -> dict[str, Any] | None:
        """The arrays of NAME.npz, or None if it is missing or garbled. The user is told of a garbled file."""
        if self.folder is None or not (path := self.folder / f"{name}.npz").exists():
            return None
        arrays = read_archive(path)
        line = arrays.pop(_RECORD_ARRAY).tobytes() if _RECORD_ARRAY in arrays else b""
        if (own := Provenance.decode(line, path)) is None:
            self.notify(f"{path} is cut short or garbled, and is not used")
            return None
        check_belongs(path, own, self.record)
        return arrays

    def read_calls(self) -> Calls:
        if self.folder is None:
            return Calls.of([], len(self.record.names), len(self.record.derived))
        return read_calls(self.folder, self.record, self.notify)


def _replace(path: Path, content: bytes) -> None:
    remove_partials(path)
    write_atomically(path, content)


def stored_record(folder: Path, notify: Notify) -> Provenance | None:
    """The record of the run in this folder, from any file that still has it. None if there is no run."""
    if not os.path.isdir(folder):  # noqa: PTH112 (pathlib raises on a name that is too long)
        return None
    sources = [path for path in (folder / _RECORD, *call_files(folder)) if path.exists()]
    for path in sources:
        if record := Provenance.decode(read_stored(path).partition(b"\n")[0], path):
            return record
        if path.name == _RECORD:
            notify(f"{path} is cut short or garbled; reading the settings from the stored calls")
    if call_files(folder):
        raise InputError(
            f"the settings in {sources[0]} are garbled; --fresh sets that run aside and starts over"
        )
    return None


def open_earlier(root: Path, record: Provenance, notify: Notify) -> RunFolder:
    """The run that `start_from` names, if it had this likelihood."""
    folder = folder_of(root)
    earlier = stored_record(folder, notify)
    if earlier is None:
        raise InputError(f"start_from = {root}: there is no run in {folder}")
    if changes := record.likelihood_changes(earlier):
        raise InputError(f"start_from = {root} had other data or physics: {'; '.join(changes)}")
    return RunFolder(folder, earlier, notify)


def inherited_calls(earlier: RunFolder, problem: Problem) -> Calls:
    """The true calls of an earlier run, in this problem's columns, for a warm start.

    They are sorted, so that a replay does not depend on which ranks happened to make them.
    """
    calls = earlier.record.in_columns_of(problem, earlier.read_calls())
    return calls[np.lexsort(calls.x.T)]


def claim(root: Path, record: Provenance, notify: Notify) -> Provenance:
    """Start a run here, or check that the stored one is this one. Returns the record that now stands."""
    folder = folder_of(root)
    earlier = stored_record(folder, notify)
    if earlier is not None and (changes := record.changes(earlier)):
        raise InputError(
            f"{root} holds a run with other settings: {'; '.join(changes)}. Nothing was changed. "
            "Choose another file_root, or give --fresh to set that run aside."
        )
    standing = earlier or record
    RunFolder(folder, standing, notify).save_record(standing)
    return standing


def set_aside(root: Path, outputs: Sequence[Path], notify: Notify) -> None:
    """Move an earlier run, whole, into a new folder beside it."""
    folder = folder_of(root)
    state = [path for path in folder.iterdir() if path.name != _LOCK]
    if not state and not outputs:
        return
    with explained_writing(Path(f"{root}.old1")):
        aside = next(path for n in itertools.count(1) if not (path := Path(f"{root}.old{n}")).exists())
        (aside / folder.name).mkdir(parents=True)
        for path in outputs:
            path.rename(aside / path.name)
        # The record goes last, so that a kill here cannot leave old calls under new settings.
        for path in sorted(state, key=lambda path: path.name == _RECORD):
            path.rename(aside / folder.name / path.name)
    notify(f"the earlier run is set aside as {aside / root.name}")


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Keep other jobs off this root. The system drops the lock when its holder dies."""
    folder = folder_of(root)
    with explained_writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK).open("a+b", buffering=0)
    with file:
        _take_lock(file, root)
        yield


def _take_lock(file: io.FileIO, root: Path) -> None:
    """Release 1.0.0 takes a POSIX record lock, which the flock of a library such as filelock does not see."""
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error is a cluster file system with no locks, on which a run must still be possible.
        if error.errno in (errno.EACCES, errno.EAGAIN):
            file.seek(0)
            holder = file.read(200).decode(errors="replace") or "unknown"
            raise InputError(
                f"another job ({holder}) is running on {root}. Wait for it, or choose another file_root."
            ) from None
    with suppress(OSError):
        file.truncate(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
