"""A finer solution, brought back to the centres of the coarse cells.

All of it is sums over fine cells, with weights that are products of one for each axis. So each rank works out what its
own cells add, an axis at a time, and sends that.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mpird.parallel.grid import ProcessGrid
from mpird.stepping.probes import lagrange
from mpird.stepping.solver import Solver
from mpird.stepping.totals import extremes

# For one axis: each coarse centre's fine cells, and their weights.
Rule = tuple[np.ndarray, np.ndarray]
# A fit that misses its cells by this share of the field's range spans a thin wall, and says nothing of either side.
_WORST_FIT = 0.05


def _sums(
    fine: Solver, field: np.ndarray, rules: Sequence[Sequence[Rule]], coarse: ProcessGrid
) -> dict[tuple, np.ndarray]:
    """Weighted sums on this rank's coarse block. Collective.

    Each axis has rules numbered from 0. There is a sum for each choice of them whose numbers add up to less than their
    count, as there is a monomial for each choice of powers.
    """
    block, communicator, reached = fine.block, fine.communicator, []
    shares: dict[tuple, np.ndarray] = {(): field}
    for axis, own_rules in enumerate(rules):
        cells = own_rules[0][0] - block.start[axis]
        owned = (cells >= 0) & (cells < block.shape[axis])
        targets, earlier, shares = np.flatnonzero(owned.any(axis=1)), shares, {}
        for choice, share in earlier.items():
            source = np.moveaxis(share, axis, 0)
            for number, (_, weights) in enumerate(own_rules[: len(own_rules) - sum(choice)]):
                summed = np.zeros((len(targets), *source.shape[1:]))
                for own, cell, weight in zip(owned[targets].T, cells[targets].T, weights[targets].T, strict=True):
                    summed[own] += weight[own].reshape(-1, *[1] * (field.ndim - 1)) * source[cell[own]]
                shares[*choice, number] = np.moveaxis(summed, 0, axis)
        reached.append(targets)
    stacked, parcels = np.stack(list(shares.values()), axis=-1), []
    for other in map(coarse.block, range(communicator.size)):
        picks = [(cells >= part.start) & (cells < part.stop) for cells, part in zip(reached, other.slices, strict=True)]
        places = [cells[pick] - first for cells, pick, first in zip(reached, picks, other.start, strict=True)]
        parcels.append((places, stacked[np.ix_(*picks)]) if all(map(len, places)) else None)
    result = np.zeros((*coarse.block(communicator.rank).shape, len(shares)))
    for places, values in filter(None, communicator.alltoall(parcels)):
        result[np.ix_(*places)] += values
    return dict(zip(shares, np.moveaxis(result, -1, 0), strict=True))


def _fitted(fine: Solver, field: np.ndarray, shown: np.ndarray, coarse: ProcessGrid, wanted: np.ndarray) -> np.ndarray:
    """In the `wanted` coarse cells: a quadratic, fitted by least squares to the fine cells nearby that are shown."""
    lattice, rules = fine.plan.lattice, []
    for axis, count in enumerate(lattice.shape):
        factor = count / coarse.lattice.shape[axis]
        places, reach = (
            (np.arange(coarse.lattice.shape[axis])[:, None] + 0.5) * factor - 0.5,
            math.ceil(1.25 * factor) + 2,
        )
        cells = np.floor(places).astype(int) + np.arange(1 - reach, reach + 1)
        offsets = (cells - places) / max(1.0, 0.4 * factor)
        weights = np.exp(-(offsets**2) / 2) * (lattice.periodic[axis] | (cells >= 0) & (cells < count))
        rules.append([(cells % count, weights * offsets**power) for power in range(5)])
    lowest, highest = extremes(field, shown, fine.communicator)
    values = np.where(shown != 0, (field - lowest) / ((highest - lowest) or 1), 0)
    moments, loads, squares = (
        {powers: own[wanted] for powers, own in _sums(fine, one, [own[:count] for own in rules], coarse).items()}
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
    points, rules = 1 if factor % 2 == 1 else 4 if shown is not None else max(6, fine.plan.order + 4), []
    for axis, word in enumerate(lattice.axes):
        is_closed = all(system.named(name).boundary[word, side].kind == "zero-flux" for side in (0, 1))
        is_mirrored = is_closed and not system.transport_keys and points > 6
        rules.append([lagrange(lattice, axis, coarse.lattice.centres(axis), points, is_mirrored)])
    (result,) = _sums(fine, field if shown is None else np.where(shown, field, np.nan), rules, coarse).values()
    is_clear = ~np.isnan(result)
    if shown is not None and factor > 1:
        result[~is_clear] = _fitted(fine, field, shown, coarse, ~is_clear)
    return result, is_clear
