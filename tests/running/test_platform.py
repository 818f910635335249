"""File systems and launchers that do not behave as a laptop's do."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from mpird.storage.checkpoints import checkpoint_paths
from tests.support import ENVIRONMENT, brusselator, command, mpirun, outputs, run_here, write_config

pytestmark = pytest.mark.launches
WRITERS = ["mpi-io", "mpio"][: 1 + h5py.get_config().mpi]
# Cut across x, so that the ranks' rows interleave in the file. Its checkpoints have 2 MiB, and its frames little.
WIDE = brusselator([512, 256], lattice={"process_grid": [2, 1]}, output={"stride": 64}, checkpoint={"keep": 1})


def built(name, folder):
    """The library that a C file beside this one makes."""
    if not shutil.which("cc") and not os.environ.get("MPIRD_TEST_ALL"):
        pytest.skip("needs a C compiler")
    library, source = folder / f"{name}.so", Path(__file__).with_name(f"{name}.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-w", "-o", library, source, "-ldl"], check=True)
    return library


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """Gives the variables under which a folder has some faults."""
    library = built("faulty_disk", tmp_path_factory.mktemp("faults"))
    # A small buffer makes ROMIO write in many rounds, as many ranks would.
    library.with_name("hints").write_text("cb_buffer_size 65536\n")
    common = {"LD_PRELOAD": str(library), "ROMIO_HINTS": str(library.with_name("hints"))}
    return lambda faults, folder: common | {"FAULTS": faults, "FAULTY_FOLDER": str(folder)}


def extend(path, directory, steps, **options):
    words = "--set", f"time.steps={steps}", "--set", f"output.directory={directory}"
    return command(path, *words, ranks=2, timeout=60, **options)


def assert_refused_and_nothing_lost(result, directory, kept, reason):
    assert result.returncode == 1 and result.stderr.count(reason) == 1 and "Traceback" not in result.stderr
    assert {path: path.read_bytes() for path in checkpoint_paths(directory)} == kept


def first_leg(tmp_path, directory):
    path = write_config(tmp_path, WIDE)
    assert extend(path, directory, 2).returncode == 0
    return path, {path: path.read_bytes() for path in checkpoint_paths(directory)}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_that_cannot_reserve_space(tmp_path, small_disk, faulty, writer):
    path, kept = first_leg(tmp_path, directory := small_disk / "case.run")
    variables = faulty("no-fallocate", small_disk) | {"MPIRD_WRITER": writer}
    assert_refused_and_nothing_lost(extend(path, directory, 7, environment=variables), directory, kept, "No space left")
    subprocess.run(["mount", "-o", "remount,size=30m", small_disk], check=True)
    assert "Resuming from step 2" in extend(path, directory, 12, environment=variables).stdout
    assert outputs(directory) == outputs(
        run_here(WIDE | {"lattice": brusselator([512, 256])["lattice"]}, tmp_path / "whole").directory
    )


@pytest.mark.parametrize("writer", WRITERS)
def test_a_checkpoint_with_lost_writes_does_not_replace_its_elder(tmp_path, faulty, writer):
    path, kept = first_leg(tmp_path, directory := tmp_path / "case.run")
    result = extend(path, directory, 7, environment=faulty("lost-writes", "/checkpoints/") | {"MPIRD_WRITER": writer})
    assert_refused_and_nothing_lost(result, directory, kept, "reads back wrong")


@pytest.mark.parametrize("writer", WRITERS)
def test_a_frame_with_lost_writes_is_not_published(tmp_path, faulty, writer):
    variables = faulty("lost-writes", "/frames/") | {"MPIRD_WRITER": writer}
    result = command(write_config(tmp_path, brusselator([128, 128])), ranks=2, environment=variables, timeout=60)
    assert (
        result.returncode == 1 and "reads back wrong" in result.stderr and not os.listdir(tmp_path / "case.run/frames")
    )


def test_a_write_that_never_returns_ends_the_job(tmp_path, faulty):
    path, kept = first_leg(tmp_path, directory := tmp_path / "case.run")
    program = "from mpird.parallel import abort; abort.STUCK_SECONDS = 1; import mpird.__main__"
    result = extend(path, directory, 7, environment=faulty("stuck", "/checkpoints/"), program=program)
    assert result.returncode not in (0, 75) and result.stderr.count("stopped answering") == 1
    assert {path: path.read_bytes() for path in checkpoint_paths(directory)} == kept


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_system_without_locks(tmp_path, faulty, writer):
    # Blocks of several slabs, so that some calls' rows do not interleave, and ROMIO would sieve them.
    config = brusselator([513, 256], lattice={"process_grid": [2, 1]})
    variables = faulty("no-locks", tmp_path) | {"MPIRD_WRITER": writer}
    result = command(write_config(tmp_path, config), ranks=2, environment=variables, timeout=60)
    assert result.returncode == 0, result.stderr


def test_a_long_path(tmp_path):
    directory = tmp_path / ("a" * 200) / ("b" * 100)
    assert extend(write_config(tmp_path, brusselator([16, 16])), directory, 3).returncode == 0


def test_a_signal_on_the_way_out_does_not_change_the_exit_code(tmp_path):
    # The C library calls this after Python has taken down its handlers.
    program = (
        "import ctypes, signal; library = ctypes.CDLL(None); "
        "library.__cxa_atexit(getattr(library, 'raise'), ctypes.c_void_p(signal.SIGTERM), None); import mpird.__main__"
    )
    path = write_config(tmp_path, brusselator([16], time={"steps": 10**12}))
    assert command(path, "--wall-time", "1s", program=program).returncode == 75


def test_the_lone_shell_of_an_interactive_job_runs_and_doctor_always_does(tmp_path):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    shell = step | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(os.getpid())}
    assert command(write_config(tmp_path, brusselator([16])), environment=shell).returncode == 0
    assert "to mend       nothing" in command("doctor", environment=shell).stdout
    assert "each sees only itself" in command("doctor", environment=step).stdout


def test_crays_launcher_with_another_mpi_is_refused(tmp_path):
    result = command(
        write_config(tmp_path, brusselator([16])), environment={"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}
    )
    assert result.returncode == 2 and "another MPI" in result.stderr


def test_no_more_thread_support_is_asked_for_than_is_used():
    program = (
        "from mpird.parallel.world import world; world(); from mpi4py import MPI; "
        "print(MPI.Query_thread() < MPI.THREAD_MULTIPLE)"
    )
    assert command(program=program).stdout.strip() == "True"


FILLING = """
import json, os, sys, unittest.mock
import mpird
from mpird.parallel.world import world

