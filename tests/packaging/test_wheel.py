import configparser
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest

import cosmobambi
from tests.packaging.checkout import PROJECT

SOURCES = {
    "cosmobambi": "cosmobambi",
    "likelihoods": "likelihoods",
    "ini": "cosmobambi/ini",
    "data": "cosmobambi/data",
}
NOT_COPIED = shutil.ignore_patterns(".*", "__pycache__", "chains", "build", "dist", "*.egg-info", "out")


def python(*arguments, **options):
    result = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=600, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A copy of the project, with an sdist and the wheel that is made from it."""
    source = tmp_path_factory.mktemp("build") / "source"
    shutil.copytree(PROJECT, source, ignore=NOT_COPIED)
    python("-m", "build", "--no-isolation", "--outdir", source.parent, cwd=source)
    return source


@pytest.fixture(scope="module")
def wheel(built):
    return built.with_name(f"cosmobambi-{cosmobambi.__version__}-py3-none-any.whl")


def test_the_wheel_holds_the_two_packages_whole_and_nothing_loose(built, wheel):
    expected = {
        f"{inside}/{path.relative_to(built / folder)}"
        for folder, inside in SOURCES.items()
        for path in (built / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


def test_the_sdist_can_run_its_own_launcher_and_tests(built):
    with tarfile.open(built.with_name(f"cosmobambi-{cosmobambi.__version__}.tar.gz")) as archive:
        modes = {member.name.partition("/")[2]: member.mode for member in archive}
    assert {"environment.yml", "LICENSE", "CITATION.cff", "tests/conftest.py", "batch/paper.sh"} <= set(modes)
    assert modes["run"] & 0o100


def test_the_installed_wheel_runs_a_users_function_from_another_folder(wheel, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", site, wheel)
    work.mkdir()
    (work / "likelihoods.py").write_text("def local_h0(H0):\n    return -0.5 * ((H0 - 73.0) / 1.0) ** 2\n")
    (work / "h0.ini").write_text("likelihoods = likelihoods.py:local_h0\nparam[H0] = 50 90\n")
    there = {"cwd": work, "env": {**os.environ, "PYTHONPATH": str(site)}}

    python(site / "bin" / "cosmobambi", "h0.ini", "method=multinest", "nlive=400", **there)
    result = json.loads((work / "chains" / "h0.json").read_text())
    assert result["log_z"] == pytest.approx(math.log(math.sqrt(2 * math.pi) / 40), abs=0.15)
    assert result["parameters"]["H0"]["mean"] == pytest.approx(73, abs=0.15)

    lookup = "from cosmobambi.settings import read_settings; print(read_settings('ini/lcdm_all.ini').source)"
    assert python("-c", lookup, **there).strip() == str(site / "cosmobambi" / "ini" / "lcdm_all.ini")
    assert "wmap7" in python("-m", "cosmobambi", "data", "list", **there)


def test_the_launchers_environment_has_every_requirement():
    setup = configparser.ConfigParser()
    setup.read(PROJECT / "setup.cfg")
    required = setup["options"]["install_requires"] + setup["options.extras_require"]["test"]
    listed = re.findall(r"^ +- ([\w-]+)", (PROJECT / "environment.yml").read_text(), re.MULTILINE)
    assert set(re.findall(r"^[\w-]+", required, re.MULTILINE)) <= {
        name.removesuffix("-base") for name in listed
    }
