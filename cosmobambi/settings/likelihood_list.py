"""The value of `likelihoods`, and the keys that belong to one of its entries, such as `sz_scale[name]`.

Built-in names are checked where they are loaded.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cosmobambi.settings import syntax
from cosmobambi.settings.entries import Entry, input_path
from cosmobambi.settings.schema import LikelihoodSetting
from cosmobambi.settings.spelling import did_you_mean, shown

MAX_LIKELIHOODS = 100
DATA_SET_KEYS = {
    "sz_scale": "sz_scale",
    "sz_template": "sz_template",
    "bao_rd_fid": "rd_fid",
    "covariance": "covariance",
}
"""The keys that take a data set's name in brackets, each with the field of `LikelihoodSetting` it sets."""

_PATH = re.compile(r"[./\\]")
_PYTHON = re.compile(r"(.*\.py)(?::(.*))?", re.IGNORECASE)


def read_likelihoods(entry: Entry) -> list[LikelihoodSetting]:
    items = syntax.words(entry.value)
    if len(items) == 1 and not _PATH.search(items[0]):  # a list of names, quoted as a whole
        items = syntax.words(items[0])
    if not 0 < len(items) <= MAX_LIKELIHOODS:
        raise entry.error(f"needs between 1 and {MAX_LIKELIHOODS} data sets, not {len(items)}")
    return [_likelihood(item, entry) for item in items]


def _likelihood(item: str, entry: Entry) -> LikelihoodSetting:
    if python := _PYTHON.fullmatch(item):
        if not (python[2] or "").isidentifier():
            raise entry.error(f"write {shown(item)} as file.py:name, with the name of a function or class")
        path = existing_file(input_path(python[1], entry.folder), entry)
        return LikelihoodSetting(origin=entry.origin, name=path.stem, path=path, attribute=python[2])
    if _PATH.search(item):
        path = existing_file(input_path(item, entry.folder), entry)
        return LikelihoodSetting(origin=entry.origin, name=path.stem, path=path)
    if not re.fullmatch(r"[\w+-]{1,64}", item):
        raise entry.error(f"{shown(item)} is not a data set's name, a data file's path or file.py:name")
    return LikelihoodSetting(origin=entry.origin, name=item.lower())


def existing_file(path: Path, entry: Entry) -> Path:
    if not os.path.isfile(path):
        hint = (
            " (put a path with spaces in quotes)" if entry.key == "likelihoods" and " " in entry.value else ""
        )
        raise entry.error(f"no such file: {path}{hint}")
    return path


def with_distinct_names(listed: Sequence[LikelihoodSetting]) -> list[LikelihoodSetting]:
    """Functions that share a file's stem go under stem_function. Anything else listed twice is refused."""
    count = Counter(item.name for item in listed)
    named: dict[str, LikelihoodSetting] = {}
    for item in listed:
        name = f"{item.name}_{item.attribute}" if item.attribute and count[item.name] > 1 else item.name
        if name in named:
            raise item.origin.error(f"two likelihoods have the name {shown(item.name)}; list each once")
        named[name] = replace(item, name=name)
    return list(named.values())


def with_own_keys(
    listed: Sequence[LikelihoodSetting], entries: Sequence[Entry]
) -> tuple[LikelihoodSetting, ...]:
    """The entries of `likelihoods`, each with the values of the keys that name it."""
    by_key = {key_name(item): index for index, item in enumerate(listed) if item.attribute is None}
    chosen_at = min((entry.rank for entry in entries if entry.key == "likelihoods"), default=None)
    changed = list(listed)
    for entry in (entry for entry in entries if entry.key in DATA_SET_KEYS and entry.value):
        if entry.name in by_key:
            changed[by_key[entry.name]] = _with_key(changed[by_key[entry.name]], entry)
        elif chosen_at is None or entry.rank <= chosen_at:  # else an override has dropped its data set
            raise entry.error(f"no data set in likelihoods has this name{did_you_mean(entry.name, by_key)}")
    return tuple(changed)


def key_name(item: LikelihoodSetting) -> str:
    """A data set's name as it can stand in a key's brackets."""
    return re.sub(r"[^\w.+-]", "_", item.name.lower())[:64]


def _with_key(item: LikelihoodSetting, entry: Entry) -> LikelihoodSetting:
    if entry.key == "sz_scale":
        return replace(item, sz_scale=float(entry.read(syntax.number)))
    if entry.key == "covariance":
        return replace(item, covariance=existing_file(entry.path, entry))
    if entry.key == "bao_rd_fid":
        if entry.read(syntax.number) <= 0:
            raise entry.error("must be a positive length in Mpc, such as 147.78")
        return replace(item, rd_fid=float(entry.read(syntax.number)))
    return replace(item, sz_template=existing_file(entry.path, entry))
