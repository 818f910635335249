"""Ending every rank when one meets a failure that the others cannot be told about."""

import math
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpird.errors import MpirdError
from mpird.parallel.world import Communicator, running_world

# Longer than a file server takes to fail over.
STUCK_SECONDS = 1800.0


@contextmanager
def abort_on_failure(communicator: Communicator | None = None) -> Iterator[None]:
    """Abort on an exception that the ranks did not agree on, since the others would wait for ever."""
    try:
        yield
    except (MpirdError, SystemExit):
        raise
    except BaseException as error:
        communicator = communicator or running_world()
        if communicator is None or communicator.size == 1:
            raise
        # If many ranks fail alike, the lowest speaks. Its abort silences the rest, though a launcher takes a second.
        time.sleep(min(6.0, 2.5 * math.log2(1 + communicator.rank)))
        if os.environ.get("MPIRD_TRACEBACK"):
            traceback.print_exc()
        print(
            f"mpird: rank {communicator.rank} failed, so all ranks stop. {type(error).__name__}: {error} "
            "(MPIRD_TRACEBACK=1 shows where.)",
            file=sys.stderr,
            flush=True,
        )
        # The launcher needs a moment to pass the message on.
        time.sleep(0.1)
        communicator.Abort(1)


@contextmanager
def stopping_if_stuck(path: Path, communicator: Communicator) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each collective write. When one fails on some ranks, MPI may wait for ever."""
    if communicator.size == 1:
        yield lambda: None
        return
    moved, ended = threading.Event(), threading.Event()
    # The lowest rank speaks, and its exit makes the launcher end the others.
    patience = STUCK_SECONDS + 10 * bool(communicator.rank)

    def watch() -> None:
        while not ended.wait(patience):
            if not moved.is_set():
                message = f"cannot write in {path.parent}: the file system or MPI has stopped answering"
                print(f"mpird: {message}. The last checkpoint is intact.", file=sys.stderr, flush=True)
                os._exit(1)
            moved.clear()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield moved.set
    finally:
        ended.set()
