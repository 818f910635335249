"""Real jobs under mpirun, and what befalls them."""

import contextlib
import os
import resource
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import mpird
from mpird.storage.checkpoints import checkpoint_paths
from tests.support import brusselator, command, finish, merged, outputs, run_here, start, summary, tool, write_config

pytestmark = pytest.mark.launches
ENDLESS = brusselator([96, 64], time={"steps": 10**10}, scheme={"method": "strang"})


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def running(folder, ranks=2):
    """A job that has begun to step, and its ranks."""
    job = start(write_config(folder, ENDLESS), ranks=ranks)
    try:
        wait_for(folder / "case.run" / "frames" / "000000.h5", job)
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        yield job, [process for process in family if process.name().startswith("python")]
    finally:
        job.terminate()


def assert_resumes_exactly(folder):
    config = merged(ENDLESS, time={"steps": summary(folder / "case.run")["steps"] + 7})
    assert command(write_config(folder, config), ranks=3).returncode == 0
    assert outputs(folder / "case.run") == outputs(run_here(config, folder / "whole").directory)


@pytest.mark.parametrize(
    ("number", "to_launcher"), [(signal.SIGUSR1, True), (signal.SIGTERM, False), (signal.SIGINT, False)]
)
def test_a_signal_to_one_rank_checkpoints_all(tmp_path, number, to_launcher):
    with running(tmp_path) as (job, ranks):
        (job if to_launcher else ranks[-1]).send_signal(number)
        result = finish(job, 30)
    assert (
        result.returncode == 75
        and number.name in result.stdout
        and summary(tmp_path / "case.run")["status"] == "stopped"
    )
    assert_resumes_exactly(tmp_path)


@pytest.mark.parametrize("limit", ["wall time", "allocation"])
def test_running_out_of_time_checkpoints(tmp_path, limit):
    words = ["--wall-time", "4s"] if limit == "wall time" else []
    variables = {} if words else {"SLURM_JOB_END_TIME": str(int(time.time()) + 7)}
    result = command(write_config(tmp_path, ENDLESS), *words, ranks=2, environment=variables, timeout=60)
    assert result.returncode == 75 and limit in result.stdout
    assert_resumes_exactly(tmp_path)


def test_a_second_job_is_kept_out_and_a_killed_rank_ends_the_first(tmp_path):
    with running(tmp_path) as (job, ranks):
        second = command(tmp_path / "case.toml", "--overwrite")
        assert second.returncode == 2 and "another job" in second.stderr and job.poll() is None
        ranks[-1].kill()
        assert finish(job, 30).returncode not in (0, 75)
    assert command(tmp_path / "case.toml", "--set", "time.steps=5").returncode == 0


