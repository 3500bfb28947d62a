import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosmobambi.errors import InputError
from cosmobambi.settings import cosmomc, sampler
from tests.settings.inis import BASE, assert_reads_back, meaning, read, refusal

CLEAN = """\
# Curved, for Zoë
DEFAULT(ini/common.ini)
method = multinest
file_root = chains/zoë
likelihoods = wmap7 hst
param[omk] = -0.1 0.1
prior[ns] = 0.96 0.01
camb[DoLensing] = T
"""
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
EDITS = [
    ("\n", "\r\n"),
    ("\n", "\r"),
    ("\n", "\r\r\n"),
    ("\n", " \t\n\n   "),
    ("\n", "  # it's a note, with = and \" in it\n"),
    (" ", "\t"),
    (" ", "\u00a0"),
    (" = ", "="),
    ("param", "\u200bparam"),
    ("[omk]", " [ OmegaK ]"),
    ("DEFAULT(ini/common.ini)", 'default ( "ini\\common.ini" )#note'),
    ("method = multinest", "Method = MultiNest#note"),
    ("multinest", "“multinest”"),
    ("chains/zoë", "'chains/zoë'"),
    ("wmap7 hst", "WMAP7,HST,"),
    ("wmap7 hst", '"wmap7 hst"'),
    ("-0.1", "−0.1"),
    ("-0.1", "–.1"),
    ("-0.1 0.1", "-1d-1, +1.0E-01#note"),
    ("-0.1 0.1", "-0.1,0.1"),
    ("-0.1 0.1", '"-0.1 0.1"'),
    ("= T", "= true"),
    ("= T", "= YES"),
    ("= T", "= .true."),
    ("# Curved", "; Curved"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("inis")


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_encoding_reads_as_the_clean_file(folder, encoding):
    assert meaning(read(folder, CLEAN.encode(encoding))) == meaning(read(folder, CLEAN))


@pytest.mark.parametrize(("old", "new"), EDITS)
def test_any_habit_reads_as_the_clean_file(folder, old, new):
    assert old in CLEAN
    assert meaning(read(folder, CLEAN.replace(old, new))) == meaning(read(folder, CLEAN))


def test_a_pasted_override_reads_as_a_typed_one(folder):
    pasted = read(folder, CLEAN, "param[w]\u00a0=\u200b−2\u00a0−1\r")
    assert meaning(pasted) == meaning(read(folder, CLEAN, "param[w]=-2 -1"))


@pytest.mark.parametrize(
    "value",
    ["0,5", "0,018 0,032", "-5,5", "0,5,0,9", "1,5e-2", ",5 ,9", "1,000.5", "1.000,5", "0.1 0,5", "(0,5)"],
)
def test_a_decimal_comma_is_never_two_numbers(folder, value):
    assert "decimal comma" in refusal(folder, f"{BASE}param[x] = {value}")


KEYS = [*sampler.OPTIONS, *cosmomc.KEYS, "likelihoods", "wmap_archive", "cmb_dataset1", "cmb_dataset_SZ1"]
KEYS += [f"{key}[{name}]" for key in ("param", "prior", "limits", "camb") for name in ("x", "r", "nt")] * 4
KEYS += ["sz_scale[hst]", "sz_template[hst]"]
TOKENS = [
    "T",
    "F",
    "0",
    "1",
    "2",
    "WMAP",
    "hst",
    "inf",
    "-inf",
    "loguniform",
    "run.ini",
    "a.py:f",
    "~",
    '""',
    '"3"',
]
tokens = st.sampled_from(TOKENS) | st.floats().map(repr) | st.text(""" ,#"'\\/=.-e1()~u{}\0é""", max_size=6)
values = st.lists(tokens, max_size=5).map(" ".join)
assignments = st.builds("{} = {}".format, st.sampled_from(KEYS), values)
lines = assignments | values.map("DEFAULT({})".format)


@settings(max_examples=400)
@given(st.lists(lines, min_size=1, max_size=2), st.lists(assignments, max_size=1))
def test_any_lines_are_refused_or_read_back_the_same(folder, lines, overrides):
    try:
        result = read(folder, BASE + "\n".join(lines), *overrides)
    except InputError:
        return
    assert_reads_back(result, folder)


@given(st.binary(max_size=8), st.integers(0, len(CLEAN)), st.integers(0, 8))
def test_any_damage_gives_settings_or_our_error(folder, noise, start, length):
    clean = CLEAN.encode()
    with contextlib.suppress(InputError):
        assert read(folder, clean[:start] + noise + clean[start + length :]).likelihoods


finite = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.filterwarnings("ignore:overflow")
@given(finite, finite.filter(lambda sd: sd > 0), st.lists(finite, min_size=3, max_size=3).map(sorted))
def test_any_gaussian_is_refused_or_read_back_the_same(folder, mean, sd, ends):
    low, start, high = ends
    try:
        result = read(folder, f"{BASE}param[x] = {start} {low} {high}\nprior[x] = {mean} {sd}")
    except InputError:
        return
    assert_reads_back(result, folder)


@given(st.text(st.characters(exclude_categories=["Cc", "Cf", "Cs", "Zl", "Zp"], exclude_characters='"\\/')))
def test_any_root_survives_the_resolved_text(folder, name):
    result = read(folder, BASE, f'file_root="x{name}"')
    assert str(result.options.file_root) == f"x{name}"
    assert_reads_back(result, folder)
