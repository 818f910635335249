"""A finer solution, brought back to the centres of the coarse cells.

All of it is sums over fine cells, with weights that are products of one for each axis. So each rank works out what its
own cells add, an axis at a time, and sends that to the few ranks whose coarse cells lie near.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mpird.lattice.geometry import Lattice
from mpird.parallel.grid import ProcessGrid
from mpird.stepping.probes import lagrange
from mpird.stepping.solver import Solver
from mpird.stepping.totals import extremes

# For an axis and some coarse cells along it: each one's fine cells, and one or more sets of weights for those.
Rule = Callable[[int, np.ndarray], tuple[np.ndarray, list[np.ndarray]]]
# The halo's messages, on the same communicator, have lower tags.
TAG = 1000
# A fit that misses its cells by this share of the field's range spans a thin wall, and says nothing of either side.
_WORST_FIT = 0.05


def owners(grid: ProcessGrid, cells: Sequence[np.ndarray]) -> list[int]:
    """In order, the ranks whose blocks hold any of a product of sorted cells along each axis."""

    def stop_of(axis: int, place: int) -> int:
        return grid.block(place * math.prod(grid.counts[axis + 1 :])).slices[axis].stop

    places: list[list[int]] = [[] for _ in cells]
    for axis, left in enumerate(cells):
        while len(left):
            place = bisect.bisect_right(range(grid.counts[axis]), left[0], key=functools.partial(stop_of, axis))
            places[axis].append(place)
            left = left[left >= stop_of(axis, place)]
    return [int(np.ravel_multi_index(place, grid.counts)) for place in itertools.product(*places)]


def coarse_cells_near(fine: Solver, coarse: Lattice, axis: int, rule: Rule) -> np.ndarray:
    """All whose rules could use this rank's fine cells. None reaches further from its centre than it has cells."""
    part, count = fine.block.slices[axis], coarse.shape[axis]
    reach, factor = rule(axis, np.zeros(1, int))[0].size, fine.plan.lattice.shape[axis] / count
    ends = math.floor((part.start - reach) / factor) - 1, math.ceil((part.stop + reach) / factor) + 1
    return np.unique(np.arange(*ends) % count)


def _delivered(
    fine: Solver, shares: np.ndarray, reached: list[np.ndarray], rule: Rule, coarse: ProcessGrid
) -> np.ndarray:
    """The sum of all ranks' shares in this rank's coarse block. Its own lie in the `reached` cells. Collective."""
    communicator, parcels = fine.communicator, {}
    for rank in owners(coarse, reached):
        other = coarse.block(rank)
        picks = [(cells >= part.start) & (cells < part.stop) for cells, part in zip(reached, other.slices, strict=True)]
        places = [cells[pick] - first for cells, pick, first in zip(reached, picks, other.start, strict=True)]
        parcels[rank] = places, shares[np.ix_(*picks)]
    sends = [communicator.isend(parcel, rank, TAG) for rank, parcel in parcels.items() if rank != communicator.rank]
    block = coarse.block(communicator.rank)
    needed = [np.unique(rule(axis, np.arange(part.start, part.stop))[0]) for axis, part in enumerate(block.slices)]
    result = np.zeros((*block.shape, shares.shape[-1]))
    for rank in owners(fine.grid, needed):
        places, values = parcels[rank] if rank == communicator.rank else communicator.recv(source=rank, tag=TAG)
        result[np.ix_(*places)] += values
    for send in sends:
        send.wait()
    return result


def _sums(fine: Solver, field: np.ndarray, rule: Rule, coarse: ProcessGrid) -> dict[tuple, np.ndarray]:
    """Weighted sums on this rank's coarse block. Collective.

    Each axis has sets of weights numbered from 0. There is a sum for each choice of them whose numbers add up to less
    than their count, as there is a monomial for each choice of powers.
    """
    block, reached = fine.block, []
    shares: dict[tuple, np.ndarray] = {(): field}
    for axis in range(field.ndim):
        near = coarse_cells_near(fine, coarse.lattice, axis, rule)
        cells, sets = rule(axis, near)
        cells = cells - block.start[axis]
        owned = (cells >= 0) & (cells < block.shape[axis])
        targets, earlier, shares = np.flatnonzero(owned.any(axis=1)), shares, {}
        for choice, share in earlier.items():
            source = np.moveaxis(share, axis, 0)
            for number, weights in enumerate(sets[: len(sets) - sum(choice)]):
                summed = np.zeros((len(targets), *source.shape[1:]))
                for own, cell, weight in zip(owned[targets].T, cells[targets].T, weights[targets].T, strict=True):
                    summed[own] += weight[own].reshape(-1, *[1] * (field.ndim - 1)) * source[cell[own]]
                shares[*choice, number] = np.moveaxis(summed, 0, axis)
        reached.append(near[targets])
    result = _delivered(fine, np.stack(list(shares.values()), axis=-1), reached, rule, coarse)
    return dict(zip(shares, np.moveaxis(result, -1, 0), strict=True))


