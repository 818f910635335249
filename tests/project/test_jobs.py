"""The scripts in jobs/, under a real one-node SLURM, and the scaling tool."""

import csv
import os
import subprocess
import sys
import time

import psutil
import pytest

from tests.studies.importing.sources import shared
from tests.support import ENVIRONMENT, ROOT, brusselator, outputs, run_here, summary, tool, write_config
from tools import local_slurm

pytestmark = [pytest.mark.launches, pytest.mark.xdist_group("slurm")]
SMALL = brusselator([64, 48], time={"steps": 50})


@pytest.fixture(scope="module")
def cluster():
    if not local_slurm.is_available() and not os.environ.get("MPIRD_TEST_ALL"):
        pytest.skip("needs root and SLURM's daemons")
    kind = "pmi2" if os.path.exists(f"{sys.prefix}/bin/mpirun") else "pmix"
    with local_slurm.local_slurm(ENVIRONMENT | {"PYTHON": sys.executable, "MPI_TYPE": kind}) as started:
        yield started


def slurm(cluster, *words, cwd=None, **variables):
    result = subprocess.run(words, env=cluster[0] | variables, cwd=cwd, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr + "".join(log.read_text() for log in (cwd or ROOT).glob("slurm-*.out"))
    return result.stdout.strip()


def completed(cluster, *words, cwd, **variables):
    """Submit a job, and wait for all of it to succeed. `sbatch --wait` would look only every 32 s in the end."""
    job, deadline = slurm(cluster, "sbatch", "--parsable", *words, cwd=cwd, **variables), time.monotonic() + 400
    while slurm(cluster, "squeue", "-h", "-j", job):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    states = slurm(cluster, "squeue", "-h", "-j", job, "--states=all", "--format=%T").split()
    assert set(states) == {"COMPLETED"}, "".join(log.read_text() for log in cwd.glob("slurm-*.out"))


def test_the_daemons_listen_on_loopback_alone(cluster):
    sockets = [link for pid in cluster[1] for link in psutil.Process(pid).net_connections() if link.status == "LISTEN"]
    assert {link.laddr.ip for link in sockets} == {"127.0.0.1"}


def test_a_signalled_production_job_requeues_itself_and_ends_with_the_same_bits(cluster, tmp_path):
    config = brusselator([512, 512], time={"steps": 20_000}, output={"every": 50})
    run = tmp_path / "case.run"
    script, variables = ROOT / "jobs/production.sbatch", {"CONFIG": str(write_config(tmp_path, config))}
    job = slurm(cluster, "sbatch", "--parsable", "--ntasks=2", script, cwd=tmp_path, **variables)
    deadline, is_signalled = time.monotonic() + 300, False
    while slurm(cluster, "squeue", "-h", "-j", job):
        assert time.monotonic() < deadline
        if not is_signalled and (run / "summary.json").exists():
            is_signalled = not slurm(cluster, "scancel", "--signal=USR1", job)
        time.sleep(0.1)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert all(words in log for words in ("SIGUSR1", "Requeueing", "Resuming from step", "Finished")), log
    assert outputs(run) == outputs(run_here(config, tmp_path / "whole").directory)


def test_the_end_of_a_short_allocation_is_found_without_a_signal(cluster, tmp_path):
    program = "from mpird.running.deadline import _allocation_left as left; print(left())"
    assert 60 < float(slurm(cluster, "srun", "--time=2", sys.executable, "-c", program, cwd=tmp_path)) <= 120


def test_ranks_with_threads(cluster, tmp_path):
    path = write_config(tmp_path, brusselator([512, 512], time={"steps": 50}))
    completed(cluster, "--ntasks=2", "--cpus-per-task=2", ROOT / "jobs/threads.sbatch", cwd=tmp_path, CONFIG=str(path))
    assert [summary(tmp_path / "case.run")[key] for key in ("status", "ranks", "threads")] == ["finished", 2, 2]


@pytest.mark.parametrize(
    "variables", [{"VALUES": "2.1 2.5"}, {"GRID": "parameters.B=2.1:2.5:3"}], ids=lambda given: next(iter(given))
)
def test_a_sweep(cluster, tmp_path, variables):
    options = f"--ntasks={1 + ('VALUES' in variables)}", "--array=0-1", ROOT / "jobs/sweep.sbatch"
    completed(cluster, *options, cwd=tmp_path, CONFIG=str(write_config(tmp_path, SMALL)), **variables)
    for value in (2.1, 2.5):
        expected = run_here(SMALL | {"parameters": {"A": 1, "B": value}, "series": {}}, tmp_path / str(value))
        assert outputs(tmp_path / "sweep" / f"parameters.B={value}.run") == outputs(expected.directory)
    statuses = [row["status"] for row in table(tmp_path / "sweep/sweep.csv")]
    assert statuses == ["finished"] * (2 + ("GRID" in variables)) and (tmp_path / "sweep/sweep.png").exists()


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_the_scaling_scripts(cluster, tmp_path, kind):
    variables = {"CONFIG": str(write_config(tmp_path, SMALL)), "RANKS": "1 2", "OUTPUT": str(tmp_path)}
    options = "--ntasks=2", f"--output={tmp_path}/log", f"--chdir={ROOT}"
    completed(cluster, *options, ROOT / f"jobs/{kind}-scaling.sbatch", cwd=tmp_path, **variables)
    assert [int(row["cells"]) for row in table(tmp_path / f"{kind}.csv")] == [3072, 3072 * (1 + (kind == "weak"))]


def test_the_cardiac_scaling_study(cluster, tmp_path):
    small = (
        (ROOT / "jobs/niederer.toml")
        .read_text()
        .replace("[200, 70, 30]", "[40, 14, 6]")
        .replace("end = 50", "steps = 1")
    )
    (tmp_path / "small.toml").write_text(small)
    variables = {"CELLML": str(shared("cellml/TenTusscher2006Epi.cellml")), "CONFIG": str(tmp_path / "small.toml")}
    options = "--ntasks=2", f"--output={tmp_path}/slurm-0.out", f"--chdir={ROOT}"
    completed(
        cluster, *options, ROOT / "jobs/niederer.sbatch", cwd=tmp_path, RANKS="2", OUTPUT=str(tmp_path), **variables
    )
    assert [row["ranks"] for row in table(tmp_path / "strong.csv")] == ["2"]


def test_a_study_through_sbatch_with_its_projection(cluster, tmp_path):
    words = [
        "weak",
        write_config(tmp_path, SMALL),
        "--ranks",
        1,
        2,
        "--output",
        tmp_path,
        "--latency",
        0.01,
        "--bandwidth",
        1e9,
    ]
    launcher = f"srun --mpi={cluster[0]['MPI_TYPE']}"
    result = tool("tools/scaling.py", *words, "--sbatch", "--launcher", launcher, environment=cluster[0])
    assert result.returncode == 0 and (tmp_path / "weak.png").exists(), result.stderr
    rows = table(tmp_path / "weak.csv")
    assert [row["source"] for row in rows] == ["measured"] * 2 + ["model"] * 6 and rows[-1]["ranks"] == "100000"
    # A step waits for one latency, as its messages travel at once.
    assert 50 * 0.009 < float(rows[-1]["halo"]) < 50 * 0.02


def test_a_local_study(tmp_path):
    result = tool("tools/scaling.py", "strong", write_config(tmp_path, SMALL), "--ranks", 2, 1, "--output", tmp_path)
    one, two = table(tmp_path / "strong.csv")
    seconds = [float(row["compute"]) + float(row["halo"]) for row in (one, two)]
    assert "efficiency" in result.stdout and float(two["efficiency"]) == pytest.approx(seconds[0] / seconds[1] / 2)
