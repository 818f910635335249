"""Means over the open parts of faces, which a flow needs beside a wall.

A flow with no divergence that runs along a wall takes out of a cut cell just what it brings in. The faces show that
only if each carries the integral of the flow over its open part. Whole faces are integrated too, or the cells between
the two kinds would not balance.
"""

import itertools

import numpy as np

from mpird.expressions.graph import Node
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutout import Cutout, once
from mpird.space.shapes.cutting import GAUSS, Pieces, cell_corners
from mpird.space.shapes.edges import values_near

# Some cells, the offsets of their points with axes (axis, point, cell), and the points' weights.
Rule = tuple[np.ndarray, np.ndarray, np.ndarray]


@once
def _rules(cutout: Cutout, body: Body, axis: int) -> list[Rule]:
    """For the whole faces above cells along an axis, and for the cut ones. A symmetry's measure is in the weights."""
    assert body.extent is not None
    lattice, shares = cutout.lattice, cutout.cut(body.extent, body.has_membranes).faces[axis]
    ticks = [[0.5] if own == axis else [-GAUSS, GAUSS] for own in range(lattice.dimension)]
    whole, points = np.flatnonzero(shares == 1), np.array(list(itertools.product(*ticks))).T
    rules = [(whole, np.broadcast_to(points[..., None], (*points.shape, len(whole))), np.ones((points.shape[1], 1)))]
    if len(cut := np.flatnonzero((shares > 0) & (shares < 1))):
        pieces = Pieces(cutout.shape(body.extent), cell_corners(cut, cutout.region, lattice))
        rules.append((cut, *pieces.face_points(axis)))
    measured = []
    for cells, offsets, weights in rules:
        places = cells % shares.shape[-1] + cutout.region.start[-1] + 0.5
        middles = lattice.measure(places + 0.5 * (axis == lattice.dimension - 1))
        weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
        measured.append((cells, offsets, weights * lattice.measure(places + offsets[-1]) / np.maximum(middles, 1e-300)))
    return measured


def face_means(cutout: Cutout, body: Body, graph: Node, axis: int) -> np.ndarray:
    result = cutout.values(graph, axis).copy()
    for cells, offsets, weights in _rules(cutout, body, axis):
        sums, whole = (weights * values_near(cutout, graph, cells, offsets, axis)).sum(axis=0), weights.sum(axis=0)
        result.flat[cells] = np.divide(sums, whole, out=result.take(cells), where=whole > 0)
    return result


def face_sizes(cutout: Cutout, body: Body, axis: int) -> np.ndarray:
    """With a symmetry, a cut face's size follows the radius of its open part, and not that of its middle."""
    result = cutout.filling(body).faces[axis].copy()
    for cells, _, weights in _rules(cutout, body, axis)[1:]:
        result.flat[cells] *= weights.sum(axis=0)
    return result
