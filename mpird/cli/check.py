"""Validate a config, and print its Δx, Δt, γ, order, halo, process grid, memory and disk.

It says what it made of each file. It tries a fixed step on a small version of the problem, and says if that step
is too long, or needlessly short.
"""

import argparse

from mpird.cli import options
from mpird.studies.checking.check import check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--ranks", type=options.count, metavar="P", help="the ranks to plan for (default: 1)")


def execute(arguments: argparse.Namespace) -> int:
    print(check(options.read_config(arguments), ranks=arguments.ranks)["text"])
    return 0
