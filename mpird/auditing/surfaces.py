"""Warnings about the regions of holds and stimuli on surfaces, which are asked at the surfaces' own points."""

import numpy as np

from mpird.expressions.graph import symbols
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.parallel.world import Communicator
from mpird.stepping.surfaces.cells import cells_in
from mpird.stepping.surfaces.shares import Condition


def surface_region_warnings(plan: Plan, block: Block, communicator: Communicator) -> dict[str, str]:
    """By key, for regions that miss their surface or whose edge lies in it. Moving ones are not judged. Collective."""
    system, lattice, warnings = plan.system, plan.lattice, {}
    changes = [
        one
        for one in (*system.holds, *system.stimuli)
        if one.species in system.surfaces and "t" not in symbols(one.region)
    ]
    for surface in dict.fromkeys(system.surfaces[one.species] for one in changes):
        cells = cells_in(block, surface, system, lattice).shown
        points, rows = cells.places(lattice)[:, None], np.arange(len(cells))
        for change in (one for one in changes if system.surfaces[one.species] == surface):
            condition, key = Condition(change.region, cells, system, lattice, block), f"{change.key}.region"
            holds, above, below = (one != 0 for one in (condition.at(points, rows), *condition.beside(points, rows)))
            kinds = holds, above | below, above != below, (above != below) & ~holds
            held, touched, on_edge, left_out = communicator.allreduce(np.array([one.sum() for one in kinds]))
            if left_out and on_edge > max(touched / 2, 4 * (lattice.dimension > 1)):
                warnings[key] = (
                    f"{key} has its edge in the surface of {change.species}, so chance decides which points it holds. "
                    "Let it reach past the surface on both sides."
                )
            elif not held:
                warnings[key] = (
                    f"{key} holds no point of the surface of {change.species}, so it does nothing. Widen it, or refine."
                )
    return warnings
