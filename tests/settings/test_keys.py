import math
from dataclasses import fields
from pathlib import Path

import pytest

from cosmobambi.core.options import Options
from cosmobambi.core.priors import Gaussian, LogUniform, Uniform
from cosmobambi.settings import did_you_mean
from tests.settings.inis import BASE, assert_reads_back, read, refusal, write

INF = math.inf


@pytest.mark.parametrize(
    ("lines", "prior", "value"),
    [
        ("param[x] = 3", None, 3),
        ("param[x] = -1 3", Uniform(-1.0, 3.0), 1),
        ("param[x] = 2 -1 3", Uniform(-1.0, 3.0), 2),
        ("param[x] = 2 -1 3 0.1 0.1", Uniform(-1.0, 3.0), 2),
        ("param[x] = 2 -1 3 0 0.1", Uniform(-1.0, 3.0), 2),
        ("param[x] = 2 -1 3 0 0", None, 2),
        ("param[x] = -1 -1 -1 0 0", None, -1),
        ("prior[x] = 5 2", Gaussian(5, 2), 5),
        ("prior[x] = 5 2\nparam[x] = 0 4", Gaussian(5, 2, 0, 4), 4),
        ("prior[x] = -5 2\nparam[x] = 0 inf", Gaussian(-5, 2, 0, INF), 0),
        ("prior[x] = 5 2\nparam[x] = 1 -inf inf", Gaussian(5, 2), 1),
        ("param[x] = 1 9\nprior[x] = Log-Uniform", LogUniform(1.0, 9.0), 5),
        ("param[x] = 1 9\nprior[x] = uniform", Uniform(1.0, 9.0), 5),
    ],
)
def test_forms_of_a_parameter(tmp_path, lines, prior, value):
    settings = read(tmp_path, BASE + lines)
    assert (repr(settings.parameters["x"].prior), settings.parameters["x"].value) == (repr(prior), value)
    assert_reads_back(settings, tmp_path)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nlvie = 500", "did you mean nlive?"),
        ("likelihood = hst", "did you mean likelihoods?"),
        ("parm[ns] = 1", "did you mean param[ns]?"),
        ("limit[H0] = 1 2", "did you mean limits[H0]?"),
        ("lmax = 3000", "did you mean camb[lmax]?"),
        ("Alens = 1.1", "did you mean param[Alens]?"),
        ("ombh2 = 0.02", "did you mean param[ombh2]?"),
        ("H0 = 70", "did you mean param[H0]?"),
        ("param = 1", "name in brackets"),
        ("param[2x] = 1", "starts with a letter"),
        ("param[x = 1", "expected key = value"),
        ("seed 3", "expected key = value"),
        ("method = multinets", "did you mean multinest?"),
        ("method = active paper", "one word"),
        ("seed =", "needs a value"),
        ("seed = 1.5", "whole number"),
        ("seed = 1 2", "one finite number"),
        ("seed = 1_000", "not a number"),
        ("nlive = 3", "between 10 and"),
        ("nlive = 1,000", "decimal comma"),
        ("file_root = chains/", "not the folder"),
        ("param[x] = 2 1", "min must be less than max"),
        ("param[x] = 1 1", "min must be less than max"),
        ("param[x] = 0 1 2 3", "needs a value, or min max"),
        ("param[x] = 0 1 2", "start value 0 is outside"),
        ("param[x] = 0 inf", "finite limits"),
        ("param[x] = inf", "must be finite"),
        ("param[x] = nan 1", "not a number"),
        ("param[x] = 0 1e999", "too large"),
        ("param[x] = 0 10²", "not a number"),
        ("param[x] = 0.1-0.2", "not a number"),
        ("param[x] =", "no earlier one to remove"),
        ("prior[x] = 1 0", "positive width"),
        ("prior[x] = 1", "mean and sd"),
        ("prior[x] = loguniform", "needs a finite range"),
        ("prior[x] = loguniform\nparam[x] = 0 1", "positive minimum"),
        ("prior[x] = 1 1\nparam[x] = 1", "nothing to sample"),
        ("prior[x] = 0 1e-300\nparam[x] = 1 2", "too far"),
        ("limits[H0] = 50", "needs min max"),
        ("limits[H0] = 90 50", "min must be less than max"),
        ("camb[nnu] = 3,0", "decimal comma"),
        ("camb[nnu] = nan", "not a number"),
        ("wmap_archive = nowhere", "no such folder"),
        ("sz_scale[hts] = 1", "did you mean hst?"),
    ],
)
def test_a_bad_line_is_refused_with_its_place_and_cause(tmp_path, line, cause):
    message = refusal(tmp_path, BASE + line)
    assert "run.ini, line 2" in message
    assert cause in message


