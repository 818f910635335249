"""Telling the user how a run is going, on the screen and in run.log. Only rank 0's reporter speaks."""

import contextlib
import datetime
import os
import sys
import time
from pathlib import Path
from typing import Any

from mpird.simulation import notebook


def _is_watched() -> bool:
    """Whether output reaches a terminal, perhaps through a launcher's pipe."""
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    # Only the rank that speaks gets here.
    import psutil

    with contextlib.suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(("mpirun", "mpiexec", "orterun", "prterun")):
                return os.readlink(f"/proc/{parent.pid}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty()


def clock_words(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 10 else str(datetime.timedelta(seconds=round(min(seconds, 1e12))))


class Reporter:
    def __init__(self, speaks: bool, quiet: bool, shows_warnings: bool = True) -> None:
        self._speaks, self._quiet, self._shows_warnings = speaks, quiet, shows_warnings
        self._log: Path | None = None
        self._bar: Any = None
        self._notebook_bar = notebook.Bar() if speaks and not quiet and notebook.is_in_notebook() else None
        self._is_watched = bool(self._notebook_bar) or (speaks and not quiet and _is_watched())
        self._last_line = (-1e9, -1.0)
        self.warnings: list[str] = []

    def log_to(self, path: Path) -> None:
        self._log = path

    def log(self, text: str) -> None:
        if self._speaks and self._log:
            # A full disk is reported by the next frame or checkpoint.
            with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
                file.writelines(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}\n" for line in text.split("\n"))

    def _show(self, text: str, stream: Any) -> None:
        # A closed pipe or a full log file must not end a run.
        with contextlib.suppress(OSError):
            if self._bar:
                self._bar.console.print(text, markup=False, highlight=False)
            elif self._speaks:
                print(text, file=stream, flush=True)

    def say(self, text: str) -> None:
        self.log(text)
        if not self._quiet:
            self._show(text, sys.stdout)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        self.log(f"warning: {text}")
        if self._shows_warnings:
            self._show(f"mpird: warning: {text}", sys.stderr)

    def progress(self, now: float, end: float, seconds_left: float) -> None:
        share = now / end if end else 1.0
        text = f"t = {now:.6g} of {end:.6g}, ETA {clock_words(seconds_left)}"
        if self._notebook_bar:
            self._notebook_bar.show(share, text)
        elif self._is_watched:
            self._draw(share, text)
        since, gained = time.monotonic() - self._last_line[0], share - self._last_line[1]
        if since > 300 or (since > 1 and gained >= 0.1):
            self._last_line = (time.monotonic(), share)
            (self.log if self._is_watched else self.say)(f"{share:4.0%}  {text}")

    def _draw(self, share: float, text: str) -> None:
        if not self._bar:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn

            columns = BarColumn(), TaskProgressColumn(), "{task.description}"
            self._bar = Progress(*columns, console=Console(force_terminal=True), refresh_per_second=4, transient=True)
            self._bar.add_task(text, total=1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=share, description=text)

    def end_progress(self) -> None:
        if self._notebook_bar:
            self._notebook_bar.close()
        if self._bar:
            self._bar.stop()
            self._bar = None
