"""The command `evaluate`, and through it the whole chain against the Fortran of 2011."""

import json
import subprocess
import sys

import pytest

from cosmobambi.cli import main
from tests.model.models import PAPER, SPECTRA, write_ini

FORTRAN_NAMES = {
    "acbar": "acbar", "cbi": "cbi", "boomerang": "b03", "hst": "hst", "union2": "union2_nosys",
    "2df": "twodf", "sdss_lrg": "lrg_dr4",
}  # fmt: skip


def evaluated(capfd, *words):
    assert main(["evaluate", *map(str, words), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p1", "p2", "p3", "p4"])
def test_each_data_set_agrees_with_cosmomc(real_data, reference_folder, capfd, name):
    fortran = json.loads((reference_folder / "expected.json").read_text())["points"][name]
    at = [f"{key}={value}" for key, value in fortran["params"].items()]
    found = evaluated(capfd, "ini/lcdm_all.ini", "camb[nnu]=3.0", "--at", *at)
    expected = fortran["minus_lnL"] | fortran["minus_lnL_lmax3100"]
    for ours, theirs in FORTRAN_NAMES.items():
        assert found["minus_log_l"][ours] == pytest.approx(expected[theirs], abs=0.3)
    assert 2 * found["minus_log_l"]["total"] == pytest.approx(sum(found["minus_log_l"].values()))
    assert found["derived"]["sigma8"] == pytest.approx(fortran["derived"]["sigma8"], rel=0.01)
    # H0 feels the old CMB temperature: by 0.25% in the open model.
    old = evaluated(
        capfd, "ini/lcdm_all.ini", "likelihoods=hst", "--at", *at, "camb[nnu]=3", "camb[TCMB]=2.726"
    )
    for derived in ("H0", "age"):
        assert old["derived"][derived] == pytest.approx(fortran["derived"][derived], rel=2e-4)


def test_the_default_point_and_the_table(tmp_path, capfd):
    ini = write_ini(tmp_path, "hst", PAPER | {"ombh2": "0.0226 0.018 0.032 0.001 0.001"})
    found = evaluated(capfd, ini)
    assert found["parameters"] == pytest.approx({"ombh2": 0.0226, "omch2": 0.1, "theta": 1.04})
    assert main(["evaluate", str(ini)]) == 0
    table = capfd.readouterr().out
    assert "massless neutrinos" in table and f"{found['minus_log_l']['hst']:.3f}" in table


@pytest.mark.slow
def test_moving_r_from_zero_keeps_a_cosmomc_inis_tensor_tilt(real_data, tmp_path, capfd):
    ini = write_ini(tmp_path, "wmap7", SPECTRA | {"r": 0, "nt": 0}, "pivot_k = 0.002")
    moved, given = evaluated(capfd, ini, "--at", "r=0.1"), evaluated(capfd, ini, "param[r]=0.1")
    assert moved["parameters"]["nt"] == 0 and moved["minus_log_l"] == pytest.approx(given["minus_log_l"])


def test_h0_can_stand_for_theta_and_a_cut_point_draws_a_warning(tmp_path, capfd):
    found = evaluated(capfd, write_ini(tmp_path, "hst", PAPER), "--at", "H0=110", "--at", "omch2=0.2")
    assert found["derived"]["H0"] == 110
    assert "omch2 is outside its range" in found["warnings"][0] and "H0 = 110" in found["warnings"][1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("thetta=1", "did you mean theta"),
        ("theta", "name=number"),
        ("theta=nan", "name=number"),
        ("theta=1 theta=1.1", "twice"),
        ("ombh2=-1", "ombh2 reaches -1"),
        ("age=13", "derived"),
        ("theta=1.1 omch2=0.04", "no H0 between 40 and 100"),
    ],
)
def test_a_bad_point_is_refused(tmp_path, capfd, words, message):
    assert main(["evaluate", str(write_ini(tmp_path, "hst", PAPER)), "--at", *words.split()]) == 2
    out, err = capfd.readouterr()
    assert message in err and not out


def test_a_users_exception_gives_its_line_and_no_traceback(tmp_path, capfd):
    (tmp_path / "mine.py").write_text("def f(x):\n    return 1 / x\n")
    assert main(["evaluate", str(write_ini(tmp_path, "mine.py:f", {"x": "-1 1"}))]) == 1
    err = capfd.readouterr().err
    assert "ZeroDivisionError" in err and "mine.py, line 2" in err and "Traceback" not in err


def test_json_stays_clean_whatever_the_likelihood_prints(tmp_path):
    source = "import os\nprint('loading')\ndef f(x):\n    os.write(1, b'as Fortran would')\n    return -x\n"
    (tmp_path / "mine.py").write_text(source)
    command = [sys.executable, "-m", "cosmobambi", "evaluate", write_ini(tmp_path, "mine.py:f", {"x": "0 4"})]
    run = subprocess.run([*command, "--json"], capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)["minus_log_l"] == {"mine": 2, "total": 2}
    assert "loading" in run.stderr and "as Fortran would" in run.stderr
