"""The values of a surface's hidden cells, after a script has set the shown ones."""

from collections.abc import Callable

import numpy as np

from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.cells import steps_within
from mpird.stepping.surfaces.fits import unit, weighted, weights_along


def _kept_share(new: np.ndarray, old: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """How much of the old values' pattern is left in the new ones, for each row."""
    counts = np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    after, before = (is_known * (one - one.sum(axis=1, keepdims=True) / counts) for one in (new, old))
    spread, is_same = (before * before).sum(axis=1), (new == old).all(axis=1)
    return np.clip(np.divide((after * before).sum(axis=1), spread, out=1.0 * is_same, where=spread > 0), 0, 1)


def along_surface(
    name: str, new: np.ndarray, old: np.ndarray, solver: Solver, padded: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The new values, with NaN in the hidden cells that have no shown neighbour. Collective, as `padded` is.

    A hidden cell takes a linear fit to its shown neighbours. It keeps its own departure from that as far as they keep
    their pattern, so values that are set back as they were read change no bit.
    """
    lattice, is_shown = solver.plan.lattice, np.asarray(solver.domains.shown(name)) != 0
    hidden = np.argwhere((np.asarray(solver.domains.live(name)) != 0) & ~is_shown)
    steps, own = steps_within(1, lattice.dimension), tuple(hidden.T)
    near = tuple(np.moveaxis(hidden[:, None] + 1 + steps, -1, 0))
    result = np.where(is_shown, new, np.nan)
    after, before = (padded(np.where(is_shown, one, np.nan).astype(float))[near] for one in (new, old))
    offsets = [one.astype(float) for one in solver.domains.offsets(name)]
    normals = np.stack([one[own] for one in offsets], axis=-1)
    points = np.nan_to_num(np.stack([padded(one)[near] for one in offsets], axis=-1)) - normals[:, None]
    # A hidden cell's centre is never on the surface, so its offset gives the normal.
    normals, is_known = unit(normals / lattice.fineness), np.isfinite(after)
    weights = weights_along(steps + points * lattice.fineness, is_known, normals, 1)
    after, before, present = np.nan_to_num(after), np.nan_to_num(before), old[own].astype(float)
    fit, earlier = weighted(weights, after), weighted(weights, before)
    values = present + (fit - earlier) + (_kept_share(after, before, is_known) - 1) * (present - earlier)
    result[own] = np.where((after >= 0).all(axis=1), np.maximum(values, np.minimum(present, 0)), values)
    return result
