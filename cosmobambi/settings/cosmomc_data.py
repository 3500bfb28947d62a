"""CosmoMC's keys that choose data (`use_CMB`, `cmb_dataset1`, ...) → the entries of `likelihoods`."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from cosmobambi.settings import syntax
from cosmobambi.settings.entries import Entry
from cosmobambi.settings.likelihood_list import MAX_LIKELIHOODS, existing_file
from cosmobambi.settings.schema import LikelihoodSetting

KEYS = ("use_cmb", "use_hst", "use_mpk", "use_sn", "cmb_numdatasets", "mpk_numdatasets", "sn_filename")

_NUMBERED = re.compile(r"(?:cmb_dataset(?:_sz|_sz_scale)?|mpk_dataset)[1-9][0-9]{0,2}")
_STOCK_SETS = {
    "cmb": {
        "acbar2007_v3_corr.newdat": "acbar",
        "CBIpol_2.0_final.newdat": "cbi",
        "B03_NA_21July05.newdat": "boomerang",
    },
    "mpk": {"sdss_lrgDR4.dataset": "sdss_lrg", "2df_2005.dataset": "2df"},
}
_STOCK_SZ = "WMAP_SZ_VBand.dat"
_STOCK_SUPERNOVAE = "supernovae.dataset"
_WITH_OWN_SZ = ("wmap7", "acbar")


def is_key(key: str) -> bool:
    return key in KEYS or bool(_NUMBERED.fullmatch(key))


def read_likelihoods(keys: Mapping[str, Entry], notices: list[str]) -> list[LikelihoodSetting]:
    listed = []
    if _is_on(keys, "use_cmb"):
        for number, entry in _numbered(keys, "cmb"):
            listed.append(_with_sz(_cmb_set(entry, notices), keys, number, notices))
    if _is_on(keys, "use_hst"):
        listed.append(_built_in("hst", keys["use_hst"], notices, "Riess et al. 2009"))
    if _is_on(keys, "use_mpk"):
        listed += [_data_file(entry, "mpk", notices) for _, entry in _numbered(keys, "mpk")]
    if _is_on(keys, "use_sn"):
        listed.append(_supernovae(keys, notices))
    return listed


def _is_on(keys: Mapping[str, Entry], key: str) -> bool:
    if key == "use_cmb" and key not in keys:  # the one that CosmoMC has on by default
        return any(other.startswith("cmb_") and is_key(other) for other in keys)
    return key in keys and keys[key].read(syntax.switch)


def _numbered(keys: Mapping[str, Entry], kind: str) -> Iterator[tuple[int, Entry]]:
    """The first `KIND_numdatasets` data sets: CosmoMC's ini lists more than it uses."""
    counter = keys.get(f"{kind}_numdatasets")
    if counter is None:
        asking = next(entry for key, entry in keys.items() if kind in key and is_key(key))
        raise asking.error(f"needs {kind}_numdatasets")
    count = counter.read(syntax.number)
    if count not in range(MAX_LIKELIHOODS + 1):
        raise counter.error(f"must be a whole number from 0 to {MAX_LIKELIHOODS}")
    for number in range(1, int(count) + 1):
        entry = keys.get(f"{kind}_dataset{number}")
        if entry is None or not entry.value:
            raise counter.error(f"is {count:g}, but {kind}_dataset{number} is not given")
        yield number, entry


def _built_in(name: str, entry: Entry, notices: list[str], what: str) -> LikelihoodSetting:
    notices.append(f"{entry.written} = {entry.value} is read as the built-in {name} ({what}).")
    return LikelihoodSetting(origin=entry.origin, name=name)


def _cmb_set(entry: Entry, notices: list[str]) -> LikelihoodSetting:
    if syntax.unquoted(entry.value).upper() != "WMAP":
        return _data_file(entry, "cmb", notices)
    what = "an approximation from WMAP7's published tables; `likelihoods = wmap7_official` is NASA's own"
    return _built_in("wmap7", entry, notices, what)


def _supernovae(keys: Mapping[str, Entry], notices: list[str]) -> LikelihoodSetting:
    chosen = keys.get("sn_filename")
    if chosen and chosen.value and chosen.path.name != _STOCK_SUPERNOVAE:
        raise chosen.error("cosmobambi reads no supernova file; list union2 or union3 in likelihoods")
    return _built_in("union2", keys["use_sn"], notices, "Union2 supernovae, without systematic errors")


def _stock_name(entry: Entry) -> str:
    """The name of a file that is missing from CosmoMC's own data folder; for any other file, nothing."""
    stock = re.fullmatch(
        r"(?:(?:\./)?data/|%DATASETDIR%)([^/]+)", syntax.unquoted(entry.value).replace("\\", "/")
    )
    return stock[1] if stock and not os.path.lexists(entry.path) else ""


def _data_file(entry: Entry, kind: str, notices: list[str]) -> LikelihoodSetting:
    if name := _STOCK_SETS[kind].get(_stock_name(entry)):
        return _built_in(name, entry, notices, "the file is not beside the ini")
    if _stock_name(entry):
        raise entry.error(f"no such file: {entry.path}; built in are only {', '.join(_STOCK_SETS[kind])}")
    return LikelihoodSetting(origin=entry.origin, name=entry.path.stem, path=existing_file(entry.path, entry))


def _with_sz(
    item: LikelihoodSetting, keys: Mapping[str, Entry], number: int, notices: list[str]
) -> LikelihoodSetting:
    template, scale = keys.get(f"cmb_dataset_sz{number}"), keys.get(f"cmb_dataset_sz_scale{number}")
    if template is None or not template.value:  # CosmoMC then adds no SZ term
        return replace(item, sz_scale=0.0) if item.path is None and item.name in _WITH_OWN_SZ else item
    item = replace(item, sz_scale=float(scale.read(syntax.number)) if scale and scale.value else 1.0)
    if _stock_name(template) != _STOCK_SZ:
        return replace(item, sz_template=existing_file(template.path, template))
    notices.append(f"{template.written} = {template.value} is read as the built-in copy of that template.")
    return item
