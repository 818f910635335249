"""A rank's threads. They stay in compiled code from the first step to the last, so waking them takes no Python."""

import ctypes
import threading
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import with_llvm
from mpird.kernels.native.intrinsics import atomic_add, atomic_load, call_function, library_function, pause
from mpird.kernels.native.translation import record_at, translate
from mpird.kernels.records import TEAM, offset_of

IDENTITY = "meeting"
_WORK, _ARRIVED, _GENERATION, _SLEEPERS = (
    offset_of(TEAM, name) for name in ("tables", "arrived", "generation", "sleepers")
)
# About a tenth of a millisecond, which is longer than the Python between two of `adaptive`'s steps.
_SPINS = 4096
_FUNCTIONS = {"lock": "mutex_lock", "unlock": "mutex_unlock", "sleep": "cond_wait", "wake": "cond_broadcast"}


def _meet(address: int) -> None:
    """Wait until all threads have come, spinning at first and then asleep.

    The last to arrive counts the generation up, which is what the others watch for, and wakes any that sleep.
    """
    team, generation = record_at(address, TEAM), atomic_load(address + _GENERATION)
    if atomic_add(address + _ARRIVED, 1) == team.size - 1:
        atomic_add(address + _ARRIVED, -team.size)
        atomic_add(address + _GENERATION, 1)
        if atomic_load(address + _SLEEPERS):
            call_function(team.lock, team.mutex)
            call_function(team.wake, team.condition)
            call_function(team.unlock, team.mutex)
        return
    for _ in range(_SPINS):
        if atomic_load(address + _GENERATION) != generation:
            return
        pause()
    call_function(team.lock, team.mutex)
    atomic_add(address + _SLEEPERS, 1)
    while atomic_load(address + _GENERATION) == generation:
        call_function(team.sleep, team.condition, team.mutex)
    atomic_add(address + _SLEEPERS, -1)
    call_function(team.unlock, team.mutex)


def load_meeting() -> int:
    return compiled(IDENTITY, lambda: with_llvm(translate(_meet)))


def _dismiss(record: np.ndarray, threads: Sequence[threading.Thread]) -> None:
    record["tables"] = 0
    ctypes.CFUNCTYPE(None, ctypes.c_int64)(int(record["meet"][0]))(record.ctypes.data)
    for thread in threads:
        thread.join()


class Team:
    def __init__(self, size: int) -> None:
        # Room for a mutex and a condition variable follows the record.
        self._memory = np.zeros(TEAM.itemsize + 512, np.uint8)
        self.record = self._memory[: TEAM.itemsize].view(TEAM)
        self.address = self.record.ctypes.data
        self.record["size"] = size
        self._work = self._memory[_WORK:_ARRIVED].view(np.int64)
        self.close: Callable[[], object] = lambda: None

    def give(self, tables: int, first: int, depth: int, rounds: int, largest_allowed: int) -> None:
        """Set the work that all threads do when the first next enters the driver."""
        self._work[:] = tables, first, depth, rounds, largest_allowed, rounds

    def start(self, helpers: Sequence[Callable[[], object]]) -> None:
        """Give each thread but the caller's own its work, which ends when the team is closed or forgotten."""
        record, library = self.record, ctypes.CDLL(None)
        record["meet"] = load_meeting()
        for name, function in _FUNCTIONS.items():
            record[name] = library_function(f"pthread_{function}")
        record["mutex"], record["condition"] = (self.address + TEAM.itemsize + place for place in (64, 256))
        library.pthread_mutex_init(ctypes.c_void_p(int(record["mutex"][0])), None)
        library.pthread_cond_init(ctypes.c_void_p(int(record["condition"][0])), None)
        threads = [threading.Thread(target=helper, daemon=True) for helper in helpers]
        for thread in threads:
            thread.start()
        self.close = weakref.finalize(self, _dismiss, record, threads)
