"""Which keys exist, and the one spelling under which each is known."""

from collections.abc import Sequence
from dataclasses import replace

from cosmobambi.settings import cosmomc, syntax
from cosmobambi.settings.entries import Entry, Problems
from cosmobambi.settings.likelihood_list import DATA_SET_KEYS
from cosmobambi.settings.sampler import OPTIONS
from cosmobambi.settings.spelling import canonical_name, did_you_mean

GRID_KEYS = ("model", "data", "combinations", "tensions")
_PLAIN = (
    "likelihoods",
    "wmap_archive",
    "combinations",
    "tensions",
    *(option.name for option in OPTIONS.values()),
)
_OF_PARAMETERS = ("param", "prior", "limits", "camb")
_OF_DATA_SETS = tuple(DATA_SET_KEYS)
_FOR_CAMB = {
    **{name.lower(): f"camb[{name}]" for name in ("lmax", "kmax", "nonlinear", "AccuracyBoost")},
    **{name.lower(): f"param[{name}]" for name in ("Alens", "YHe", "TCMB")},
}
_NUMBERED_EXAMPLES = ("cmb_dataset1", "cmb_dataset_SZ1", "cmb_dataset_SZ_scale1", "mpk_dataset1")


def respelled(entries: Sequence[Entry], problems: Problems) -> list[Entry]:
    """The known entries, under our own spellings. An unknown key is a problem even if it is overridden."""
    known = []
    for entry in entries:
        with problems.noted():
            _check_key(entry)
            known.append(entry)
        if problems.is_full():
            break
    own_names = _only_python(known)
    known = [replace(entry, name=_name(entry, own_names)) for entry in cosmomc.renamed(known)]
    with problems.noted():
        _check_removals(known)
    return known


def _check_key(entry: Entry) -> None:
    if entry.key in GRID_KEYS:
        raise entry.error(
            "this key makes the ini a grid. Give one of its models, with likelihoods=... for the data."
        )
    if not cosmomc.is_key(entry):
        (_check_named if entry.name else _check_plain)(entry)


def _check_plain(entry: Entry) -> None:
    if entry.key in ("likelihoods", "wmap_archive", *OPTIONS):
        return
    if entry.key in _OF_PARAMETERS + _OF_DATA_SETS:
        raise entry.error(f"needs a name in brackets, as in {entry.key}[name]")
    if entry.key in _FOR_CAMB:
        raise entry.error(f"unknown key; did you mean {_FOR_CAMB[entry.key]}?")
    parameter = canonical_name(entry.key.upper())
    if parameter != entry.key.upper() or parameter in ("H0", "S8"):
        raise entry.error(f"unknown key; did you mean param[{parameter}]?")
    raise entry.error(f"unknown key{did_you_mean(entry.key, (*_PLAIN, *cosmomc.KEYS, *_NUMBERED_EXAMPLES))}")


def _check_named(entry: Entry) -> None:
    if entry.key not in _OF_PARAMETERS + _OF_DATA_SETS:
        known = [f"{key}[]" for key in (*_OF_PARAMETERS, *_OF_DATA_SETS, "model", "data")]
        nearest = did_you_mean(f"{entry.key}[]", (*known, *_PLAIN))
        raise entry.error(f"unknown key{nearest.replace('[]', f'[{entry.name}]')}")
    if entry.key in _OF_PARAMETERS and not all(part.isidentifier() for part in entry.name.split(".")):
        raise entry.error("a name has letters, digits and _, and starts with a letter")


def _only_python(entries: Sequence[Entry]) -> bool:
    lists = [entry for entry in entries if entry.key == "likelihoods"]
    return bool(lists) and all(
        ".py:" in item for item in syntax.words(min(lists, key=lambda e: e.rank).value)
    )


def _name(entry: Entry, own_names: bool) -> str:
    if entry.key in _OF_DATA_SETS:
        return entry.name.lower()
    # Among a user's own functions, R and W are more likely a radius and a width than CAMB's r and w.
    return entry.name if own_names and len(entry.name) == 1 else canonical_name(entry.name)


def _check_removals(entries: Sequence[Entry]) -> None:
    """An empty value removes an inherited setting, so one that has nothing to remove is refused."""
    given = {(entry.key, entry.name) for entry in entries if entry.value}
    given |= {("param", name) for key, name in given if key == "prior"}
    for entry in entries:
        if entry.name and (entry.key, entry.name) not in given and not cosmomc.is_key(entry):
            nearest = did_you_mean(entry.name, sorted(name for key, name in given if key == entry.key))
            raise entry.error(f"has no value, and there is no earlier one to remove{nearest}")
