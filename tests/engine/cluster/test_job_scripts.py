"""No queue runs here: the scripts go to a real shell, with a Python that prints its arguments."""

import itertools
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import buq_dask as buq
from buq_dask.engine.cluster.job_scripts import JobMaker
from buq_dask.engine.cluster.settings import QUEUES, Cluster
from buq_dask.study.examples import FOLDER
from buq_dask.study.settings import read_study

ODD = "it's a $(touch made) `touch made` ; b"


def maker(kind, folder=Path(), **jobqueue):
    needed = {"cores": 2, "memory": "2GB"} | ({"disk": "1GB"} if kind == "htcondor" else {})
    return JobMaker(Cluster(kind=kind, jobqueue=needed | jobqueue), folder)


def as_shell_script(script):
    """HTCondor's `Arguments`, read by the rules of its manual."""
    if "Arguments = " not in script:
        return script
    quoted = script.split("Arguments = \"-c '")[1].split("'\"\n")[0]
    return quoted.replace("''", "'").replace('""', '"').replace("$(DOLLAR)", "$")


@pytest.mark.parametrize("kind", QUEUES)
def test_odd_paths_and_names_stay_text(kind, tmp_path):
    folder = tmp_path / ODD
    folder.mkdir()
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    python.chmod(0o700)
    jobs = maker(kind, folder, python=str(python), job_name=ODD, local_directory="$HOME/my disk")
    script = jobs.job("tls://127.0.0.1:1", "buq-7", folder).job_script()
    shell = ["/bin/sh", "-c", as_shell_script(script)]
    words = subprocess.check_output(shell, cwd=tmp_path, text=True, env={"HOME": "/h h"}).split(
        "\n"
    )
    following = dict(itertools.pairwise(words))
    assert following["--tls-key"] == str(folder / "key.pem")
    assert following["--local-directory"] == "/h h/my disk"
    assert (following["--nthreads"], following["--nworkers"]) == ("1", "2")
    assert following["--dashboard-address"] == "127.0.0.1:0"
    assert not (tmp_path / "made").exists()
    if kind != "htcondor":
        lines = [shlex.split(line) for line in script.split("\n")[1:] if line.startswith("#")]
        directives = {line[1]: line[2:] for line in lines}
        [log], [name] = directives["-o"], directives.get("-J") or directives["-N"]
        assert log.startswith(f"{folder}/")
        assert name == ODD or (kind in ("pbs", "sge") and name.startswith("it_s_a_"))


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("slurm", "#SBATCH -t 01:00:00"),
        ("pbs", "#PBS -l select=1:ncpus=8:mem=8GB"),
        ("sge", "#$ -pe smp 8"),
        ("lsf", "#BSUB -W 01:00"),
        ("htcondor", "MY.DaskWorkerCores = 8"),
    ],
)
def test_the_examples_settings_reach_their_scripts(kind, line):
    cluster = read_study(FOLDER / f"{kind}.yaml", {}).cluster
    script = JobMaker(cluster, FOLDER).example().job_script()
    assert line in script.split("\n") and "tls://" in script


@pytest.mark.parametrize(
    ("jobqueue", "message"),
    [
        ({"waltime": "1:00"}, "Did you mean 'walltime'"),
        ({"job_name": "a\ntouch made"}, "line break"),
        ({"queue": "a\ntouch made"}, "line break"),
        ({"security": False}, "cluster.tls"),
        ({"cores": "8"}, "without quotes"),
        ({"memory": None}, "`memory`"),
        ({"memory": "lots"}, "dask-jobqueue refuses"),
        ({"job_script_prologue": "module load python"}, "give a list"),
    ],
)
def test_bad_settings_are_refused(jobqueue, message):
    with pytest.raises(buq.BadInput, match=message):
        maker("slurm", **jobqueue)


def test_a_dry_run_prints_the_script_and_writes_nothing(live):
    run = live(2, cluster={"kind": "pbs", "jobqueue": {"cores": 1, "memory": "1GB"}})
    run.finish("--dry-run")
    assert (run.folder / "out").read_text().startswith("#!/usr/bin/env bash\n\n#PBS -N buq\n")
    assert not run.store.exists() and not run.solves()


@pytest.mark.slow
@pytest.mark.parametrize("call", ["make()", "ThreadPoolExecutor().submit(make).result()"])
def test_loading_a_queue_leaves_ctrl_c_as_it_is_in_any_thread(call):
    code = f"""
import pathlib, signal
from concurrent.futures import ThreadPoolExecutor
from buq_dask.engine.cluster.job_scripts import Cluster, JobMaker
cluster = Cluster(kind="slurm", jobqueue=dict(cores=1, memory="1GB"))
make = lambda: JobMaker(cluster, pathlib.Path())
before = signal.getsignal(signal.SIGINT)
{call}
assert signal.getsignal(signal.SIGINT) is before
"""
    subprocess.run([sys.executable, "-c", code], check=True)
