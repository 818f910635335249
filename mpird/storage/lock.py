"""Keeping a second job out of a run directory, without letting a dead job keep out its successor.

The system's lock ends with its process, but some file systems lack it or keep it to one node. So the
holder also writes a changing mark, and a newcomer from another node watches whether it still changes.
No clocks are compared.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import socket
import threading
import time
from pathlib import Path

from mpird.errors import InputError

# Two files, as on SMB a locked one cannot be read.
LOCK_FILE, MARK_FILE = ".lock", ".lock-holder"
BEAT_SECONDS = 1.0
# How long a mark must stand still, or a killed job's lock may linger.
PATIENCE_SECONDS = 6.0


def _open(path: Path, stack: contextlib.ExitStack) -> int:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    stack.callback(os.close, descriptor)
    return descriptor


class Lock:
    def __init__(self, directory: Path) -> None:
        self._path = directory / MARK_FILE
        self._holder = f"{socket.gethostname()} {os.getpid()}"
        self._released = threading.Event()
        with contextlib.ExitStack() as stack:
            self._locked, self._marked = (_open(directory / name, stack) for name in (LOCK_FILE, MARK_FILE))
            self._acquire()
            self._files = stack.pop_all()
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()

    def _mark(self) -> list[str]:
        """Host, process and count. Opened anew, which makes NFS fetch it."""
        return self._path.read_text(errors="replace").split()

    def _try_system_lock(self) -> bool | None:
        """None where the file system has no locks."""
        try:
            fcntl.flock(self._locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
        return True

    def _acquire(self) -> None:
        first, deadline = self._mark(), time.monotonic() + PATIENCE_SECONDS
        while True:
            locked, mark = self._try_system_lock(), self._mark()
            waited = time.monotonic() > deadline
            if locked is not False and (not mark or (locked and mark[0] == socket.gethostname())):
                break
            if mark and mark != first:
                raise self._in_use(mark)
            if waited:
                if locked is False:
                    raise self._in_use(mark)
                break
            time.sleep(0.05)
        self._write(0)
        # Two nodes that share no system lock may get here together, and the later writer wins.
        time.sleep(0.01 if locked else BEAT_SECONDS)
        if " ".join((mark := self._mark())[:2]) != self._holder:
            raise self._in_use(mark)

    def _in_use(self, mark: list[str]) -> InputError:
        who = f" (process {mark[1]} on {mark[0]})" if len(mark) > 1 else ""
        return InputError(
            f"output.directory: {self._path.parent} is locked, as another job{who} is running in it. "
            "Wait for it, stop it, or choose another directory."
        )

    def _write(self, count: int) -> None:
        os.pwrite(self._marked, f"{self._holder} {count}".ljust(320).encode(), 0)
        os.fsync(self._marked)

    def _beat(self) -> None:
        for count in itertools.count(1):
            if self._released.wait(BEAT_SECONDS):
                return
            with contextlib.suppress(OSError):
                self._write(count)

    def release(self) -> None:
        self._released.set()
        self._beating.join()
        with contextlib.suppress(OSError):
            os.ftruncate(self._marked, 0)
        self._files.close()
