"""Say which MPI, launcher, halo exchange, HDF5 writer and vector width are in use, and how to mend a mismatch."""

import argparse
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import h5py

from mpird.kernels.machine import caches, target, vector_bits
from mpird.kernels.native.cache import cache_folder
from mpird.parallel.nodes import memory_present
from mpird.parallel.requests import ROUTES, route
from mpird.parallel.world import MISMATCH, NO_MPI_ADVICE, Alone, find_world, is_mismatched, speaking_rank
from mpird.stepping.footprint import in_words
from mpird.storage.writers import writer_name
from mpird.version import __version__

_WRITERS = {"mpio": "h5py's parallel driver", "mpi-io": "collective MPI-IO", "serial": "one process"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def _family(text: str) -> str | None:
    """Launchers and libraries of one family work together."""
    families = {"Open MPI": ("open mpi", "open-mpi", "openrte"), "MPICH": ("mpich", "hydra", "intel")}
    return next((name for name, words in families.items() if any(word in text.lower() for word in words)), None)


def _launcher(library: str) -> tuple[str, str | None]:
    """What `mpirun` is, and the mend if it does not suit the library."""
    path, own = shutil.which("mpirun") or shutil.which("mpiexec"), Path(sys.prefix) / "bin" / "mpirun"
    mend = f"Activate the environment, or call {own}." if own.exists() else "Load the module of the MPI library above."
    if path is None:
        return "no mpirun on PATH", None if shutil.which("srun") else mend
    try:
        answer = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=20, errors="replace")
        family = _family(answer.stdout + answer.stderr)
    except (OSError, subprocess.TimeoutExpired):
        family = None
    differs = family and _family(library) and family != _family(library)
    return (
        f"{path} ({family or 'unknown kind'})",
        f"This launcher belongs to another MPI. {mend}" if differs else None,
    )


def execute(arguments: argparse.Namespace) -> int:
    communicator = find_world()
    if speaking_rank():
        return 0
    rows = {"mpird": f"{__version__}, Python {sys.version.split()[0]}, numba {version('numba')}"}
    mend: str | None = NO_MPI_ADVICE
    if isinstance(communicator, Alone):
        rows["MPI"] = "none"
    else:
        from mpi4py import MPI

        library = " ".join(MPI.Get_library_version().split("\n")[0].split(",")[0].replace("\0", "").split())
        rows["MPI"] = f"{library}, {communicator.size} rank(s)"
        rows["launcher"], mend = _launcher(library)
        rows["halo"] = f"{route()}: {ROUTES[route()]}"
    mend = MISMATCH if is_mismatched(communicator) else mend
    writer, cache = writer_name(communicator), caches()
    rows |= {
        "HDF5": (
            f"{h5py.version.hdf5_version}, {'parallel' if h5py.get_config().mpi else 'serial'} h5py {h5py.__version__}"
        ),
        "writer": f"{writer}: {_WRITERS[writer]}",
        "vector width": f"{vector_bits()} bits ({vector_bits() // 64} doubles) on {target()[1]}",
        "caches": f"{in_words(cache.first)}, {in_words(cache.second)} and {in_words(cache.third)} a core",
        "memory": in_words(memory_present()),
        "kernel cache": str(cache_folder() or "none can be written, so every rank compiles. Set MPIRD_CACHE."),
        "to mend": mend or "nothing",
    }
    print("\n".join(f"{name:14}{text}" for name, text in rows.items()))
    return 0
