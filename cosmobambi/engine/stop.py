"""SIGTERM and Ctrl-C: finish the call in hand, then stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from cosmobambi.errors import StoppedError

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPEAT_SECONDS = 1.0  # a terminal and a launcher may both pass on the same Ctrl-C

_received: list[tuple[int, float]] = []


def _note(number: int, _frame: FrameType | None) -> None:
    _received.append((number, time.monotonic()))


def check() -> None:
    """Raise StoppedError if a signal has come."""
    if _received:
        name = signal.Signals(_received[0][0]).name
        raise StoppedError(
            f"stopped by {name}. Every finished call is saved: the same command goes on from here."
        )


def is_urgent() -> bool:
    """Whether the signal was repeated: the user will not wait for the call in hand."""
    return bool(_received) and _received[-1][1] - _received[0][1] > _REPEAT_SECONDS


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Inside, a signal only makes the next `check` raise."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = [signal.signal(number, _note) for number in SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(SIGNALS, before, strict=True):
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)
        _received.clear()
