"""A finer solution on a surface, brought to the surface's points on the coarse lattice."""

import math
from fractions import Fraction

import numpy as np

from mpird.lattice.geometry import Lattice
from mpird.parallel.agreement import together
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.cells import SurfaceCells, cells_in, joined
from mpird.stepping.surfaces.fits import REACH, Fit, in_batches, surroundings
from mpird.stepping.totals import amount
from mpird.studies.verifying.restriction import TAG, coarse_cells_near, owners


def _fetched(
    fine: Solver, own: SurfaceCells, values: np.ndarray, coarse: ProcessGrid
) -> tuple[SurfaceCells, np.ndarray]:
    """From all ranks' fine cells and their values, those in and around this rank's coarse block. Collective."""
    lattice, communicator = fine.plan.lattice, fine.communicator

    def rule(axis: int, targets: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        factor = lattice.shape[axis] / coarse.lattice.shape[axis]
        # A cell's point can lie outside it, by more along an axis whose cells are shorter.
        reach = REACH + 1 + math.ceil(factor * math.hypot(*lattice.spacings) / (2 * lattice.spacings[axis]))
        middles = np.floor((targets[:, None] + 0.5) * factor).astype(int)
        return (middles + np.arange(-reach, reach + 1)) % lattice.shape[axis], []

    def needed_by(rank: int) -> list[np.ndarray]:
        parts = enumerate(coarse.block(rank).slices)
        return [np.unique(rule(axis, np.arange(part.start, part.stop))[0]) for axis, part in parts]

    reached, parcels = [], {}
    for axis, part in enumerate(fine.block.slices):
        near = coarse_cells_near(fine, coarse.lattice, axis, rule)
        cells = rule(axis, near)[0]
        reached.append(near[((cells >= part.start) & (cells < part.stop)).any(axis=1)])
    for rank in owners(coarse, reached):
        picks = np.all([np.isin(*pair) for pair in zip(own.indices.T, needed_by(rank), strict=True)], axis=0)
        parcels[rank] = own.only(picks), values[picks]
    sends = [communicator.isend(parcel, rank, TAG) for rank, parcel in parcels.items() if rank != communicator.rank]
    received = [
        parcels[rank] if rank == communicator.rank else communicator.recv(source=rank, tag=TAG)
        for rank in owners(fine.grid, needed_by(communicator.rank))
    ]
    for send in sends:
        send.wait()
    whole, rows = joined([part for part, _ in received], lattice)
    return whole, np.concatenate([part for _, part in received])[rows]


def _nearest_points(targets: SurfaceCells, coarse: Lattice, cells: SurfaceCells, fine: Lattice) -> np.ndarray:
    """To the coarse centres, by the finer normals. How far the coarse lattice misplaces them is part of its error."""
    places = targets.places(coarse)
    for batch in in_batches(len(places) if len(cells) else 0):
        normals, offsets = surroundings(cells, places[batch], fine).normals, coarse.spacing * targets.offsets[batch]
        along = offsets - normals * (offsets * normals).sum(axis=1, keepdims=True)
        places[batch] -= along * normals.any(axis=1, keepdims=True)
    return places


def order_on_surface(
    first: np.ndarray, second: np.ndarray, factors: list[Fraction], communicator: Communicator
) -> float:
    """From three lattices' differences, by their mean squares, since the largest wobbles with the cut. Collective.

    Errors that each lattice's own cut makes are unrelated, and so add as squares. Others shrink in one pattern.
    """
    products = first * first, second * second, first * second, (first + second) ** 2
    one, two, both, across = (amount(np.append(own, 0.0), None, communicator) for own in products)
    is_alike, low, high = both > 0.7 * math.sqrt(one) * math.sqrt(two), -20.0, 40.1
    for _ in range(50):
        order = (low + high) / 2
        middle, finest = (float(factor) ** -order for factor in factors[1:])
        ratio = ((1 - finest) / (middle - finest)) ** 2 if is_alike else (1 + finest**2) / (middle**2 + finest**2)
        low, high = (order, high) if ratio * two < across else (low, order)
    return low


def restrict_on_surfaces(
    fine: Solver, fields: dict[str, np.ndarray], coarse: ProcessGrid
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """As `restrict` does, for all the species on surfaces. Collective."""
    system, lattice, block = fine.plan.system, fine.plan.lattice, coarse.block(fine.communicator.rank)
    results: dict[str, np.ndarray] = {}
    for surface in dict.fromkeys(system.surfaces.values()):
        names = [name for name, own in system.surfaces.items() if own == surface]
        if lattice.shape == coarse.lattice.shape and fine.grid == coarse:
            results |= {name: np.where(np.asarray(fine.domains.shown(name)), fields[name], np.nan) for name in names}
            continue
        with together(fine.communicator):
            own = cells_in(fine.block, surface, system, lattice).shown
            targets = cells_in(block, surface, system, coarse.lattice).shown
        values = np.stack([fields[name][own.within(fine.block)] for name in names], axis=-1)
        cells, values = _fetched(fine, own, values, coarse)
        fit = Fit(cells, _nearest_points(targets, coarse.lattice, cells, lattice), lattice, degree=2)
        for name, column in zip(names, values.T, strict=True):
            results[name] = np.full(block.shape, np.nan)
            results[name][targets.within(block)] = fit(column)
    return {name: (values, ~np.isnan(values)) for name, values in results.items()}
