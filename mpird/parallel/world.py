"""Finding the communicator, with a stand-in for machines that have no MPI library."""

import os
import sys
from typing import Any, TypeVar

from mpird.errors import InputError

# An mpi4py communicator or an `Alone`. mpi4py cannot be imported where there is no MPI library.
Communicator = Any
Value = TypeVar("Value")

NO_MPI_ADVICE = (
    "No MPI library was found, so this is one process. For more, `pip install mpich` on a laptop, "
    "or load your cluster's MPI module."
)
MISMATCH = (
    "The launcher started several processes, but each sees only itself: the launcher belongs to another MPI than the "
    "library that mpi4py loads, or there is no library. Use the mpirun of that library (with the MPICH wheel, the one "
    "in the venv's bin folder, or `srun --mpi=pmi2`; with Intel MPI under srun, set I_MPI_PMI_LIBRARY)."
)
# SLURM_NTASKS is left out because the batch shell has it too. Cray's PALS tells only how many share a node.
_LAUNCHED_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PALS_LOCAL_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHED_RANK = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")


class Alone:
    """The collective calls on Python objects, for one process without MPI."""

    rank = 0
    size = 1

    def Barrier(self) -> None:
        return None

    def bcast(self, value: Value, root: int = 0) -> Value:
        return value

    def allreduce(self, value: Value, op: object = None) -> Value:
        return value

    def allgather(self, value: Value) -> list[Value]:
        return [value]

    def gather(self, value: Value, root: int = 0) -> list[Value]:
        return [value]


def _is_in_lone_shell() -> bool:
    """Whether this was typed, with no launcher, into the shell of `srun --pty`, which has a whole step's variables."""
    variables = os.environ
    is_below_first_task = variables.get("SLURM_PROCID", "0") == "0" and variables.get("SLURM_TASK_PID") != str(
        os.getpid()
    )
    has_launcher = "OMPI_COMM_WORLD_SIZE" in variables or "MPI_LOCALNRANKS" in variables
    return "SLURM_PTY_PORT" in variables and is_below_first_task and not has_launcher


def launched_size() -> int:
    """How many processes the innermost launcher says that it started."""
    return 1 if _is_in_lone_shell() else max(_first_number(_LAUNCHED_SIZE, 1), _first_number(("PALS_RANKID",), 0) + 1)


def launched_rank() -> int:
    """This process's rank according to the launcher, which is known even if MPI does not start."""
    return _first_number(_LAUNCHED_RANK, 0) if launched_size() > 1 else 0


def _first_number(variables: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(variable, "") for variable in variables)
    return next((int(value) for value in values if value.isdigit()), default)


def running_world() -> Communicator | None:
    """MPI's world if MPI has been started, without starting it."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def speaking_rank() -> int:
    running = running_world()
    return running.rank if running and running.size > 1 else launched_rank()


def _prepare_mpi() -> None:
    """Settings that MPI reads as it starts. A user's own come first."""
    import mpi4py

    # Only the main thread calls MPI. Asking for more can rule out UCX, and with it the fast network.
    if mpi4py.rc.thread_level == "multiple":
        mpi4py.rc.thread_level = "funneled"
    # Open MPI would make files on every rank at each open, for a feature that is not used, and crash on a long path.
    os.environ.setdefault("OMPI_MCA_sharedfp", "^lockedfile")
    if _is_in_lone_shell():
        # MPI would wait for the step's other tasks, which are not there.
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_", "SLURM_STEP"))]:
            del os.environ[name]


def find_world() -> Communicator:
    """MPI's world, or `Alone` where no MPI library loads, and for a lone process's other threads."""
    try:
        _prepare_mpi()
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return Alone()
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 or MPI.Is_thread_main() else Alone()


def is_mismatched(communicator: Communicator) -> bool:
    return communicator.size == 1 and launched_size() > 1


def world() -> Communicator:
    """The world, refusing a launcher whose processes would each believe that they are alone."""
    if is_mismatched(communicator := find_world()):
        raise InputError(f"{MISMATCH} `mpird doctor` shows both.")
    return communicator
