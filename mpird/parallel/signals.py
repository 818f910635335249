"""Taking USR1, TERM and INT as a request to stop at the next checkpoint."""

import signal
import threading
from types import FrameType
from typing import Any, Self

_STOPPING = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopSignals:
    def __init__(self) -> None:
        self.received: str | None = None
        self._before: dict[signal.Signals, Any] = {}

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = self.received or signal.Signals(number).name

    def install(self) -> None:
        """Call again after MPI starts, as MPICH takes USR1 for itself."""
        if threading.current_thread() is threading.main_thread():
            for number in _STOPPING:
                self._before.setdefault(number, signal.signal(number, self._note))

    @staticmethod
    def ignore() -> None:
        """For the way out. Python takes down its handlers as it exits, and a signal would then hide the exit code."""
        for number in _STOPPING:
            signal.signal(number, signal.SIG_IGN)

    def __enter__(self) -> Self:
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
