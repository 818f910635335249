"""Validate a config, and print its Δx, Δt, γ, order, halo, process grid, memory and disk.

It tries a fixed step on a small version of the problem, and says if that step is too long, or needlessly short.
"""

import argparse
import math

import numpy as np

from mpird.auditing.cost import cheaper_with_adaptive, kinetic_pace
from mpird.auditing.forecast import CHECK_BUDGET, forecast
from mpird.auditing.start import stiffness_warning
from mpird.cli import options
from mpird.methods.method import Method
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.grid import choose_grid
from mpird.parallel.nodes import memory_present
from mpird.parallel.world import Alone
from mpird.running.describe import describe
from mpird.running.outputs import plan_outputs
from mpird.stepping.footprint import bytes_per_rank, in_words
from mpird.stepping.state import set_initial

_SLAB_CELLS = 1 << 16
_MOST_SLABS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--ranks", type=options.count, metavar="P", help="the ranks to plan for (default: 1)")


def _try_initial_state(method: Method) -> tuple[str | None, float]:
    """Evaluate the start a slab at a time, all of a small lattice and the first part of a large one.

    Gives any warning of stiff kinetics, and their pace.
    """
    plan, warning, pace = method.plan, None, 0.0
    for _, slab in zip(range(_MOST_SLABS), plan.lattice.whole.slabs(_SLAB_CELLS), strict=False):
        fields = {name: np.zeros(slab.shape, plan.dtype) for name in plan.system.names}
        set_initial(plan, slab, fields, Alone())
        warning = warning or stiffness_warning(method, slab, fields, Alone())
        pace = max(pace, kinetic_pace(plan, slab, fields))
    return warning, pace


def execute(arguments: argparse.Namespace) -> int:
    config = options.read_config(arguments)
    method = make_method(make_plan(config))
    ranks = arguments.ranks or math.prod(config.lattice.process_grid or [1])
    grid = choose_grid(method.plan.lattice, method.space.halo, ranks, config.lattice.process_grid)
    outputs = plan_outputs(method.plan)
    plan, (stiff, pace) = method.plan, _try_initial_state(method)
    print(describe(method, grid, outputs))
    if cheaper := cheaper_with_adaptive(plan, pace):
        print(f"{'note':13}{cheaper}")
    too_long = stiff or forecast(plan, outputs.frames.spread_over(plan.end), CHECK_BUDGET, is_monitored=False).warning
    for warning in filter(None, (*plan.system.warnings, too_long)):
        print(f"{'warning':13}{warning}")
    # The run may be meant for another machine.
    if (needed := bytes_per_rank(method, grid)) * ranks > memory_present():
        print(
            f"{'warning':13}the run needs {in_words(needed * ranks)} of memory in all, and this machine has "
            f"{in_words(memory_present())}: it needs a larger one, or several nodes."
        )
    return 0
