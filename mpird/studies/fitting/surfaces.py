"""Data on the species of surfaces, which are measured at the surfaces' points and averaged by area."""

import numpy as np

from mpird.errors import InputError
from mpird.expressions.graph import Node, symbols
from mpird.methods.plan import Plan
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.stepping.surfaces.cells import cells_near
from mpird.stepping.surfaces.fits import REACH, cells_of, in_batches, surroundings

_SHARE_OF_THE_WAY = 0.6


def surface_of(observed: Node, system: System, key: str) -> Surface | None:
    """The one that an observed expression is on, if any."""
    homes = {system.surfaces.get(name): name for name in system.names if name in symbols(observed)}
    if len(homes) > 1:
        one, other, *_ = homes.values()
        raise InputError(
            f"{key}.observe: {one} and {other} do not live on one surface, so they have no values in common places. "
            f'Give each a data set of its own, or observe amounts, as in "total({one}) + total({other})".'
        )
    return next(iter(homes), None)


def drawn_in(surface: Surface, positions: np.ndarray, plan: Plan, are_pixels: bool) -> np.ndarray:
    """The positions, moved most of the way to the surface so that a finer lattice has values for them too.

    They are NaN where the model has no value. A pixel must lie in a cell that the surface cuts.
    """
    lattice, holding = plan.lattice, cells_of(positions, plan.lattice)
    cells = cells_near(holding, REACH, lattice.whole, surface, plan.system, lattice).shown
    is_on = cells.rows_of(holding, lattice) >= 0 if are_pixels else np.full(len(positions), bool(len(cells)))
    places, rows = np.unique(positions[is_on], axis=0, return_inverse=True)
    for batch in in_batches(len(places)):
        around = surroundings(cells, places[batch], lattice)
        places[batch] += np.where(around.is_near[:, None], _SHARE_OF_THE_WAY * lattice.spacing * around.feet, np.nan)
    result = np.full(positions.shape, np.nan)
    result[is_on] = places[rows.ravel()]
    return result
