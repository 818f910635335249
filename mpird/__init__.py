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
    from mpird.studies.checking.check import check
    from mpird.studies.fitting.fit import fit
    from mpird.studies.importing.import_model import import_model
    from mpird.studies.measuring.measure import measure
    from mpird.studies.plotting.plot import plot
    from mpird.studies.stability.stability import stability
    from mpird.studies.sweeping.sweep import sweep
    from mpird.studies.verifying.verify import verify

__all__ = [
    "InputError",
    "RunError",
    "Simulation",
    "__version__",
    "check",
    "derive_stencil",
    "fit",
    "import_model",
    "load",
    "measure",
    "open_run",
    "plot",
    "run",
    "stability",
    "sweep",
    "verify",
]

# Imported on first use, so that `import mpird` starts neither MPI nor numba.
_HOMES = {
    "Simulation": "simulation",
    "check": "studies.checking.check",
    "derive_stencil": "stencils.shells",
    "fit": "studies.fitting.fit",
    "import_model": "studies.importing.import_model",
    "load": "config.loading",
    "measure": "studies.measuring.measure",
    "open_run": "storage.reader",
    "plot": "studies.plotting.plot",
    "run": "running.launch",
    "stability": "studies.stability.stability",
    "sweep": "studies.sweeping.sweep",
    "verify": "studies.verifying.verify",
}


def _imported(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpird' has no attribute '{name}'")
    require_posix()
    return getattr(importlib.import_module(f"mpird.{_HOMES[name]}"), name)


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _imported


def __dir__() -> list[str]:
    return __all__
