"""A plan in words, for `check` and for the start of a run."""

import math

from mpird.methods.method import Method
from mpird.parallel.grid import ProcessGrid
from mpird.running.outputs import OutputPlan
from mpird.stepping.footprint import bytes_per_rank, in_words


def _by(counts: tuple[int, ...]) -> str:
    return " × ".join(map(str, counts[::-1]))


def describe(method: Method, grid: ProcessGrid, outputs: OutputPlan) -> str:
    plan = method.plan
    lattice = plan.lattice
    frame = math.prod(outputs.selection.shape) * len(outputs.selection.species) * plan.stored_dtype.itemsize
    checkpoint = lattice.whole.cells * len(plan.system.names) * plan.dtype.itemsize
    # A new checkpoint is whole before the oldest goes.
    disk = frame * outputs.frame_count + checkpoint * (plan.config.checkpoint.keep + 1)
    rows = {
        "lattice": f"{_by(lattice.shape)} cells of {', '.join(plan.system.names)}",
        "Δx (dx)": f"{lattice.spacing:.9g}",
        **method.described(),
        "order": f"{plan.order} in Δx: {plan.order_advice}",
        "halo": f"{method.space.halo} cell(s)",
        "process grid": f"{_by(grid.counts)}, in blocks of up to {_by(grid.block(0).shape)}",
        "memory": f"{in_words(bytes_per_rank(method, grid))} per rank, besides Python's own",
        "disk": (
            f"{in_words(disk)}: {outputs.frame_count} frames of {in_words(frame)}, checkpoints of "
            f"{in_words(checkpoint)}"
        ),
    }
    lines = [f"{name:13}{text}" for name, text in rows.items()]
    return "\n".join([*lines, *(f"{'note':13}{note}" for note in (*plan.system.notes, *outputs.notes))])