ranks, found = world(), []

def advance():
    with mpird.Simulation(sys.argv[1]) as run:
        values = run.advance()["u"].tobytes()
        found.append((len(run._solver.stepper.engine.exchange._mailboxes.by_tag), values))

def leave(kibibytes):
    ranks.Barrier()
    if ranks.rank == 0:
        with open("/dev/shm/filler", "wb") as file:
            room = os.statvfs("/dev/shm")
            os.posix_fallocate(file.fileno(), 0, room.f_bavail * room.f_frsize - 1024 * kibibytes)
    ranks.Barrier()

roomy = os.statvfs("/dev/shm")
advance()
# The mailboxes take 256 KiB on each rank. First there is no room, and then next to none would be left for MPI.
for kibibytes in (200, 540):
    leave(kibibytes)
    advance()
# The room goes after it has been measured, and is enough for one rank of the two.
leave(400)
with unittest.mock.patch("os.statvfs", return_value=roomy):
    advance()
results = ranks.gather([[count for count, _ in found], len({values for _, values in found})])
if ranks.rank == 0:
    print(json.dumps([results, [name for name in os.listdir("/dev/shm") if "mpird" in name]]))
"""


def test_with_too_little_shared_memory_all_ranks_use_mpi(tmp_path):
    private = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=64m none /dev/shm && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], capture_output=True).returncode:
        (pytest.fail if os.environ.get("MPIRD_TEST_ALL") else pytest.skip)("a private /dev/shm needs root")
    config = brusselator([4000, 8], lattice={"boundary": "periodic", "process_grid": [1, 2]}, time={"steps": 4})
    words = [*private, "timeout", "100", *mpirun(2), sys.executable, "-c", FILLING, write_config(tmp_path, config)]
    result = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == [[[[2, 0, 0, 0], 1]] * 2, []]


def test_a_preloaded_profiler_sees_every_exchange(tmp_path):
    variables = {"LD_PRELOAD": str(built("profiler", tmp_path)), "MPIRD_EXCHANGE": "mpi"}
    program = (
        "import ctypes, sys, mpird; from mpi4py import MPI; library = ctypes.CDLL(None); "
        "library.find_library(MPI.__file__.encode()); mpird.Simulation(sys.argv[1]).advance().close(); "
        "counts = MPI.COMM_WORLD.gather([ctypes.c_long.in_dll(library, name).value for name in sys.argv[2:]]); "
        "counts and print(counts)"
    )
    path = write_config(tmp_path, brusselator([16, 16], time={"steps": 50}))
    result = command(path, "starts", "waits", ranks=2, program=program, environment=variables, timeout=60)
    assert result.returncode == 0, result.stderr
    assert all(starts == waits >= 50 for starts, waits in json.loads(result.stdout))


WATCHING = """
import json, os, runpy, sys
from mpird.parallel import imports, world

imports.FEWEST_RANKS, ranks, seen = 2, world.world(), []
events = ("open", "os.mkdir", "os.listdir", "os.scandir")
sys.addaudithook(lambda event, details: event in events and seen.append((event, str(details[0]))))
sys.path[0] = os.getcwd()
try:
    runpy.run_module("mpird", run_name="__main__")
finally:
    if ranks.rank == 1:
        print(json.dumps([seen, list(sys.modules)]))
"""


def test_the_later_ranks_of_a_large_job_ask_little_of_the_file_system(tmp_path):
    config = brusselator([16, 16])
    (tmp_path / "numpy.py").write_text("raise SystemExit('the working folder was searched first')")
    variables = {"MPIRD_WRITER": "mpi-io"}
    result = command(
        write_config(tmp_path, config), "--quiet", ranks=2, program=WATCHING, cwd=tmp_path, environment=variables
    )
    assert result.returncode == 0, result.stderr
    seen, modules = json.loads(result.stdout)
    assert {"numpy", "h5py", "mpird.running.job"} <= set(modules)
    assert not {"numba", "scipy", "psutil", "xml.etree.ElementTree"} & set(modules)
    # A rank that imports for itself opens over 500 files.
    assert len(seen) < 80 and not any(event == "os.mkdir" for event, _ in seen), seen
    assert not any(word in path for _, path in seen for word in ("/numpy/", "/kernels/", "entry_points")), seen
    assert outputs(tmp_path / "case.run") == outputs(run_here(config, tmp_path / "whole").directory)


def test_windows_is_refused_in_one_line(tmp_path):
    windows = "import signal, sys; del signal.SIGUSR1; sys.modules['fcntl'] = None; "
    result = command(write_config(tmp_path, brusselator([16])), program=f"{windows}import mpird.__main__")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2 and line.startswith("mpird: Windows is not supported") and "WSL" in line
    script = "import mpird\ntry: mpird.run\nexcept mpird.InputError as error: print('mpird:', error)"
    assert command(program=windows + script).stdout == result.stderr
