"""Run a config, or resume it from its last checkpoint on any number of ranks.

Exit codes: 0 finished, 1 failed while running, 2 bad input, 75 stopped early with a checkpoint.
"""

import argparse
import atexit
import time
from typing import TYPE_CHECKING

from mpird.cli import options
from mpird.parallel.imports import share_imports
from mpird.parallel.signals import StopSignals
from mpird.parallel.world import Communicator, world
from mpird.running.settings import Settings

if TYPE_CHECKING:
    from mpird.config.schema import Config

STOPPED_EARLY = 75


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace what the directory holds")
    parser.add_argument("--wall-time", metavar="DURATION", help="save and stop within this time, as in 2h or 90min")
    options.add_threads(parser)
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def begin(arguments: argparse.Namespace) -> tuple["Config", Communicator, Settings]:
    """Start MPI and read the config, with signals caught from the first moment."""
    started = time.monotonic() - time.process_time()
    # Never taken down again: a late signal must not kill a job that has just finished.
    signals = StopSignals()
    signals.install()
    atexit.register(signals.ignore)
    communicator = world()
    signals.install()
    # pydantic imports the second only when a config is first used.
    share_imports(communicator, "mpird.running.launch", "importlib.metadata")
    settings = Settings(signals, arguments.overwrite, arguments.wall_time, arguments.threads, arguments.quiet, started)
    return options.read_config(arguments, communicator), communicator, settings


def execute(arguments: argparse.Namespace) -> int:
    job = begin(arguments)
    from mpird.running.launch import launch

    return 0 if launch(*job) == "finished" else STOPPED_EARLY
