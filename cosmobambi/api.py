"""The public functions: settings or a likelihood in, a result and its files out.

The numerical libraries take a second to load. They are imported inside the functions, where a signal
already stops all ranks together.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosmobambi.core.options import Options
from cosmobambi.core.progress import Remark
from cosmobambi.errors import CosmobambiError, DataUnavailableError, InputError, LikelihoodError, StoppedError
from cosmobambi.execution import signals
from cosmobambi.execution.mpi import is_one_of_several
from cosmobambi.execution.world import World, is_root, on_ranks, one_run_at_a_time, world, world_beside

if TYPE_CHECKING:
    from cosmobambi.core.arrays import Array
    from cosmobambi.core.problem import Problem
    from cosmobambi.core.progress import Progress, Reporter
    from cosmobambi.core.result import Result
    from cosmobambi.settings.schema import Settings

_log = logging.getLogger("cosmobambi")


def sample(
    log_likelihood: Callable[..., Any],
    priors: Mapping[str, Any] | Callable[[Array], Any],
    *,
    names: Iterable[str] | None = None,
    theory: Callable[[Array], Any] | None = None,
    allowed: Callable[[Array], Any] | None = None,
    fast: Iterable[str] = (),
    derived: Iterable[str] = (),
    pool: Any = None,
    fresh: bool = False,
    **options: Any,
) -> Result:
    """The posterior and the evidence of any likelihood. Check `verified` on the result.

    `log_likelihood` gets a 1-D array in the order of `priors`, which maps each name to (min, max) or to a
    frozen scipy.stats distribution. It returns lnL, followed by a value for each name in `derived`.
    `allowed` is a cheap prior cut, from rows to booleans. `fast` names the parameters that are cheap to
    change on their own. `pool` is anything with a `map`. The other keywords are the ini's sampler keys.
    """
    is_saved = any(key.lower() == "file_root" and value for key, value in options.items())
    with _in_step(pool, is_saved) as ranks:
        from cosmobambi.model.function_problem import function_problem

        problem = ranks.together(
            lambda: function_problem(log_likelihood, priors, allowed, fast, derived, names, theory)
        )
        checked = ranks.together(lambda: _checked_options(options, pool))
        try:
            return _logged(_sample(problem, checked, pool, fresh))
        except LikelihoodError as error:
            # The user's own exception is the better one to debug with, where it was raised in this process.
            own = error.__cause__
            if not isinstance(own, Exception) or own.__traceback__ is None or ranks.size > 1:
                raise
            own.add_note(str(error))
        raise own


def run(ini: str | Path, *overrides: str, fresh: bool = False, **keys: Any) -> Result:
    """Run an ini or a Cobaya YAML as the command line does. A "key=value" or a keyword overrides that key."""
    words = [*overrides, *(f"{key}={_as_ini_value(key, value)}" for key, value in keys.items())]
    with _in_step():
        analysis = read_input(ini, words)
        for notice in analysis.notices:
            _to_log(notice)
        return _logged(analysis.run(fresh, _to_log))


def _as_ini_value(key: str, value: Any) -> str:
    from cosmobambi.settings import syntax

    if isinstance(value, list | tuple):
        return " ".join(syntax.quoted(str(each)) for each in value)
    return "" if value is None and key.lower() in ("file_root", "start_from") else str(value)


def load(root: str | Path) -> Result:
    """The result that a run stored under this file_root."""
    from cosmobambi.output import read_result

    return read_result(Path(root))


@dataclass(frozen=True)
class Analysis:
    """What an input file asks for, whatever its kind."""

    options: Options
    notices: Sequence[str]
    perform: Callable[[bool, Reporter], Any]
    """Takes `fresh` and the reporter, on every rank. Its outcome has `verified`, `doubts` and `warnings`."""
    summarise: Callable[[Any], str]
    """Turns the outcome into the text with which the command line ends."""
    plan: Callable[[bool, Reporter], str] | None = None
    """For a grid, takes `fresh` and the reporter, checks every cell without a call, and gives the plan."""

    def run(self, fresh: bool, reporter: Reporter) -> Any:
        """Perform the analysis on the ranks of the MPI job, or else on this machine's cores."""
        # What is imported before the fork is loaded once, and its memory is shared.
        import cosmobambi.pipeline  # noqa: F401
        from cosmobambi.execution.session import silence

        if world().is_mpi and self.options.workers not in (None, world().size):
            reporter(f"workers is not used under mpirun, which started {world().size} ranks")
        try:
            return on_ranks(self.options, lambda: self.perform(fresh, silence if world().rank else reporter))
        except DataUnavailableError as error:
            advice = "To try cosmobambi without data, run ini/offline.ini, whose sky is simulated."
            raise DataUnavailableError(f"{str(error).rstrip('.')}. {advice}") from error


def read_input(path: str | Path, overrides: Sequence[str]) -> Analysis:
    """Read an input file on every rank. Each kind of input has a function below that gives its Analysis."""
    from cosmobambi import cobaya

    read = _cobaya_analysis if cobaya.is_input(path) else _ini_analysis
    return world().together(lambda: read(path, overrides))


def _cobaya_analysis(path: str | Path, overrides: Sequence[str]) -> Analysis:
    from cosmobambi import cobaya

    given = cobaya.read_input(path, overrides)
    from cosmobambi.cobaya.commands import run_input

    return _one_run(given, run_input)


def _ini_analysis(path: str | Path, overrides: Sequence[str]) -> Analysis:
    from cosmobambi.grid.definition import is_grid
    from cosmobambi.settings import read_settings

    if is_grid(path, overrides):
        return _grid_analysis(path, overrides)
    return _one_run(read_settings(path, overrides), run_settings)


