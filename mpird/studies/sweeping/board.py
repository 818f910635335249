"""How teams share out cases, and tell each other to stop, though each is busy with a run of its own.

They do it through a folder. A message would wait until its receiver next called MPI, which a lone rank does not do
while it steps.
"""

import contextlib
import math
import os
import shutil
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from mpird.errors import InputError
from mpird.parallel.signals import StopSignals
from mpird.parallel.world import Communicator

_SECONDS_BETWEEN_LOOKS = 1.0


class Board(StopSignals):
    """To a run it is the signals, with those that any other team has received among them."""

    def __init__(self, folder: Path, signals: StopSignals) -> None:
        self._folder, self._signals = folder, signals
        self.listens = False
        """Whether this rank looks for the other teams' signals, which one rank does for its team."""
        self._heard: str | None = None
        self._looked = -math.inf

    def clear(self) -> None:
        """On one rank, before any other uses the board."""
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir()

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def check_shared(self) -> None:
        if not self._folder.is_dir():
            raise InputError(
                f"output.directory: is not the same folder on {socket.gethostname()} as on the first node. Choose one "
                "on a file system that all nodes share."
            )

    @property
    def received(self) -> str | None:  # type: ignore[override]
        self._pass_on()
        if not self._heard and self.listens and time.monotonic() > self._looked + _SECONDS_BETWEEN_LOOKS:
            self._looked = time.monotonic()
            with contextlib.suppress(OSError):
                self._heard = (self._folder / "stop").read_text() or None
        return self._heard

    def _pass_on(self) -> None:
        if self._signals.received and not self._heard:
            self._heard = self._signals.received
            with contextlib.suppress(OSError):
                (self._folder / "stop").write_text(self._heard)

    def claims(self, count: int, team: int, teams: int) -> Iterator[int]:
        """The numbers of the cases that fall to a team, each claimed when the team asks for it.

        A team takes its even share first. It then helps the others from the far end, as cases differ in cost.
        """
        taken: set[str] = set()
        for number in (*range(team, count, teams), *reversed(range(count))):
            if str(number) not in taken:
                try:
                    (self._folder / str(number)).mkdir()
                except FileExistsError:
                    taken = set(os.listdir(self._folder))
                    continue
                taken.add(str(number))
                yield number

    def wait_for_all(self, communicator: Communicator) -> None:
        """A barrier that leaves the cores to the teams that still work, and passes signals on to them. Collective."""
        if communicator.size > 1:
            request = communicator.Ibarrier()
            while not request.Test():
                self._pass_on()
                time.sleep(0.005)
