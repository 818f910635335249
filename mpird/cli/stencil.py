"""Print the paper's stencil: γ_N, its limit γ*, and each shell's α and transition probability."""

import argparse
import dataclasses
import json

from mpird.stencils.shells import check_shells, derive_stencil


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=int, choices=(1, 2, 3), default=2, help="dimensions (default: 2)")
    parser.add_argument("-N", type=int, default=1, help="odd: up to 23 in 1D, 7 in 2D and 5 in 3D (default: 1)")
    parser.add_argument("--json", action="store_true", help="print JSON, with every digit")


def execute(arguments: argparse.Namespace) -> int:
    check_shells(arguments.dim, arguments.N, "-N")
    stencil = derive_stencil(arguments.dim, arguments.N)
    if arguments.json:
        print(json.dumps(dataclasses.asdict(stencil), indent=2))
        return 0
    points = 1 + sum(shell.points for shell in stencil.shells)
    print(
        f"{stencil.dimension}D, N = {stencil.N}: {len(stencil.shells)} shells, {points} points, order "
        f"{2 * stencil.N + 2}"
    )
    print(f"γ_N = {stencil.gamma:.15g}\nγ*  = {stencil.gamma_limit:.15g}\n")
    print(f"{'shell':>5} {'distance²':>10} {'points':>7}  {'α':<22} probability of each")
    print(f"{0:5} {0:10} {1:7}  {'':22} {stencil.centre:.15g}")
    for number, shell in enumerate(stencil.shells, 1):
        print(
            f"{number:5} {shell.squared_distance:10} {shell.points:7}  {shell.alpha:<22.15g} {shell.probability:.15g}"
        )
    return 0
