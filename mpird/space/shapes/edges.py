"""A part of a body's wall, as seen from the cut cells and from their neighbours. Lengths count the least spacing."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, largest_parts, replace, symbol
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutout import Cutout, once
from mpird.space.shapes.cutting import cell_corners

_NO_DEPTH, _SWEEPS = 1e-9, 3


class Part(NamedTuple):
    """Where one of some shapes lies just beyond a body's wall, or else where none of them does."""

    beyond: tuple[Node | None, ...]
    is_there: bool


@dataclass(frozen=True)
class Edge:
    """Each array has an entry for each of `cells`, which are flat indices into a region of this `shape`."""

    shape: tuple[int, ...]
    cells: np.ndarray
    areas: np.ndarray
    """Per volume of a whole cell, and 0 in a cell that is not cut."""
    depths: np.ndarray
    """From the centre to the wall. It is negative for a centre that is outside, and never 0."""
    normals: np.ndarray
    overhangs: np.ndarray
    """How far the centre is outside."""

    def dense(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape)
        result.flat[self.cells] = values
        return result


def _affordable(overhangs: np.ndarray, cells: np.ndarray, areas: np.ndarray, cutout: Cutout, body: Body) -> np.ndarray:
    """The overhangs, lowered until no cell hands on more area than it has: Σ a (c − c_neighbour) ≤ A over its faces.

    A plane wall meets that by itself. A curved one may miss it a little, and a corner by more.
    """
    faces, dense = cutout.filling(body).faces, np.zeros(cutout.region.cells)
    links = []
    for shares, fineness, stride in zip(faces, cutout.lattice.fineness, faces[0].strides, strict=True):
        step = stride // shares.itemsize
        links += [(cells + step, shares.take(cells)), (cells - step, shares.take(cells - step, mode="wrap"))]
        links[-2:] = [(others, weights * fineness**2) for others, weights in links[-2:]]
    whole = np.maximum(sum(weights for _, weights in links), 1e-300)
    for _ in range(_SWEEPS):
        dense[cells] = overhangs
        handed = sum(weights * dense.take(others, mode="wrap") for others, weights in links)
        overhangs = np.minimum(overhangs, (areas + handed) / whole)
    return overhangs


@once
def edge_of(cutout: Cutout, body: Body, part: Part) -> Edge:
    """A neighbour of an overhanging cell is handed some of its flux. Its wall is the mean of the planes beside it."""
    wall, shape, lattice = cutout.wall(body), cutout.region.shape, cutout.lattice
    is_beyond = np.any(
        [np.zeros(len(wall.cells), bool), *(cutout.faces_onto(body, one) for one in part.beyond)], axis=0
    )
    own = (is_beyond == part.is_there) & (wall.areas > 0)
    cells, areas, depths, normals = wall.cells[own], wall.areas[own], wall.depths[own], wall.normals[:, own]
    overhangs = _affordable(np.maximum(-depths, 0), cells, areas, cutout, body)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    steps = offsets @ np.cumprod([1, *shape[:0:-1]])[::-1]
    others = np.setdiff1d((cells[overhangs > 0, None] + steps) % cutout.region.cells, cells)
    others = others[cutout.filling(body).is_live.flat[others]]
    sums = np.zeros((2 + len(shape), len(others)))
    for offset, step in zip(offsets / lattice.fineness, steps, strict=True):
        near = np.minimum(np.searchsorted(cells, others + step), len(cells) - 1)
        seen = depths[near] + sum(length * along[near] for length, along in zip(offset, normals, strict=True))
        # A plane that has the cell behind it belongs to the far side of a thin wall.
        weights = areas[near] * ((cells[near] == others + step) & (seen > 0))
        sums += weights * np.array([np.ones(len(others)), seen, *normals[:, near]])
    lengths, none = np.sqrt((sums[2:] ** 2).sum(axis=0)), np.zeros(len(others))
    other_depths = np.divide(sums[1], sums[0], out=none + 0.5, where=sums[0] > 0)
    return Edge(
        shape,
        np.concatenate([cells, others]),
        np.concatenate([areas, none]),
        np.concatenate([np.where(np.abs(depths) < _NO_DEPTH, _NO_DEPTH, depths), other_depths]),
        np.concatenate([normals, sums[2:] / np.maximum(lengths, 1e-300)], axis=1),
        np.concatenate([overhangs, none]),
    )


def values_near(
    cutout: Cutout, graph: Node, cells: np.ndarray, offsets: np.ndarray | None = None, across: int | None = None
) -> np.ndarray:
    """A graph of position, at offsets from some cells' centres. They count cells, and have axes (axis, …, cell).

    Files and random numbers have one value in a cell, or on its face along `across`. So has what is not finite.
    """
    lattice, constants = cutout.lattice, cutout.system.scope.constants
    if cutout.system.scope.is_constant(graph):
        return np.full(len(cells) if offsets is None else offsets.shape[1:], evaluate([graph], constants)[0])
    usual = cutout.values(graph, across).take(cells)
    if offsets is None:
        return usual
    axes = [*map(symbol, lattice.axes)]
    parts = [part for part in largest_parts([graph], lambda node: node not in axes) if part.operation != "constant"]
    known = {f"part {n}": values_near(cutout, part, cells, across=across) for n, part in enumerate(parts)}
    (formula,) = replace([graph], dict(zip(parts, map(symbol, known), strict=True)))
    for axis, corners in enumerate(cell_corners(cells, cutout.region, lattice)):
        places, count = corners + 0.5 + offsets[axis], lattice.shape[axis]
        if not lattice.periodic[axis]:
            # Ghosts mirror the lattice.
            places = count - np.abs(count - np.abs(places))
        known[lattice.axes[axis]] = lattice.origin[axis] + places * lattice.spacings[axis]
    flat = {name: np.broadcast_to(values, offsets.shape[1:]).ravel() for name, values in known.items()}
    found = np.broadcast_to(evaluate([formula], flat)[0], offsets[0].size).reshape(offsets.shape[1:])
    return np.where(np.isfinite(found), found, usual)
