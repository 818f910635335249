"""What a step costs a rank that has all its neighbours, measured by letting it exchange its halo with itself.

    mpirun -n RANKS python tools/inner_rank.py CONFIG RESULT.json BLOCKS

BLOCKS is JSON: a list of [shape, cut], where `cut` says along which of x, y and z there are neighbours. Every rank
measures at once, so that they share the memory as in a real run. `scaling.py` calls this, and makes its model from it.
"""

import json
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.kernels.records import COMPUTE, RECEIVE, SEND
from mpird.kernels.tiling import Schedule
from mpird.kernels.wave import Wave
from mpird.lattice.geometry import AXES
from mpird.methods.plan import make_plan
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.halo import messages
from mpird.parallel.requests import route
from mpird.parallel.world import Communicator, world
from mpird.stepping.factory import make_solver

_BATCH_SECONDS, _BATCHES = 0.05, 5


@dataclass(frozen=True)
class Cost:
    seconds: float
    """Of a step, or a stage, with messages that take no time on their way."""
    halo_seconds: float
    """The part of that in packing and in MPI."""
    exchanges: list[tuple[int, float]]
    """For each in a round: its bytes, and the steps' worth of work that is done while they travel."""
    depth: int
    """The steps in a round."""

    def waiting(self, latency: float, bandwidth: float) -> float:
        """The seconds that a network adds to a step. An exchange's messages travel at once, and share the bandwidth."""
        work = self.seconds - self.halo_seconds
        return sum(max(0, latency + size / bandwidth - done * work) for size, done in self.exchanges) / self.depth


def _exchanges(schedule: Schedule | Wave, halo_bytes: int) -> list[tuple[int, float]]:
    """`halo_bytes` are those of a whole halo."""
    geometry, sizes, overlaps, is_travelling = schedule.geometry, [], [], False
    for sweep in schedule.round(schedule.depth)[0]:
        if sweep["action"] == SEND:
            planes = geometry.size[0] + 2 * geometry.halo[0]
            sizes.append(halo_bytes * int(sweep["levels"] or planes) // planes)
            overlaps.append(0.0)
        if sweep["action"] in (SEND, RECEIVE):
            is_travelling = sweep["action"] == SEND
        elif sweep["action"] == COMPUTE and is_travelling:
            growth = np.arange(sweep["levels"])[:, None] * (sweep["high_slope"] - sweep["low_slope"])
            sides = np.maximum(sweep["high"] - sweep["low"] + growth, 0)
            overlaps[-1] += float(sides.prod(axis=1).sum() / geometry.extent.prod())
    return list(zip(sizes, overlaps, strict=True))


def measure(config: Config, shape: list[int], cut: list[bool], everyone: Communicator) -> Cost:
    """Of a block that is full of the config's equations. Its walls, mask and events are left out."""
    from mpi4py import MPI

    plain = dict.fromkeys(
        (
            "sources",
            "stimuli",
            "membranes",
            "lattice.mask",
            "lattice.domain",
            "lattice.symmetry",
            "lattice.process_grid",
            "time.until",
        )
    )
    plain |= {f"species.{name}.{word}": None for name in config.species for word in ("boundary", "domain")}
    walls = {axis: "periodic" if is_cut else "zero-flux" for axis, is_cut in zip(AXES, cut, strict=False)}
    plan = make_plan(
        load(load(config, plain | {"lattice.boundary": None}), {"lattice.shape": shape, "lattice.boundary": walls})
    )
    grid = ProcessGrid(plan.lattice, (1,) * len(shape), talks_to_itself=True)
    with make_solver(plan, MPI.COMM_SELF, grid=grid) as solver:
        solver.initialise()
        solver.tune()
        stepper, space = solver.stepper, solver.method.space
        steps, batches = stepper.engine.schedule.depth, []
        while len(batches) < _BATCHES:
            everyone.Barrier()
            began, work, halo = time.perf_counter(), solver.work, stepper.halo_seconds
            while solver.work < work + steps:
                solver.approach(
                    1e300 if not plan.is_calibrated else solver.time + 2 * steps * plan.step, work + steps - solver.work
                )
            seconds = everyone.allreduce(time.perf_counter() - began, op=max)
            if seconds < _BATCH_SECONDS:
                steps *= 2
            else:
                batches.append(np.array([seconds, stepper.halo_seconds - halo]) / (solver.work - work))
        crossed = max(stepper.kernel(solver.usual_leg()).axes_crossed)
        cells = sum(message.cells for message in messages(grid, 0, space.halo, crossed))
        size = cells * space.moving_fields * plan.dtype.itemsize
        schedule = stepper.engine.schedule
        return Cost(*np.median(batches, axis=0).tolist(), _exchanges(schedule, size), schedule.depth)


if __name__ == "__main__":
    ranks = world()
    # As between nodes.
    os.environ["MPIRD_EXCHANGE"] = "mpi" if route() == "shared" else route()
    costs = [asdict(measure(load(sys.argv[1]), *block, ranks)) for block in json.loads(sys.argv[3])]
    if ranks.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(costs))
