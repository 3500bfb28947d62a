"""Setting up a run on every rank, and taking it down again whatever happens."""

import os
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from cosmobambi.engine import stop
from cosmobambi.engine.evaluator import Evaluator
from cosmobambi.engine.exits import exit_as_failure
from cosmobambi.engine.mpi import World, world_beside
from cosmobambi.engine.options import Options
from cosmobambi.engine.problem import Problem
from cosmobambi.engine.progress import Progress, Reporter
from cosmobambi.engine.record import Record
from cosmobambi.engine.seat import Seat, Seating
from cosmobambi.engine.store import call_files
from cosmobambi.engine.team import serve
from cosmobambi.engine.workspace import Workspace, claim, folder_of, locked, open_earlier, set_aside
from cosmobambi.errors import InputError

T = TypeVar("T")

_EXITED = "the likelihood ended the process. With call_timeout= that costs one call, and the run goes on."


def silence(_message: Progress | str) -> None:
    """The reporter of every rank but 0, and of a quiet run."""


@dataclass(frozen=True, kw_only=True)
class Session:
    problem: Problem
    options: Options
    reporter: Reporter = silence
    isolate: bool = False
    """Make the true calls in a child process."""
    pool: Any = None
    context: Any = None
    """Becomes `Seat.context`."""
    fresh: bool = False
    outputs: Callable[[Path], Sequence[Path]] = lambda _root: ()
    """The result files of a root, which a fresh start sets aside with the rest."""

    @property
    def ranks(self) -> World:
        return world_beside(self.pool)

    def lead(self, job: Callable[[Evaluator], T]) -> T:
        """Do the job on rank 0 while the others serve. Every rank gets its value or its error."""
        ranks = self.ranks
        with ExitStack() as stack:
            if self.options.file_root is not None:
                stack.enter_context(stop.deferred_signals())
            if not self.isolate:
                stack.enter_context(exit_as_failure(lambda: _EXITED))
            # Threads would make the networks' sums, and so the replay, depend on the machine.
            stack.enter_context(threadpool_limits(1, user_api=None if self.isolate else "blas"))
            seat, workspace = self._take_seat(ranks, stack)
            value = ranks.together(lambda: serve(seat) if ranks.rank else self._do(job, seat, workspace))
            # A script must not go on to its next run as if no signal had come.
            ranks.together(stop.check)
            return ranks.gather_all(value)[0]  # type: ignore[return-value]

    def _do(self, job: Callable[[Evaluator], T], seat: Seat, workspace: Workspace) -> T:
        evaluator = Evaluator(seat, workspace, self.options, self.reporter, self.pool)
        try:
            return job(evaluator)
        finally:
            evaluator.team.dismiss()

    def _take_seat(self, ranks: World, stack: ExitStack) -> tuple[Seat, Workspace]:
        root = self.options.file_root
        opened = ranks.together(lambda: None if ranks.rank else self._open(stack))
        record, attempt = ranks.gather_all(opened)[0] or (Record.of(self.problem, self.options), 0)
        folder = None if root is None else folder_of(root).absolute()
        workspace = Workspace(folder, record, silence if ranks.rank else self.reporter)
        seating = Seating(
            attempt=attempt,
            isolate=self.isolate,
            n_threads=_threads(ranks),
            timeout=self.options.call_timeout,
        )
        seat = ranks.together(lambda: Seat(self.problem, ranks, workspace, seating))
        seat.context = self.context
        stack.callback(seat.close)
        return seat, workspace

    def _open(self, stack: ExitStack) -> tuple[Record, int] | None:
        """Lock the root and check its record. Gives the record that stands, and this attempt's number."""
        root, earlier = self.options.file_root, self.options.start_from
        record = Record.of(self.problem, self.options)
        if earlier is not None:
            if root is not None and folder_of(root).resolve() == folder_of(earlier).resolve():
                raise InputError(
                    f"start_from and file_root are both {root}: give the new run its own file_root"
                )
            open_earlier(earlier, record, silence)
        if root is None:
            return None
        if root.name in ("", "..") or "\0" in str(root):
            raise InputError(
                f"file_root must end in a name for the files, as chains/run does, not {str(root)!r}"
            )
        stack.enter_context(locked(root))
        if self.fresh:
            set_aside(root, self.outputs(root), self.reporter)
        record = claim(root, record, self.reporter)
        taken = [path.stem.split("-")[1] for path in call_files(folder_of(root))]
        return record, 1 + max((int(number) for number in taken if number.isdecimal()), default=0)


def _threads(ranks: World) -> int:
    """Threads × ranks fills this machine's cores, unless OMP_NUM_THREADS says otherwise."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    host = socket.gethostname()
    sharing = sum(1 for other, theirs in ranks.gather_all((host, cores)) if other == host and theirs & cores)
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    return int(chosen) if chosen.isdecimal() and int(chosen) > 0 else max(1, len(cores) // sharing)