@pytest.mark.parametrize(
    "lines",
    [
        "seed = 1\nSEED = 1",
        "seed = 1\nrand_seed = 2",
        "param[omk] = 0\nparam[omegak] = 0",
        "camb[YHe] = 0.2\ncamb[yhe] = 0.3",
        "param[theta] = 1 2\nparam[H0] = 40 100",
        "param[theta] = 1 2\nprior[h0] = 70 1",
    ],
)
def test_a_clash_names_both_lines(tmp_path, lines):
    message = refusal(tmp_path, BASE + lines)
    assert "line 2" in message
    assert "line 3" in message


def test_known_names_take_our_spelling_and_others_keep_theirs(tmp_path):
    names = ["omegabh2", "OMEGADMH2", "omegak", "loga", "h0", "W", "Slope", "slope"]
    settings = read(
        tmp_path, BASE + "".join(f"PARAM[{name}] = 1\n" for name in names) + "limits[SIGMA8] = 0 inf"
    )
    assert list(settings.parameters) == ["ombh2", "omch2", "omk", "logA", "H0", "w", "Slope", "slope"]
    assert (settings.limits["sigma8"].low, settings.limits["sigma8"].high) == (0, INF)


def test_a_users_own_function_may_have_both_r_and_R(tmp_path):
    write(tmp_path, "", "ring.py")
    assert list(read(tmp_path, "likelihoods = ring.py:f\nparam[r] = 0 1\nparam[R] = 0 2").parameters) == [
        "r",
        "R",
    ]


def test_camb_values_are_typed_by_their_looks(tmp_path):
    values = {"a": "3", "b": "3.0", "c": "T", "d": ".false.", "e": "ppf", "Accuracy.f": "1d-2"}
    settings = read(tmp_path, BASE + "".join(f"camb[{name}] = {value}\n" for name, value in values.items()))
    assert [repr(item.value) for item in settings.camb.values()] == [
        "3",
        "3.0",
        "True",
        "False",
        "'ppf'",
        "0.01",
    ]
    assert_reads_back(settings, tmp_path)


@pytest.mark.parametrize("option", fields(Options), ids=lambda option: option.name)
def test_every_option_is_a_key_in_any_letter_case(tmp_path, option):
    rule = option.metadata
    others = {Path: Path("a b/c"), bool: not option.default, str: (rule["choices"] or [""])[-1]}
    value = others.get(rule["kind"], rule["most"] if rule["most"] < INF else rule["least"] + 12345)
    settings = read(tmp_path, f"{BASE}{option.name.upper()} = {value}")
    assert getattr(settings.options, option.name) == value
    assert_reads_back(settings, tmp_path)


def test_the_root_is_named_after_the_ini_by_default(tmp_path):
    assert read(tmp_path, BASE).options.file_root == Path("chains/run")


def test_kinds_of_likelihood(tmp_path):
    for name in "my data/a.newdat", "own.py", "o'neil/two.py", "sz.dat":
        write(tmp_path, "", name)
    text = """likelihoods = HST, "my data/a.newdat" own.py:f o'neil\\two.py:f o'neil/two.py:G"""
    settings = read(tmp_path, text + "\nsz_template[A] = sz.dat")
    assert [(item.name, item.path, item.attribute, item.sz_scale) for item in settings.likelihoods] == [
        ("hst", None, None, None),
        ("a", tmp_path / "my data/a.newdat", None, None),
        ("own", tmp_path / "own.py", "f", None),
        ("two_f", tmp_path / "o'neil/two.py", "f", None),
        ("two_G", tmp_path / "o'neil/two.py", "G", None),
    ]
    assert_reads_back(settings, tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed = 1", "no data are chosen"),
        ("likelihoods =", "between 1 and 100"),
        ("likelihoods = hst HST", "list each once"),
        ("likelihoods = own.py:f own.py:f", "list each once"),
        ("likelihoods = own.py", "file.py:name"),
        ("likelihoods = missing.py:f", "no such file"),
        ("likelihoods = my data/a.newdat", "in quotes"),
    ],
)
def test_a_bad_list_of_likelihoods(tmp_path, text, cause):
    write(tmp_path, "", "own.py")
    assert cause in refusal(tmp_path, text)


def test_no_name_is_suggested_where_none_is_near():
    assert did_you_mean("WMPA7", ["wmap7", "hst"]) == "; did you mean wmap7?"
    assert did_you_mean("zzz", ["wmap7", "hst"]) == ""
