"""CosmoMC's keys (2011) on sampling and physics: translated, listed as unused, or refused."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from cosmobambi.settings import cosmomc_data, syntax
from cosmobambi.settings.entries import Entry
from cosmobambi.settings.schema import CambSetting, ParameterSetting

_UNUSED = (
    "samples", "feedback", "sampling_method", "directional_grid_steps", "use_fast_slow", "oversample_fast",
    "estimate_propose_matrix", "delta_loglike", "indep_sample", "burn_in", "num_threads", "checkpoint",
    "continue_from", "stop_on_error", "get_sigma8", "data_dir", "highl_unlensed_cl_template",
    "high_accuracy_default",
)  # fmt: skip
_UNUSED_FAMILY = re.compile(r"(?:propose|mpi|redo)_\w+")

# Key → the one value that we can honour, and what to do about any other.
_ONLY: dict[str, tuple[bool | int, str]] = {
    "action": (0, "for new priors on an earlier run, use start_from"),
    "temperature": (1, "the posterior is always sampled at temperature 1"),
    "nonlinear_pk": (False, "the galaxy likelihoods use the linear P(k)"),
    "use_bao": (False, "list desi_dr2, or a BAO table of your own, in likelihoods"),
    "use_clusters": (False, "add it to likelihoods as a Python function"),
    "use_lya": (False, "add it to likelihoods as a Python class"),
    "use_bbn": (False, "use prior[ombh2] = mean sd"),
    "use_min_zre": (0, "sample param[zrei] = min max in place of tau"),
    "use_age_tophat_prior": (True, "use limits[age] = min max"),
}
_TRANSLATED = (
    "pivot_k",
    "cmb_lensing",
    "bbn_consistency",
    "accuracy_level",
    "compute_tensors",
    "inflation_consistency",
)
_PIVOT = 0.05
_FIXED_HELIUM = 0.24

KEYS = (*_UNUSED, *_ONLY, *_TRANSLATED, *cosmomc_data.KEYS, "rand_seed")


def is_key(key: str) -> bool:
    return key in KEYS or bool(_UNUSED_FAMILY.fullmatch(key)) or cosmomc_data.is_key(key)


def with_our_seed(entries: Sequence[Entry]) -> list[Entry]:
    """`rand_seed` is `seed`. Left blank, it asks CosmoMC for any seed, and ours will do."""
    kept = (entry for entry in entries if entry.key != "rand_seed" or entry.value)
    return [replace(entry, key="seed") if entry.key == "rand_seed" else entry for entry in kept]


def check_keys(keys: Mapping[str, Entry], notices: list[str]) -> None:
    """Refuses physics that we lack, and says which keys have no effect."""
    for key, (only, advice) in _ONLY.items():
        if _given(keys, key, syntax.switch if isinstance(only, bool) else syntax.number, only) != only:
            raise keys[key].error(f"cosmobambi has no such option; {advice}")
    unused = [entry.written for key, entry in keys.items() if key in _UNUSED or _UNUSED_FAMILY.fullmatch(key)]
    if unused:
        notices.append(f"These keys tune CosmoMC itself and are not used: {', '.join(unused)}.")


def _given(keys: Mapping[str, Entry], key: str, parse: Callable[[str], float], default: float) -> float:
    return keys[key].read(parse) if key in keys and keys[key].value else default


def camb_settings(keys: Mapping[str, Entry], tensors: bool) -> list[tuple[Entry, str, CambSetting]]:
    """The `camb[...]` settings that CosmoMC's keys stand for, each with its key."""
    pivot = _given(keys, "pivot_k", syntax.number, _PIVOT)
    accuracy = _given(keys, "accuracy_level", syntax.number, 1)
    for key, value in ("pivot_k", pivot), ("accuracy_level", accuracy):
        if value <= 0:
            raise keys[key].error("must be positive")
    meant: dict[str, dict[str, bool | float]] = {}
    if pivot != _PIVOT:
        meant["pivot_k"] = dict.fromkeys(["pivot_scalar", "pivot_tensor"][: 1 + tensors], float(pivot))
    if accuracy != 1:
        meant["accuracy_level"] = dict.fromkeys(
            ["AccuracyBoost", "lAccuracyBoost", "lSampleBoost"], float(accuracy)
        )
    if not _given(keys, "cmb_lensing", syntax.switch, True):
        meant["cmb_lensing"] = {"DoLensing": False}
    if not _given(keys, "bbn_consistency", syntax.switch, True):
        meant["bbn_consistency"] = {"YHe": _FIXED_HELIUM}
    return [
        (keys[key], name, CambSetting(keys[key].origin, value))
        for key, values in meant.items()
        for name, value in values.items()
    ]


def note_dark_matter(
    entries: Sequence[Entry], parameters: Mapping[str, ParameterSetting], notices: list[str]
) -> None:
    """CosmoMC's omegadmh2 holds the massive neutrinos too, so only without them is it omch2."""
    for entry in entries:
        if (
            entry.key == "param"
            and "dmh2" in entry.written.lower()
            and entry.name == "omch2"
            and not _is_zero(parameters.get("mnu"))
        ):
            notices.append(f"{entry.written} is read as omch2: cold dark matter, without the neutrinos.")


def has_tensors(parameters: Mapping[str, ParameterSetting]) -> bool:
    return not _is_zero(parameters.get("r"))


def _is_zero(parameter: ParameterSetting | None) -> bool:
    return parameter is None or (parameter.prior is None and parameter.value == 0)


def idle_parameters(
    keys: Mapping[str, Entry], parameters: Mapping[str, ParameterSetting], notices: list[str]
) -> set[str]:
    """The parameters that CosmoMC makes everyone list, where they change nothing."""
    if not _is_zero(parameters.get("fnu")):
        raise parameters["fnu"].origin.error("fnu can only be 0; give the neutrino mass in eV as param[mnu]")
    tensors = has_tensors(parameters)
    if not _given(keys, "compute_tensors", syntax.switch, True) and tensors:
        raise keys["compute_tensors"].error(f"is off, but r is not 0 at {parameters['r'].origin}")
    consistency = _given(keys, "inflation_consistency", syntax.switch, False)
    if consistency and not _is_zero(parameters.get("nt")):
        raise keys["inflation_consistency"].error(f"sets nt, which is also set at {parameters['nt'].origin}")
    if consistency and tensors:
        notices.append(
            "inflation_consistency: nt follows CAMB's relation, which adds second-order terms to −r/8."
        )
    return {"fnu", "nt"} if _is_zero(parameters.get("nt")) and (consistency or not tensors) else {"fnu"}
