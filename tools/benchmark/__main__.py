"""Measure mpird, and print Markdown tables. Needs the `bench` extra and a C compiler; run nothing else meanwhile.

Rates are million cell updates a second. Contenders take turns, ratios are taken within each round, and
each figure is a median with its quartiles.
"""

import argparse
import functools
from pathlib import Path

from mpird.cli.options import count
from mpird.kernels.machine import target, vector_bits
from tools.benchmark import (
    accuracy,
    adaptive,
    blocks,
    cardiac,
    growth,
    inner,
    media,
    overheads,
    pools,
    release,
    solving,
    spatial_models,
    speed,
    steering,
    surfaces,
    sweep,
)

RESULTS = Path("benchmark-results")
PARTS = {
    "inner": lambda rounds: inner.inner(rounds, arguments.against),
    "inner-settings": inner.inner_settings,
    "projected": inner.projected,
    "peers": speed.peers,
    "halide": speed.halide,
    "wide": speed.wide,
    "scaling": speed.scaling,
    "blocks": blocks.blocks,
    "exchanges": blocks.exchanges,
    "nodes": blocks.nodes,
    "settings": speed.settings,
    "slow": lambda rounds: release.slow(rounds, arguments.against),
    "shapes": media.shapes,
    "surfaces": surfaces.surfaces,
    "pools": pools.pools,
    "balance": media.balance,
    "cutting": media.cutting,
    "media": media.media,
    "cardiac": lambda rounds: cardiac.cardiac(rounds, RESULTS, arguments.cellml),
    "accuracy": functools.partial(accuracy.accuracy, folder=RESULTS),
    "gradient": adaptive.gradient,
    "steady": solving.steady,
    "cycles": solving.cycles,
    "bidomain": lambda rounds: cardiac.bidomain(rounds, RESULTS, arguments.cellml),
    "sme": lambda rounds: spatial_models.sme(rounds, arguments.sbml),
    "turing": adaptive.turing,
    "watching": adaptive.watching,
    "growth": growth.growth,
    "steering": steering.steering,
    "start": lambda rounds: release.start(rounds, arguments.against, arguments.cellml),
    "release": lambda rounds: release.release(rounds, arguments.against),
    "launch": overheads.launch,
    "memory": overheads.memory,
    "checkpoint": overheads.checkpoint,
    "sweep": functools.partial(sweep.sweep, results=RESULTS),
}

parser = argparse.ArgumentParser("python -m tools.benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument("--rounds", type=count, default=9)
parser.add_argument(
    "--cellml",
    type=Path,
    help="for `cardiac`, `bidomain` and `start`: the epicardial cell of ten Tusscher and Panfilov (2006)",
)
parser.add_argument("--sbml", type=Path, help="for `sme`: Spatial Model Editor's example very-simple-model-3d.xml")
parser.add_argument(
    "--against", default="edd3515", metavar="COMMIT", help="for the parts that compare with an earlier commit"
)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - PARTS.keys():
    parser.error(f"no part {', '.join(unknown)}: choose from {', '.join(PARTS)}")
RESULTS.mkdir(exist_ok=True)
print(f"{target()[1]}, {vector_bits()}-bit vectors, {arguments.rounds} rounds")
for part in arguments.parts or PARTS:
    print(f"\n## {part}\n")
    with (RESULTS / f"{part}.md").open("w", encoding="utf-8") as file:
        for line in PARTS[part](arguments.rounds):
            print(line, flush=True)
            print(line, file=file)
