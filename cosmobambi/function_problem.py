"""The arguments of `cosmobambi.sample` as a Problem."""

import functools
import hashlib
import types
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cosmobambi.engine.arrays import Array, Mask
from cosmobambi.engine.priors import as_prior
from cosmobambi.engine.problem import LogLikelihood, Parameter, Problem
from cosmobambi.errors import InputError

MOST_PARAMETERS = 100


def function_problem(
    log_likelihood: LogLikelihood,
    priors: Mapping[str, Any],
    allowed: Callable[[Array], Any] | None,
    fast: Iterable[str],
    derived: Iterable[str],
) -> Problem:
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function, not {log_likelihood!r:.100}")
    if not isinstance(priors, Mapping) or not 0 < len(priors) <= MOST_PARAMETERS:
        raise InputError(f"priors must be a dictionary from 1 to {MOST_PARAMETERS} names to their priors")
    fast, derived = _names(fast), _names(derived)
    _check_names([*priors, *derived])
    if unknown := [name for name in fast if name not in priors]:
        raise InputError(f"fast names {unknown[0]!r}, which is not among the priors: {', '.join(priors)}")
    # Fast has a meaning only beside something slow.
    fast = () if set(fast) == set(priors) else fast
    cut = None if allowed is None else functools.partial(_checked_cut, allowed)
    problem = Problem(
        tuple(_parameter(name, given, name in fast) for name, given in priors.items()),
        log_likelihood,
        derived=derived,
        allowed=cut,
        fingerprint=hashlib.sha256(_content(log_likelihood, depth=3)).hexdigest(),
    )
    return problem if cut is None else _with_cut_identity(problem)


def _names(given: Iterable[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(() if given is None else given)


def _check_names(names: list[Any]) -> None:
    for name in names:
        if not isinstance(name, str) or name.split() != [name] or set(name) & set("*?#!"):
            raise InputError(f"a parameter's name is text with no spaces and none of * ? # !, not {name!r}")
        if names.count(name) > 1:
            raise InputError(f"the name {name!r} is given twice")


def _parameter(name: str, given: Any, fast: bool) -> Parameter:
    try:
        return Parameter(name, as_prior(given), fast)
    except InputError as error:
        raise InputError(f"the prior of {name}: {error}") from None


def _checked_cut(allowed: Callable[[Array], Any], x: Array) -> Mask:
    mask = np.asarray(allowed(x.copy()))
    if mask.shape != (len(x),) or mask.dtype != bool:
        raise InputError(
            f"allowed must give one boolean for each row: for {len(x)} rows it gave {mask.dtype} "
            f"of shape {mask.shape}"
        )
    return mask


def _with_cut_identity(problem: Problem) -> Problem:
    """A function has no settings to compare, so its verdicts on fixed points stand for it."""
    probes = problem.quantiles(np.random.Generator(np.random.PCG64(0)).random((4096, problem.n_dim)))
    digest = hashlib.sha256(problem.permits(probes).tobytes()).hexdigest()[:12]
    return replace(problem, cut_identity={"allowed": digest})


def _content(thing: Any, depth: int) -> bytes:
    """A function's code and the numbers that it can reach: most edits to a likelihood change this.

    Integers, lists and dictionaries outside the code are left out, being what call counters are made of.
    """
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return hashlib.sha256(thing.tobytes()).digest()
    if isinstance(thing, float | np.floating):
        return repr(thing).encode()
    if isinstance(thing, types.CodeType):
        return thing.co_code + b"".join(
            repr(each).encode() if isinstance(each, int) else _content(each, depth)
            for each in thing.co_consts
        )
    return b"|".join(_content(part, depth - 1) for part in _parts(thing)) if depth else b""


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        used = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        return [thing.__code__, *(thing.__defaults__ or ()), *(thing.__closure__ or ()), *used]
    if isinstance(thing, types.CellType):
        with suppress(ValueError):  # an empty cell
            return [thing.cell_contents]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, tuple):
        return list(thing[:1000])
    if isinstance(thing, types.ModuleType | type):
        return []
    return [vars(type(thing)).get("__call__"), *getattr(thing, "__dict__", {}).values()]
