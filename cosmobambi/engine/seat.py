"""One rank's place in a run: it makes true calls, with the store as a cache."""

import time
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosmobambi.engine import stop
from cosmobambi.engine.arrays import Array, Mask
from cosmobambi.engine.caller import Answer, Caller
from cosmobambi.engine.calls import Calls, Kind, call_key, call_row
from cosmobambi.engine.child import ChildCaller
from cosmobambi.engine.flight import Flights
from cosmobambi.engine.mpi import World
from cosmobambi.engine.problem import Problem
from cosmobambi.engine.store import CallWriter
from cosmobambi.engine.workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class Seating:
    """How the ranks make their calls."""

    attempt: int
    """Counts the starts of this run, and names its files."""
    isolate: bool
    n_threads: int
    timeout: float | None


@dataclass(frozen=True)
class Work:
    """The new calls of one rank since it was last asked."""

    calls: Calls
    failures: list[str]
    seconds: float


class Seat:
    def __init__(self, problem: Problem, world: World, workspace: Workspace, seating: Seating) -> None:
        self.problem, self.world = problem, world
        self.context: Any = None
        """For a task that needs more of this rank's model than the problem."""
        self.caller = Caller.of(problem)
        self.stored = workspace.read_calls()
        """The calls of earlier attempts."""
        rough = self.stored.are(Kind.ROUGH).tolist()
        # Of two calls at one point the first answers, as it did then: a noisy likelihood's would differ.
        self._index = {call_key(self.stored.x[i], rough[i]): i for i in reversed(range(len(rough)))}
        self._child = ChildCaller(self.caller, seating.n_threads, seating.timeout)
        self._isolate = seating.isolate or seating.timeout is not None
        self._last_slow = b""
        self._rows, self._seconds = array("d"), 0.0
        self._failures: list[str] = []
        self._writer: CallWriter | None = None
        self._flights: Flights | None = None
        if workspace.folder is not None:
            tag = f"{seating.attempt:04d}-{world.rank:04d}"
            self._writer = CallWriter(workspace.folder / f"calls-{tag}.bin", workspace.record)
            if not self._isolate:
                self._flights = Flights(workspace.folder, workspace.record, tag)

    def find(self, x: Array, rough: bool = False) -> int | None:
        """The row of `stored` that holds this call."""
        return self._index.get(call_key(x, rough))

    def is_indexed(self) -> Mask:
        """Which rows of `stored` can be found, being the first call at their point."""
        return np.isin(np.arange(len(self.stored)), list(self._index.values()))

    def call(self, x: Array, rough: bool = False) -> Array:
        """A row of `Calls`: x, lnL, the derived values and the kind. It is on disk before this returns."""
        stop.check()
        if (found := self.find(x, rough)) is not None:
            return self.stored.rows[found]
        start = time.perf_counter()
        answer = self.answer(x, rough)
        return self.keep(x, rough, answer, time.perf_counter() - start)

    def call_group(self, points: Array, rough: bool) -> list[Array]:
        """Points that share their slow parameters. After a failure the rest are not tried."""
        rows = []
        for x in points:
            rows.append(self.call(x, rough))
            if int(rows[-1][-1]) & Kind.FAILED:
                break
        return rows

    def keep(self, x: Array, rough: bool, answer: Answer, seconds: float) -> Array:
        slow_key = call_key(x[self.problem.slow], rough)
        kind = Kind.SLOW if slow_key != self._last_slow or not len(self.problem.fast) else Kind.FAST
        kind |= (Kind.ROUGH if rough else 0) | (Kind.FAILED if answer.failure else 0)
        self._last_slow = b"" if answer.failure else slow_key
        row = call_row(x, answer.log_l, answer.derived, kind)
        if self._writer:
            self._writer.append(row)
        self._rows.frombytes(row.tobytes())
        self._seconds += seconds
        if answer.failure:
            self._failures.append(f"failed call at {self.caller.name(x)}: {answer.failure}")
        return row

    def take_work(self) -> Work:
        rows = np.array(self._rows).reshape(-1, self.stored.rows.shape[1])
        work = Work(Calls(rows, self.problem.n_dim), self._failures, self._seconds)
        self._rows, self._failures, self._seconds = array("d"), [], 0.0
        return work

    def close(self) -> None:
        for part in (self._child, self._writer, self._flights):
            if part is not None:
                part.close()

    def answer(self, x: Array, rough: bool) -> Answer:
        """A call that is neither looked up nor kept."""
        flights, key = self._flights, call_key(x, rough)
        if self._isolate or (flights and flights.is_deadly):
            return self._child(x, rough)
        if flights and key in flights.suspects:
            return self._try_suspect(x, rough, flights)
        if flights:
            flights.mark(key)
        return stop.interruptibly(self.caller, x, rough)

    def _try_suspect(self, x: Array, rough: bool, flights: Flights) -> Answer:
        answer = self._child(x, rough)
        if not self._child.is_running:
            flights.convict()
        return answer