RAISING = """
import sys
from mpird.cli.main import main
from mpird.stepping.fixed import FixedSolver as Solver
approach = Solver.approach
Solver.approach = lambda self, *a: 1 / 0 if self.communicator.rank in RANKS and self.step else approach(self, *a)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("failing", ["[2]", "[0, 1, 2]"])
def test_a_rank_that_raises_ends_all_with_one_message(tmp_path, failing):
    result = command(write_config(tmp_path, ENDLESS), ranks=3, program=RAISING.replace("RANKS", failing), timeout=60)
    assert result.returncode == 1 and result.stderr.count("ZeroDivisionError") == 1 and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("words", "code"),
    [(["--set", "time.ned=1"], 2), (["--treads", "2"], 2), (["--set", "species.u.reaction=1e9*u^3"], 1)],
)
def test_an_error_is_told_once(tmp_path, words, code):
    result = command(write_config(tmp_path, ENDLESS), *words, ranks=3, timeout=60)
    errors = [line for line in result.stderr.splitlines() if line.startswith("mpird: ") and "warning" not in line]
    assert result.returncode == code and len(errors) == 1 and "Traceback" not in result.stderr


def assert_fails_cleanly(result, directory, reason):
    assert result.returncode == 1 and result.stderr.count(reason) == 1 and "Traceback" not in result.stderr
    assert not list(directory.rglob("*.partial"))


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, small_disk):
    config = brusselator([128, 128], time={"steps": 60}, output={"every": 0.04}, checkpoint={"every_steps": 7})
    directory = small_disk / "case.run"
    words = write_config(tmp_path, config), "--set", f"output.directory={directory}"
    assert_fails_cleanly(command(*words, ranks=2, timeout=60), directory, "No space left")
    subprocess.run(["mount", "-o", "remount,size=30m", small_disk], check=True)
    assert "Resuming from step" in command(*words).stdout
    assert outputs(directory) == outputs(run_here(config, tmp_path / "whole").directory)


def test_a_limit_on_file_size_leaves_the_last_checkpoint_whole(tmp_path):
    path = write_config(tmp_path, brusselator([2048, 2048], time={"steps": 1}, output={"stride": 64}))
    assert command(path).returncode == 0
    (kept,) = checkpoint_paths(tmp_path / "case.run")
    before = kept.read_bytes()
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50 << 20,) * 2)}
    assert_fails_cleanly(command(path, "--set", "time.steps=2", ranks=2, **limited), tmp_path, "File too large")
    assert checkpoint_paths(tmp_path / "case.run") == [kept] and kept.read_bytes() == before


def test_an_unwritable_folder_and_a_read_only_home(tmp_path):
    path = write_config(tmp_path, brusselator([16]))
    result = command(path, "--set", f"output.directory={path}/below", ranks=2)
    assert result.returncode == 2 and result.stderr.count("output.directory: cannot write") == 1
    assert command(path, environment={"HOME": os.devnull, "XDG_CACHE_HOME": "", "MPIRD_CACHE": ""}).returncode == 0


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    result = command(write_config(tmp_path, ENDLESS), environment={"SLURM_STEP_NUM_TASKS": "4"})
    assert result.returncode == 2 and "another MPI" in result.stderr and not (tmp_path / "case.run").exists()


def test_without_an_mpi_library_one_process_runs(tmp_path):
    result = command(write_config(tmp_path, brusselator([16, 8])), environment={"MPI4PY_LIBMPI": "/no/libmpi.so"})
    assert (
        result.returncode == 0
        and "pip install mpich" in result.stderr
        and summary(tmp_path / "case.run")["writer"] == "serial"
    )


@pytest.mark.xdist_group("memory")
def test_64_ranks_match_one(tmp_path):
    if psutil.virtual_memory().available < 12 << 30:
        pytest.skip("64 ranks need 12 GiB")
    config = brusselator([33, 29, 27], time={"steps": 5}, lattice={"boundary": {"z": "periodic"}})
    result = command(write_config(tmp_path, config), ranks=64, timeout=600)
    assert result.returncode == 0 and summary(tmp_path / "case.run")["ranks"] == 64
    assert outputs(tmp_path / "case.run") == outputs(run_here(config, tmp_path / "whole").directory)


@pytest.fixture
def roomy_folder(tmp_path):
    """In memory if it can be, as gigabytes on their way to a disk hold up the syncs of all other tests."""
    memory = psutil.virtual_memory().available
    if memory > 14 << 30 and os.path.isdir("/dev/shm") and psutil.disk_usage("/dev/shm").free > 8 << 30:
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
            yield Path(folder)
    elif memory > 8 << 30 and psutil.disk_usage(tmp_path).free > 8 << 30:
        yield tmp_path
    else:
        pytest.skip("needs 8 GiB of memory and of disk")


@pytest.mark.xdist_group("memory")
def test_a_block_over_2_gib_makes_the_round_trip(roomy_folder):
    config = {
        "species": {"u": {"initial": "ix + 20000*iy", "reaction": 1}},
        "lattice": {"shape": [16500, 16500], "spacing": 1},
        "time": {"step": 1, "steps": 0},
        "output": {"stride": 16499},
        "checkpoint": {"keep": 1},
    }
    for steps in (0, 1):
        result = command(write_config(roomy_folder, config), "--set", f"time.steps={steps}", timeout=600)
        assert result.returncode == 0 and ("Resuming" in result.stdout) == bool(steps)
    (path,) = checkpoint_paths(roomy_folder / "case.run")
    assert path.stat().st_size > 2**31
    path.unlink()
    assert mpird.open_run(roomy_folder / "case.run")["u"][-1].tolist() == [[1, 16500], [329980001, 329996500]]


def test_kills_at_random_moments():
    result = tool("tools/kill_test.py", "--kills", 4, "--seed", 1)
    assert result.returncode == 0 and "4 kills" in result.stdout, result.stderr
