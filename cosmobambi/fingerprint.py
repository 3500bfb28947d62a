"""A hash of a Python function's code and of the values that it can reach: most edits change it."""

import functools
import hashlib
import itertools
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath
from typing import Any

import numpy as np

_DEPTH = 6
_MOST_VALUES = 200_000

_origins: dict[str, str] = {}
"""From the hash that a function had after a run in this process, to its fingerprint before."""


def fingerprint(function: Any) -> str:
    digest = _hash(function)
    return _origins.get(digest, digest)


@contextmanager
def unedited_by_running(function: Any, before: str) -> Iterator[None]:
    """What a function does to its own counters and caches during a run is no edit."""
    try:
        yield
    finally:
        _origins[_hash(function)] = before


def _hash(function: Any) -> str:
    """Breadth first, so that a huge table cannot crowd out the values nearer to the function."""
    digest, level, room = hashlib.sha256(), [function], _MOST_VALUES
    seen: dict[int, Any] = {}
    for _ in range(_DEPTH + 1):
        deeper: list[Any] = []
        for thing in level:
            digest.update((value := _value(thing)) + b"|")
            if not value and id(thing) not in seen:
                seen[id(thing)] = thing
                deeper += itertools.islice(_parts(thing), max(room - len(deeper), 0))
        level, room = deeper, room - len(deeper)
    return digest.hexdigest()


def _value(thing: Any) -> bytes:
    """No bytes for a thing that is known by its parts."""
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return hashlib.sha256(thing.tobytes()).digest()
    if isinstance(thing, int):
        return hex(thing).encode()
    if isinstance(thing, float | complex | str | bytes | np.generic | np.ufunc | PurePath | None):
        return repr(thing).encode()
    if isinstance(thing, types.BuiltinFunctionType | types.ModuleType):
        return str(getattr(thing, "__name__", "")).encode()
    if isinstance(thing, types.CodeType):
        return thing.co_code + repr(thing.co_names).encode() + b"|".join(map(_constant, thing.co_consts))
    return b""


def _constant(thing: Any) -> bytes:
    if isinstance(thing, frozenset):
        return b",".join(sorted(map(_constant, thing)))
    return b",".join(map(_constant, thing)) if isinstance(thing, tuple) else _value(thing)


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    if isinstance(thing, types.CellType):
        with suppress(ValueError):  # an empty cell
            return [thing.cell_contents]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, tuple | list):
        return thing
    if isinstance(thing, dict):
        return itertools.chain.from_iterable(list(thing.items()))
    if isinstance(thing, type):
        return []
    return _object_parts(thing)


def _function_parts(function: types.FunctionType) -> list[Any]:
    """An installed library's globals are left out: they hold its caches, and none of the user's values."""
    code = function.__code__
    names = [] if _is_installed(code) else _names(code)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    return [code, function.__defaults__, function.__kwdefaults__, *(function.__closure__ or ()), *used]


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _object_parts(thing: Any) -> list[Any]:
    """Its attributes, and the methods of a class that the user wrote."""
    members = (each for kind in type(thing).__mro__ for each in vars(kind).values())
    methods = [
        each for each in members if isinstance(each, types.FunctionType) and not _is_installed(each.__code__)
    ]
    return [*methods, *getattr(thing, "__dict__", {}).values()]


def _is_installed(code: types.CodeType) -> bool:
    return "/lib/python3" in code.co_filename or code.co_filename.startswith("<frozen")
