"""Downloads. A file gets its name only once its size and SHA-256 are right."""

import http.client
import os
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import BinaryIO

from tqdm import tqdm

from cosmobambi.errors import DataUnavailableError

from .manifest import PinnedFile

ATTEMPTS = 3
PAUSE = 0.5
"""Seconds before the second attempt; it doubles for each further one."""
CONNECT_TIMEOUT = 8.0
READ_TIMEOUT = 20.0
SLOWEST_RATE = 2_000
"""Bytes a second, below which a transfer counts as stalled."""

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_NETWORK_ERRORS = (OSError, http.client.HTTPException)


class _TransferError(Exception):
    def __init__(self, cause: object, *, worth_retrying: bool = True) -> None:
        super().__init__(str(cause) or type(cause).__name__)
        self.worth_retrying = worth_retrying


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's watcher thread would outlive the bar, and the engine forks later


def download(files: Sequence[PinnedFile], folder: Path, name: str) -> None:
    _Bar.set_lock(threading.RLock())
    total = sum(file.size for file in files)
    with _Bar(total=total, desc=name, unit="B", unit_scale=True, leave=False, disable=None) as bar:
        for file in files:
            try:
                _fetch_with_retries(file, folder / file.name, bar)
            except _TransferError as error:
                raise DataUnavailableError(
                    f"{name}: could not download {file.url} ({error}). Run `cosmobambi data fetch` on a "
                    "machine with a network, copy its data folder here and set COSMOBAMBI_DATA to it"
                ) from error


def _fetch_with_retries(file: PinnedFile, target: Path, bar: tqdm) -> None:
    done = bar.n
    for attempt in range(ATTEMPTS):
        try:
            return _fetch(file, target, bar.update)
        except _TransferError as error:
            if not error.worth_retrying or attempt == ATTEMPTS - 1:
                raise
        bar.update(done - bar.n)
        time.sleep(PAUSE * 2**attempt)
    return None


def _fetch(file: PinnedFile, target: Path, advance: Callable[[int], object]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        with _connect(file.url) as response, partial.open("wb") as output:
            _copy(response, output, file.size, advance)
            output.flush()
            os.fsync(output.fileno())
        if not file.is_intact(partial):
            raise _TransferError("what arrived is cut short or does not match its SHA-256")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _connect(url: str) -> http.client.HTTPResponse:
    """In a thread, as a socket's time-out covers neither the name look-up nor a host's many addresses."""
    answer: Future[http.client.HTTPResponse] = Future()
    threading.Thread(target=_request, args=(url, answer), daemon=True).start()
    try:
        return answer.result(CONNECT_TIMEOUT)
    except TimeoutError:
        raise _TransferError(f"no answer in {CONNECT_TIMEOUT:g} s", worth_retrying=False) from None


def _request(url: str, answer: "Future[http.client.HTTPResponse]") -> None:
    try:
        answer.set_result(urllib.request.build_opener().open(url, timeout=READ_TIMEOUT))
    except urllib.error.HTTPError as error:
        error.close()
        answer.set_exception(_TransferError(error, worth_retrying=error.code in _PASSING_STATUSES))
    except (*_NETWORK_ERRORS, ValueError) as error:
        answer.set_exception(_TransferError(getattr(error, "reason", error)))


def _copy(
    response: http.client.HTTPResponse, output: BinaryIO, size: int, advance: Callable[[int], object]
) -> None:
    start = time.monotonic()
    while chunk := _read(response):
        if output.tell() + len(chunk) > size:
            raise _TransferError(
                f"the server sends more than the expected {size} bytes", worth_retrying=False
            )
        advance(output.write(chunk))
        if time.monotonic() - start > READ_TIMEOUT + output.tell() / SLOWEST_RATE:
            raise _TransferError("the transfer has stalled")


def _read(response: http.client.HTTPResponse) -> bytes:
    try:
        return response.read1(1 << 16)
    except _NETWORK_ERRORS as error:
        raise _TransferError(error) from error
