"""A plan in words, for `check` and for the start of a run."""

import math

from mpird.methods.method import Method
from mpird.parallel.grid import ProcessGrid
from mpird.running.outputs import OutputPlan
from mpird.space.moments import calibrated_gamma
from mpird.stepping.footprint import bytes_per_rank, in_words


def _by(counts: tuple[int, ...]) -> str:
    return " × ".join(map(str, counts[::-1]))


def describe(method: Method, grid: ProcessGrid, outputs: OutputPlan) -> str:
    plan = method.plan
    scheme, lattice, calibrated = plan.config.scheme, plan.lattice, calibrated_gamma(plan.N)
    frame = math.prod(outputs.selection.shape) * len(outputs.selection.species) * plan.dtype.itemsize
    checkpoint = lattice.whole.cells * len(plan.system.names) * plan.dtype.itemsize
    # A new checkpoint is whole before the oldest goes.
    disk = frame * outputs.frame_count + checkpoint * (plan.config.checkpoint.keep + 1)
    rows = {
        "lattice": f"{_by(lattice.shape)} cells of {', '.join(plan.system.names)}",
        "scheme": f"{scheme.method}, {scheme.stencil}, N = {plan.N}, {scheme.kinetics} kinetics, {scheme.precision}",
        "Δx (dx)": f"{lattice.spacing:.9g}",
        "Δt (dt)": f"{plan.step:.9g}: {math.floor(plan.end / plan.step + 1e-9)} steps to t = {plan.end:.9g}",
        "γ (gamma)": f"{float(plan.gamma):.9g} "
        + ("(γ_N)" if plan.gamma == calibrated else f"(γ_N is {float(calibrated):.6g})"),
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
