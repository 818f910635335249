"""The weights of the links between cut cells, and the mass that keeps a sliver stable at the calibrated step."""

import itertools
from collections.abc import Sequence

import numpy as np

from mpird.space.shapes.cutting import above, below

LARGEST_GAMMA = 1 / 6
# Each takes a debt one cell further.
ROUNDS = 7
_ENOUGH = 1 - 1e-15


def face_weight(shares: np.ndarray, medium: np.ndarray | None, axis: int) -> np.ndarray:
    """A face conducts by the harmonic mean of its two cells, which is exact for layers."""
    if medium is None:
        return shares
    low, high = np.minimum(medium, other := above(medium, axis)), np.maximum(medium, other)
    return shares * (2 * low * np.divide(high, low + high, out=np.zeros_like(low), where=low > 0))


def square_weight(faces: Sequence[np.ndarray], medium: np.ndarray | None, a: int, b: int) -> np.ndarray:
    """Of the four cells above each cell along two axes. One closed face shuts it, so nothing leaks diagonally."""
    least = np.minimum(np.minimum(faces[a], above(faces[a], b)), np.minimum(faces[b], above(faces[b], a)))
    if medium is None:
        return least
    pairs = np.minimum(medium, above(medium, a))
    return least * np.minimum(pairs, above(pairs, b))


def least_mass(
    faces: Sequence[np.ndarray], medium: np.ndarray | None, doubled: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    """What a cell must hold, so that a step takes no more than all of it.

    `doubled` lists the axis, the side and the layer of any cells with a fixed value just half a cell away.
    """
    direct = [face_weight(shares, medium, axis).copy() for axis, shares in enumerate(faces)]
    leaving = np.zeros(faces[0].shape)
    for a, b in itertools.combinations(range(len(faces)), 2):
        squares = square_weight(faces, medium, a, b) / 6
        beside = squares + below(squares, b)
        direct[a] -= beside
        direct[b] -= squares + below(squares, a)
        leaving += beside + below(beside, a)
    for axis, weights in enumerate(direct):
        leaving += weights + below(weights, axis)
    for axis, side, layer in doubled:
        np.moveaxis(leaving, axis, 0)[layer] += np.moveaxis(direct[axis], axis, 0)[layer - 1 + side]
    return LARGEST_GAMMA * leaving


def masses(volumes: np.ndarray, least: np.ndarray, faces: Sequence[np.ndarray]) -> np.ndarray:
    """Each cell is raised to its `least`, and takes what it lacks from its neighbours, by what they can spare.

    A neighbour that cannot pay passes the debt on. What is left in the end, as in a tiny speck, is just added.
    """
    result, needed = volumes.ravel().copy(), least.ravel()
    wealth = np.maximum(result - needed, 0) + 1e-3 * result + 1e-12
    steps = [stride // volumes.itemsize for stride in volumes.strides]
    debtors = np.flatnonzero(result < needed * _ENOUGH)
    for _ in range(ROUNDS):
        debtors = debtors[(debtors >= steps[0]) & (debtors < len(result) - steps[0])]
        debts, ways = needed[debtors] - result[debtors], []
        for shares, step in zip(faces, steps, strict=True):
            ways += [(debtors + step, shares.flat[debtors]), (debtors - step, shares.flat[debtors - step])]
        weights = [shares * wealth[others] for others, shares in ways]
        result[debtors], whole = needed[debtors], np.maximum(sum(weights), 1e-300)
        for (others, _), weight in zip(ways, weights, strict=True):
            result[others] -= debts * (weight / whole)
        reached = np.unique(np.concatenate([others for others, _ in ways]))
        debtors = reached[result[reached] < needed[reached] * _ENOUGH]
    result[debtors] = needed[debtors]
    return result.reshape(volumes.shape)
