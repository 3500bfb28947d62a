"""The theory calls of other runs: those of `start_from`, and those that the cells of a grid share."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosmobambi.core.arrays import Array
from cosmobambi.core.forward import Outputs, TheoryCall
from cosmobambi.core.problem import Problem
from cosmobambi.core.progress import Notify
from cosmobambi.emulation.likelihood import forward_of
from cosmobambi.errors import InputError
from cosmobambi.execution.evaluator import Evaluator
from cosmobambi.execution.session import silence
from cosmobambi.execution.worker import Worker
from cosmobambi.storage.run_folder import RunFolder, folder_of, stored_record
from cosmobambi.storage.theory_store import read_theory_calls

AUDIT_FILE = "theory-audit"
"""The arrays in which a run keeps its audit's points, and a sample of their distribution."""
_SAME_OUTPUT = 1e-5
"""Outputs that differ by less than this share of their size are the same, up to a code's own rounding."""


@dataclass(frozen=True)
class SharedRuns:
    """The roots of runs whose theory calls this one may use."""

    same_model: tuple[Path, ...] = ()
    """Runs with this run's theory and priors, whose audits can serve it too."""
    related: tuple[Path, ...] = ()
    """Runs of other models, whose calls are trained on as far as they fit."""


@dataclass(frozen=True)
class SharedAudit:
    """The audit of another run, which this one has not trained on."""

    calls: tuple[TheoryCall, ...]
    points: Array
    """The calls' values of the theory's parameters, of shape (calls, parameters)."""
    proposal: Array
    """A large sample, in the same columns, of the distribution from which they were drawn."""


@dataclass(frozen=True)
class Inheritance:
    training: list[TheoryCall] = field(default_factory=list)
    audits: list[SharedAudit] = field(default_factory=list)


def inheritance(problem: Problem, start_from: Path | None, shared: SharedRuns, notify: Notify) -> Inheritance:
    """The calls of these runs. It refuses a `start_from` whose calls are not this theory's."""
    found = Inheritance()
    if start_from is not None:
        check_start_from(problem, start_from)
        found.training.extend(read_theory_calls(folder_of(start_from), notify))
    for root in (*shared.same_model, *shared.related):
        inputs = set(_own_inputs(problem))
        calls = [call for call in read_theory_calls(folder_of(root), notify) if set(call.inputs) == inputs]
        audit = _shared_audit(problem, root, calls, notify) if root in shared.same_model else None
        held_out = {id(call) for call in audit.calls} if audit else set()
        found.training.extend(call for call in calls if id(call) not in held_out)
        found.audits.extend([audit] if audit else [])
    return found


def check_start_from(problem: Problem, root: Path) -> None:
    """Refuses a run whose calls are not this theory's. Its first call speaks for all."""
    if not os.path.isdir(folder_of(root)):  # noqa: PTH112 (pathlib raises on a name that is too long)
        raise InputError(f"start_from = {root}: there is no run in {folder_of(root)}")
    if (first := next(read_theory_calls(folder_of(root), silence), None)) is None:
        raise InputError(
            f"start_from = {root} holds no theory calls, because that run was not emulated. "
            "Give emulate = F to build on its values of lnL."
        )
    if differences := _differences(first, problem):
        raise InputError(f"start_from = {root} had other physics: {'; '.join(differences)}")


def _own_inputs(problem: Problem) -> dict[str, float]:
    middle = problem.quantiles(np.full((1, problem.n_dim), 0.5))
    return {name: float(column[0]) for name, column in forward_of(problem).inputs(middle).items()}


def _differences(call: TheoryCall, problem: Problem) -> list[str]:
    """A value that either run samples is no difference: one model is then nested in the other."""
    theirs, ours = call.identity, forward_of(problem).identity
    before, now = dict(theirs.physics), dict(ours.physics)
    for settings, inputs, identity in (before, call.inputs, theirs), (now, _own_inputs(problem), ours):
        for name, value in inputs.items():
            is_free = name in identity.sampled or (
                name in call.inputs and name in (*theirs.sampled, *ours.sampled)
            )
            settings[name] = "a parameter" if is_free else f"{value:.12g}"
    return [
        f"{key} (was {before.get(key, 'unset')}, now {now.get(key, 'unset')})"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    ]


def _shared_audit(
    problem: Problem, root: Path, calls: Sequence[TheoryCall], notify: Notify
) -> SharedAudit | None:
    forward, record = forward_of(problem), stored_record(folder_of(root), notify) if calls else None
    arrays = record and RunFolder(folder_of(root), record, notify).load_arrays(AUDIT_FILE)
    if not record or not arrays or calls[0].identity != forward.identity:
        return None
    columns = [record.names.index(name) for name in forward.parameters]
    by_point = {call.x.tobytes(): call for call in calls}
    kept = tuple(by_point[x.tobytes()] for x in arrays["points"] if x.tobytes() in by_point)
    points = np.array([call.x[columns] for call in kept])
    return SharedAudit(kept, points, arrays["proposal"][:, columns]) if kept else None


def check_same_theory(evaluator: Evaluator, root: Path, calls: Sequence[TheoryCall]) -> None:
    """Repeat two inherited calls, since a user's theory can be edited unseen. They are not counted."""
    problem, forward = evaluator.problem, forward_of(evaluator.problem)
    record = stored_record(folder_of(root), evaluator.notify)
    if record is None or not problem.has_users_code or calls[0].identity != forward.identity:
        return
    chosen = [calls[i] for i in sorted({0, len(calls) // 2})]
    x = np.tile(evaluator.allowed.points[0], (len(chosen), 1))
    for name in set(record.names) & set(forward.parameters):
        x[:, problem.names.index(name)] = [call.x[record.names.index(name)] for call in chosen]
    inputs = forward.inputs(x)
    if not all(np.allclose(inputs[name], [call.inputs[name] for call in chosen]) for name in inputs):
        return
    for call, outputs in zip(chosen, evaluator.map(_outputs, list(x)), strict=True):
        before, now = forward.blocks(call.outputs), forward.blocks(outputs) if outputs else {}
        shared = [name for name in now if np.shape(before.get(name, ())) == now[name].shape]
        if not shared or not all(_is_same(before[name], now[name]) for name in shared):
            raise InputError(
                f"start_from = {root} had another theory: at one of its stored points, the code now gives "
                "other outputs. Leave start_from out."
            )


def _is_same(before: Array, now: Array) -> bool:
    return bool(np.linalg.norm(now - before) <= _SAME_OUTPUT * np.linalg.norm(before))


def _outputs(worker: Worker, x: Array) -> Outputs | None:
    return worker.answer(x, rough=False).outputs
