"""Options that several commands share."""

import argparse
import contextlib
import math
from typing import TYPE_CHECKING

from mpird.parallel.world import Alone, Communicator

if TYPE_CHECKING:
    from mpird.config.schema import Config


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in --set time.end=50; repeatable",
    )


def read_config(arguments: argparse.Namespace, communicator: Communicator | None = None) -> "Config":
    # Imported late, so that `run` has its signal handlers in place first.
    from mpird.config.loading import load, parse_assignments
    from mpird.parallel.agreement import on_root

    return on_root(communicator or Alone(), lambda: load(arguments.config, parse_assignments(arguments.set)))


def count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 10**9:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not '{text}'")
    return int(text)


def finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number, not '{text}'")


def positive(text: str) -> float:
    if finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, not '{text}'")
    return float(text)


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=count, default=1, metavar="T", help="threads in each rank (default: 1)")
