"""The weights of the links between cut cells, and the mass that keeps a sliver stable at the calibrated step."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mpird.space.shapes.cutting import above, below

LARGEST_GAMMA = 1 / 6
# Each takes a debt one cell further.
ROUNDS = 7
_ENOUGH = 1 - 1e-15


# Gives an array's entries for the cells one step up along some axes.
Fetch = Callable[..., np.ndarray]


def _for_all_cells(values: np.ndarray, *axes: int) -> np.ndarray:
    return np.roll(values, -1, axes) if axes else values


def face_weight(shares: np.ndarray, medium: np.ndarray | None, axis: int, at: Fetch = _for_all_cells) -> np.ndarray:
    """A face conducts by the harmonic mean of its two cells, which is exact for layers."""
    if medium is None:
        return at(shares)
    low, high = np.minimum(at(medium), other := at(medium, axis)), np.maximum(at(medium), other)
    return at(shares) * (2 * low * np.divide(high, low + high, out=np.zeros_like(low), where=low > 0))


def square_weight(
    faces: Sequence[np.ndarray], medium: np.ndarray | None, a: int, b: int, at: Fetch = _for_all_cells
) -> np.ndarray:
    """Of the four cells above each cell along two axes. One closed face shuts it, so nothing leaks diagonally."""
    least = np.minimum(at(faces[a]), at(faces[b]))
    for axis, other in ((a, b), (b, a)):
        np.minimum(least, at(faces[axis], other), out=least)
    if medium is not None:
        least *= np.minimum(np.minimum(at(medium), at(medium, a)), np.minimum(at(medium, b), at(medium, a, b)))
    return least


def least_mass(
    faces: Sequence[np.ndarray], media: Sequence[np.ndarray], doubled: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    """What a cell must hold, so that a step takes no more than all of it, in a uniform medium or any of these.

    `doubled` lists the axis, the side and the layer of any cells with a fixed value just half a cell away.
    """
    axes, steps = range(len(faces)), np.array(faces[0].strides) // faces[0].itemsize
    is_near, is_open = (
        np.any([test(shares) for shares in faces], axis=0) for test in (lambda a: a != 1, lambda a: a > 0)
    )
    for axis in axes:
        is_near, is_open = is_near | above(is_near, axis) | below(is_near, axis), is_open | below(is_open, axis)
    for axis, _, layer in doubled:
        np.moveaxis(is_near, axis, 0)[layer] = True
    cells = np.flatnonzero(is_near & is_open)

    def fetch(*lower: int) -> Fetch:
        return lambda values, *upper: values.take(cells + (steps[[*upper]].sum() - steps[[*lower]].sum()), mode="wrap")

    def leaving(medium: np.ndarray | None) -> np.ndarray:
        direct = {
            (a, side): face_weight(faces[a], medium, a, fetch(*[a] * (1 - side))) for a in axes for side in (0, 1)
        }
        result = np.zeros(len(cells))
        for (a, b), sides in itertools.product(itertools.combinations(axes, 2), itertools.product((0, 1), repeat=2)):
            square = square_weight(faces, medium, a, b, fetch(*[a] * (1 - sides[0]), *[b] * (1 - sides[1]))) / 6
            result += square
            direct[a, sides[0]] -= square
            direct[b, sides[1]] -= square
        for axis, side, layer in doubled:
            result += direct[axis, side] * (np.unravel_index(cells, is_near.shape)[axis] == layer)
        return result + sum(direct.values())

    least = is_open * (LARGEST_GAMMA * (2 * len(axes) - len(axes) * (len(axes) - 1) / 3))
    least.flat[cells] = LARGEST_GAMMA * np.max([*map(leaving, (None, *media))], axis=0)
    return least


def masses(volumes: np.ndarray, least: np.ndarray, faces: Sequence[np.ndarray]) -> np.ndarray:
    """Each cell is raised to its `least`, and takes what it lacks from its neighbours, by what they can spare.

    A neighbour that cannot pay passes the debt on. What is left in the end, as in a tiny speck, is just added.
    """
    result, needed = volumes.ravel().copy(), least.ravel()

    def wealth(cells: np.ndarray) -> np.ndarray:
        return np.maximum((own := volumes.take(cells)) - needed[cells], 0) + 1e-3 * own + 1e-12

    steps = [stride // volumes.itemsize for stride in volumes.strides]
    debtors = np.flatnonzero(result < needed * _ENOUGH)
    for _ in range(ROUNDS):
        debtors = debtors[(debtors >= steps[0]) & (debtors < len(result) - steps[0])]
        debts, ways = needed[debtors] - result[debtors], []
        for shares, step in zip(faces, steps, strict=True):
            ways += [(debtors + step, shares.flat[debtors]), (debtors - step, shares.flat[debtors - step])]
        weights = [shares * wealth(others) for others, shares in ways]
        result[debtors], whole = needed[debtors], np.maximum(sum(weights), 1e-300)
        for (others, _), weight in zip(ways, weights, strict=True):
            result[others] -= debts * (weight / whole)
        reached = np.concatenate([others for others, _ in ways])
        debtors = np.unique(reached[result[reached] < needed[reached] * _ENOUGH])
    result[debtors] = needed[debtors]
    return result.reshape(volumes.shape)
