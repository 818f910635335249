"""MPI's persistent requests, in a form that compiled code can start and wait for."""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from mpird.errors import InputError

ROUTES = {
    "shared": "compiled, through shared memory within a node and MPI between nodes",
    "mpi": "compiled, through MPI",
    "mpi4py": "through mpi4py, which is slower on small blocks",
}
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int)


def _address_of(name: str, extension: str) -> int | None:
    """Found as the dynamic linker finds it for mpi4py, so that a preloaded profiler comes before the MPI library."""
    function = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(extension), name)
    return ctypes.cast(function, ctypes.c_void_p).value


@functools.cache
def _library_functions() -> tuple[int, int] | None:
    """The addresses of the MPI_Startall and MPI_Waitall that mpi4py calls, if compiled code can call them too."""
    from mpi4py import MPI

    try:
        start, wait = (_address_of(name, MPI.__file__) for name in ("MPI_Startall", "MPI_Waitall"))
        return (start, wait) if start and wait and MPI._sizeof(MPI.Request) in (4, 8) else None
    except (OSError, AttributeError):
        return None


def route() -> str:
    """How the halo travels. MPIRD_EXCHANGE can choose."""
    usable = list(ROUTES) if _library_functions() else ["mpi4py"]
    asked = os.environ.get("MPIRD_EXCHANGE") or usable[0]
    if asked not in usable:
        raise InputError(f"MPIRD_EXCHANGE: '{asked}' is not available here. Choose from: {', '.join(usable)}.")
    return asked


class Requests:
    """`start` and `wait` are the addresses of C functions of (count, handles, statuses), which return 0 or an error."""

    def __init__(self, requests: list[Any], is_direct: bool) -> None:
        from mpi4py import MPI

        self._requests, self._is_direct = requests, is_direct
        self.failure: BaseException | None = None
        # MPICH's handles have four bytes, and mpi4py gives them with their sign extended.
        self.handles = np.array([one.handle for one in requests], np.uint64).astype(f"u{MPI._sizeof(MPI.Request)}")
        self.statuses = np.zeros(len(requests) * MPI._sizeof(MPI.Status), np.uint8)
        if is_direct and (functions := _library_functions()):
            self.start, self.wait = functions
        else:
            self._callbacks = [self._callback(action) for action in (MPI.Prequest.Startall, MPI.Prequest.Waitall)]
            self.start, self.wait = (ctypes.cast(one, ctypes.c_void_p).value or 0 for one in self._callbacks)

    def _callback(self, action: Callable[[list[Any]], object]) -> Any:
        def call() -> int:
            try:
                action(self._requests)
            except BaseException as error:
                # An exception cannot pass through compiled code.
                self.failure = error
            return self.failure is not None

        return _CALLBACK(call)

    def error(self, code: int) -> BaseException:
        from mpi4py import MPI

        return self.failure or MPI.Exception(code)

    def free(self) -> None:
        from mpi4py import MPI

        # Open MPI may put a new request in an old one's place when it starts it.
        signed = self.handles.view(f"i{self.handles.itemsize}").astype(np.int64).view(np.uint64).tolist()
        for request in map(MPI.Prequest.fromhandle, signed) if self._is_direct else self._requests:
            request.Free()
