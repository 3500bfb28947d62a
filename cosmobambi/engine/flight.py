"""Which point was being evaluated when a process died.

Only a likelihood that runs inside the sampler's own process needs this. The point is innocent until it is
seen to kill a child process, where it is tried next.
"""

import os
from pathlib import Path

from cosmobambi.engine.files import explained_writing
from cosmobambi.engine.store import read_stored


def suspects(folder: Path) -> set[bytes]:
    """The keys of the last calls that were begun by processes that did not end cleanly."""
    return {read_stored(path) for path in folder.glob("flight-*")}


class FlightMarker:
    def __init__(self, path: Path) -> None:
        self._path = path
        with explained_writing(path):
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)

    def mark(self, key: bytes) -> None:
        with explained_writing(self._path):
            os.pwrite(self._descriptor, key, 0)

    def close(self) -> None:
        os.close(self._descriptor)
        self._path.unlink(missing_ok=True)