def _fitted(fine: Solver, field: np.ndarray, shown: np.ndarray, coarse: ProcessGrid, wanted: np.ndarray) -> np.ndarray:
    """In the `wanted` coarse cells: a quadratic, fitted by least squares to the fine cells nearby that are shown."""
    lattice = fine.plan.lattice

    def rule(powers: int, axis: int, targets: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        count = lattice.shape[axis]
        factor = count / coarse.lattice.shape[axis]
        places, reach = (targets[:, None] + 0.5) * factor - 0.5, math.ceil(1.25 * factor) + 2
        cells = np.floor(places).astype(int) + np.arange(1 - reach, reach + 1)
        offsets = (cells - places) / max(1.0, 0.4 * factor)
        weights = np.exp(-(offsets**2) / 2) * (lattice.periodic[axis] | (cells >= 0) & (cells < count))
        return cells % count, [weights * offsets**power for power in range(powers)]

    lowest, highest = extremes(field, shown, fine.communicator)
    values = np.where(shown != 0, (field - lowest) / ((highest - lowest) or 1), 0)
    moments, loads, squares = (
        {powers: own[wanted] for powers, own in _sums(fine, one, functools.partial(rule, count), coarse).items()}
        for one, count in ((1.0 * (shown != 0), 5), (values, 3), (values**2, 1))
    )
    terms = list(loads)
    entries = [moments[tuple(np.add(one, other))] for one, other in itertools.product(terms, repeat=2)]
    matrices, right = np.stack(entries, -1).reshape(-1, len(terms), len(terms)), np.stack(list(loads.values()), -1)
    # Where the cells do not settle a term, as across a thin strip, it is left out.
    degrees = np.diag([1e-9 * sum(term) ** 3 for term in terms]) * matrices[:, :1, :1] + 1e-300 * np.eye(len(terms))
    fits = np.linalg.solve(matrices + degrees, right[..., None])[..., 0]
    misses, weight = squares[terms[0]] - (fits * right).sum(axis=1), moments[terms[0]]
    return np.where((weight > 0) & (misses < _WORST_FIT**2 * weight), lowest + (highest - lowest) * fits[:, 0], np.nan)


def restrict(fine: Solver, name: str, field: np.ndarray, coarse: ProcessGrid) -> tuple[np.ndarray, np.ndarray]:
    """A fine field at the centres of this rank's coarse block, and where those are clear of walls. Collective.

    It is found by Lagrange interpolation, or just read off where an odd refinement has the same centres. Beside a wall,
    that may need cells which the species does not have. A less exact fit to those that it has stands in.
    """
    lattice, shown, system = fine.plan.lattice, fine.domains.shown(name), fine.plan.system
    factor = lattice.shape[0] / coarse.lattice.shape[0]
    points = 1 if factor % 2 == 1 else 4 if shown is not None else max(6, fine.plan.order + 4)

    def rule(axis: int, targets: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        is_closed = all(system.named(name).boundary[lattice.axes[axis], side].kind == "zero-flux" for side in (0, 1))
        centres = coarse.lattice.origin[axis] + (targets + 0.5) * coarse.lattice.spacings[axis]
        cells, weights = lagrange(
            lattice, axis, centres, points, is_closed and not system.transport_keys and points > 6
        )
        return cells, [weights]

    (result,) = _sums(fine, field if shown is None else np.where(shown, field, np.nan), rule, coarse).values()
    is_clear = ~np.isnan(result)
    if shown is not None and factor > 1:
        result[~is_clear] = _fitted(fine, field, shown, coarse, ~is_clear)
    return result, is_clear
