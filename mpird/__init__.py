"""Reaction-diffusion systems on distributed lattices. The names in `__all__` are public, and no others."""

import importlib
from typing import TYPE_CHECKING, Any

from mpird.errors import InputError, RunError
from mpird.parallel.posix import require_posix
from mpird.version import __version__

if TYPE_CHECKING:
    from mpird.config.loading import load
    from mpird.running.launch import run
    from mpird.simulation import Simulation
    from mpird.stencils.shells import derive_stencil
    from mpird.storage.reader import open_run
    from mpird.studies.fitting.fit import fit

__all__ = ["InputError", "RunError", "Simulation", "__version__", "derive_stencil", "fit", "load", "open_run", "run"]

# Imported on first use, so that `import mpird` starts neither MPI nor numba.
_HOMES = {
    "Simulation": "simulation",
    "derive_stencil": "stencils.shells",
    "fit": "studies.fitting.fit",
    "load": "config.loading",
    "open_run": "storage.reader",
    "run": "running.launch",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpird' has no attribute '{name}'")
    require_posix()
    return getattr(importlib.import_module(f"mpird.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
