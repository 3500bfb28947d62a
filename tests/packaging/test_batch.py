"""The scripts' own logic, with real signals and mpirun. The schedulers' commands are stand-ins."""

import json
import math
import re
import signal

import pytest

from cosmobambi.shipped import INI_FOLDER
from tests.packaging.checkout import PROJECT, finished, wait_for, write_program

pytestmark = pytest.mark.slow

NOTE_CALL = '#!/bin/sh\necho "\\"$* ${REQUEUES:-} ${METHOD:-}\\"" >>"%s/submitted"\n'
OWN_LIKELIHOOD = "def f(x):\n    return -0.5 * (x / 0.1) ** 2\n"


@pytest.mark.parametrize(
    ("script", "names"),
    [
        ("paper", ["lcdm_cmb", "olcdm_cmb", "lcdm_all", "olcdm_all"]),
        ("modern", ["modern_lcdm", "modern_olcdm", "modern_mnu", "modern_w0wa"]),
    ],
)
def test_a_grid_runs_each_analysis_and_then_compares(recording, script, names):
    assert recording.run(f"batch/{script}.sh", "seed=2", RANKS="1", METHOD="paper").returncode == 0
    roots = [f"chains/{name}_paper" for name in names]
    runs = [
        [f"ini/{n}.ini", f"file_root={r}", "seed=2", "method=paper"]
        for n, r in zip(names, roots, strict=True)
    ]
    assert recording.lines("calls") == [*runs, ["compare", *roots]]
    assert all((INI_FOLDER / f"{name}.ini").is_file() for name in names)


@pytest.mark.parametrize(
    ("first", "status", "commands"),
    [
        ("unverified.ini", 3, ["unverified.ini", "b.ini", "compare"]),
        ("bad.ini", 2, ["bad.ini"]),
        ("x/b.ini", 2, []),
    ],
)
def test_an_unverified_run_does_not_end_a_grid_but_a_failure_does(recording, first, status, commands):
    assert recording.run("batch/grid.sh", first, "b.ini", RANKS="1").returncode == status
    assert [call[0] for call in recording.lines("calls")] == commands


@pytest.mark.parametrize(
    ("signals", "restarts", "submitted"),
    [
        ([signal.SIGUSR1], "0", ["requeue 7  "]),
        ([signal.SIGUSR1], "20", []),
        ([signal.SIGTERM], "0", []),
        ([signal.SIGUSR1, signal.SIGTERM], "0", []),
    ],
    ids=["wall time", "too many requeues", "cancelled", "cancelled while stopping"],
)
def test_the_slurm_job_saves_its_state_and_requeues_only_at_the_wall_time(
    recording, signals, restarts, submitted
):
    write_program(recording.tools / "scontrol", NOTE_CALL % recording.work)
    job = {
        "CHECKOUT": str(recording.path),
        "SLURM_JOB_ID": "7",
        "SLURM_RESTART_COUNT": restarts,
        "SLURM_NTASKS": "2",
    }
    process = recording.start("batch/slurm.sh", recording.path / "batch/grid.sh", "slow.ini", "b.ini", **job)
    wait_for(lambda: len(recording.lines("calls")) == 2)
    for number in signals:
        process.send_signal(number)
    assert finished(process).returncode == 4
    assert (recording.lines("saved"), recording.lines("submitted")) == ([1, 1], submitted)
    assert len(recording.lines("calls")) == 2


@pytest.mark.parametrize(
    ("walltime", "ini", "status", "submitted"),
    [
        ("00:03:02", "slow.ini", 4, ["-V batch/pbs.sh 1 paper"]),
        ("01:00:00", "a.ini", 0, []),
        ("00:02:00", "a.ini", 2, []),
    ],
)
def test_the_pbs_job_keeps_its_own_clock(recording, walltime, ini, status, submitted):
    write_program(recording.tools / "qsub", NOTE_CALL % recording.work)
    write_program(recording.tools / "qstat", f"#!/bin/sh\necho '    Resource_List.walltime = {walltime}'\n")
    write_program(recording.path / "mine.sh", f"#!/bin/sh\nexec batch/grid.sh {ini}\n")
    (recording.work / "nodes").write_text("localhost\n")
    job = {
        "PBS_O_WORKDIR": str(recording.path),
        "PBS_JOBID": "7",
        "PBS_NODEFILE": str(recording.work / "nodes"),
    }
    assert recording.run("batch/pbs.sh", GRID="./mine.sh", METHOD="paper", **job).returncode == status
    assert recording.lines("submitted") == submitted


def test_the_pbs_job_asks_for_no_more_threads_than_cores():
    """PBS sets OMP_NUM_THREADS to ompthreads, which is ncpus unless it is given."""
    line = re.search(r"^#PBS -l (select=.*)", (PROJECT / "batch/pbs.sh").read_text(), re.MULTILINE)[1]
    asked = dict(pair.split("=") for pair in line.split(":"))
    assert int(asked["mpiprocs"]) * int(asked.get("ompthreads", asked["ncpus"])) == int(asked["ncpus"])


def test_a_real_grid_gives_the_bayes_factor_of_two_prior_widths(checkout):
    (checkout.work / "own.py").write_text(OWN_LIKELIHOOD)
    for name, edge in ("narrow", 1), ("wide", 4):
        (checkout.work / f"{name}.ini").write_text(f"likelihoods = own.py:f\nparam[x] = -{edge} {edge}\n")
    variables = {"RANKS": "1", "METHOD": "multinest", "CHAINS": "my runs", "PYTHONPATH": str(PROJECT)}
    result = checkout.run("batch/grid.sh", "narrow.ini", "wide.ini", "nlive=300", **variables)
    assert result.returncode == 0, result.stderr
    assert "ln B" in result.stdout
    narrow, wide = (
        json.loads(path.read_text()) for path in sorted(checkout.work.glob("my runs/*_multinest.json"))
    )
    assert narrow["log_z"] - wide["log_z"] == pytest.approx(math.log(4), abs=0.15)


def test_the_ini_of_a_grid_runs_beside_an_ordinary_one(checkout):
    (checkout.work / "own.py").write_text(OWN_LIKELIHOOD)
    (checkout.work / "one.ini").write_text("likelihoods = own.py:f\nparam[x] = -4 4\n")
    (checkout.work / "table.ini").write_text("model[m] = one.ini\ndata[d] = own.py:f\n")
    result = checkout.run("batch/grid.sh", "table.ini", "one.ini", RANKS="2", PYTHONPATH=str(PROJECT))
    assert result.returncode == 0, result.stderr
    table, one = (
        json.loads((checkout.work / f"chains/{name}.json").read_text()) for name in ("table", "one")
    )
    assert table["cells"]["m/d"]["log_z"] == pytest.approx(one["log_z"], abs=0.1)