def _grid_analysis(path: str | Path, overrides: Sequence[str]) -> Analysis:
    from cosmobambi.grid.definition import read_grid
    from cosmobambi.grid.plan import make_plan, plan_text
    from cosmobambi.grid.report import grid_files
    from cosmobambi.grid.run import run_grid
    from cosmobambi.grid.tables import summary_text

    grid = read_grid(path, overrides)
    return Analysis(
        grid.options,
        grid.notices,
        perform=partial(run_grid, grid),
        summarise=lambda result: summary_text(result, grid_files(grid.root)),
        plan=lambda fresh, reporter: plan_text(make_plan(grid, reporter, fresh=fresh)),
    )


def _one_run(settings: Any, run: Callable[..., tuple[Result, list[Path]]]) -> Analysis:
    """The Analysis of an input that gives one Result."""
    root, folder = settings.options.file_root, Path.cwd()

    def perform(fresh: bool, reporter: Reporter) -> Result:
        return run(settings, fresh=fresh, reporter=reporter)[0]

    def summarise(result: Result) -> str:
        from cosmobambi.output import output_files, summary_text

        # The files are named as the user named the root, even if the likelihood has changed folder.
        files = output_files(folder / root) if root else []
        return summary_text(result, [root.with_name(file.name) for file in files])

    return Analysis(settings.options, settings.notices, perform, summarise)


def run_settings(settings: Settings, *, fresh: bool, reporter: Reporter) -> tuple[Result, list[Path]]:
    """Every rank calls this. All return the result and its files, or raise the same error."""
    from cosmobambi.execution.session import Session, anchored, silence
    from cosmobambi.model import build_model
    from cosmobambi.pipeline import analyse
    from cosmobambi.settings import resolved_text

    ranks = world()
    reporter = silence if ranks.rank else reporter
    options = ranks.together(lambda: anchored(settings.options))
    load = ranks.load if any(entry.attribute for entry in settings.likelihoods) else ranks.together
    model = load(lambda: build_model(replace(settings, options=options), reporter, fresh=fresh))
    for warning in model.warnings:
        reporter(f"warning: {warning}")
    session = Session(
        problem=model.problem,
        options=options,
        reporter=reporter,
        isolate=True,
        context=model,
        fresh=fresh,
    )
    return analyse(session, model, resolved_text(model.settings))


def _sample(problem: Problem, options: Options, pool: Any, fresh: bool) -> Result:
    from cosmobambi.execution.session import Session
    from cosmobambi.pipeline import analyse

    return analyse(Session(problem=problem, options=options, reporter=_to_log, pool=pool, fresh=fresh))[0]


@contextmanager
def _in_step(pool: Any = None, is_saved: bool = True) -> Iterator[World]:
    """Among several ranks, a signal waits until all can stop together, and an error is told once.

    A rank that left on its own would crash the others, or leave them waiting for ever.
    """
    is_shared = pool is None and is_one_of_several()
    try:
        with one_run_at_a_time(), signals.deferred_signals() if is_shared else nullcontext():
            yield world_beside(pool)
    except CosmobambiError as error:
        if isinstance(error, StoppedError) and not is_saved:
            error.args = ("stopped by a signal. Give file_root= to keep the calls of a run that is stopped.",)
        if is_shared and not is_root():
            sys.excepthook = partial(_tell_unless, error, sys.excepthook)
        raise


def _tell_unless(told: BaseException, hook: Callable[..., Any], *uncaught: Any) -> None:
    if uncaught[1] is not told:
        hook(*uncaught)


def _checked_options(given: Mapping[str, Any], pool: Any) -> Options:
    options = _options(given)
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise InputError(f"pool must have a map method, which {type(pool).__name__} lacks")
    if pool is not None and options.call_timeout is not None:
        raise InputError("call_timeout cannot end a call in a pool's process: use mpirun in place of pool=")
    if pool is None and (options.workers or 1) > 1:
        _to_log("sample makes its calls in this process, whatever `workers` is: give pool=, or use mpirun")
    return options


def _options(given: Mapping[str, Any]) -> Options:
    """The keywords in any letter case, as in an ini."""
    from cosmobambi.settings import did_you_mean

    known = {option.name.lower(): option.name for option in fields(Options)}
    for key in given:
        if key.lower() not in known:
            keywords = [*known.values(), "names", "theory", "allowed", "fast", "derived", "pool", "fresh"]
            raise InputError(f"sample has no keyword {key!r}{did_you_mean(key, keywords)}")
    return Options(**{known[key.lower()]: value for key, value in given.items()})


def progress_text(progress: Progress) -> str:
    """The state of a run on one line."""
    from cosmobambi.core.labels import one_line

    calls = f"{progress.n_slow:,} slow calls ({progress.n_true:,} true)"
    parts = [f"round {progress.round}", one_line(progress.stage), calls]
    return " | ".join(parts if progress.error is None else [*parts, f"lnL error {progress.error:.3g}"])


def _to_log(message: Progress | str) -> None:
    """Notices are logged as warnings, which Python shows by default, and progress and remarks as INFO."""
    if not is_root():
        return
    if isinstance(message, str):
        _log.log(logging.INFO if isinstance(message, Remark) else logging.WARNING, "%s", message)
    elif _log.isEnabledFor(logging.INFO):
        _log.info("%s", progress_text(message))


def _logged(result: Result) -> Result:
    for doubt in result.doubts:
        _to_log(f"NOT VERIFIED: {doubt}")
    for warning in result.warnings:
        _to_log(warning)
    return result
