"""The quadrature of ∫ F·∇(1/r) over where a species lives, for a current F that is known in its cells.

The integral is Σ M·F over the cells, with the moment M = volume × ∇(1/r) at the centre. F along an axis is the mean
over the cell's links. Beside a wall that is one-sided, and off by O(Δx) in a layer O(Δx) thick. So the sum is of second
order, whatever holds on the wall.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError
from mpird.lattice.geometry import Block
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.cutting import above, below
from mpird.stepping.solver import Solver

# The longest side of a cutout, by dimension.
_SIDES = {1: 1 << 17, 2: 512, 3: 64}
# A cell that a plane wall cuts is at most so many faces from one whose centre is inside.
_FARTHEST = 2


@dataclass(frozen=True)
class Lead:
    key: str
    species: str
    point: tuple[float, ...]
    """x, y and z."""


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where the bottom is not positive."""
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0)


class Tissue:
    """A body over one part of a block. Arrays cover the cutout's region, and hold to one cell beyond the part."""

    def __init__(self, part: Block, cutout: Cutout, body: Body) -> None:
        self.part, self.cutout, self.body = part, cutout, body
        lattice, filling = cutout.lattice, cutout.filling(body)
        self._axes, self._centres, is_real = range(lattice.dimension), [], np.ones(cutout.region.shape, bool)
        for axis, cells in enumerate(np.ix_(*(np.arange(own.start, own.stop) for own in cutout.region.slices))):
            wrapped = cells % lattice.shape[axis]
            # A cutout mirrors the lattice at its walls, but no tissue lies there.
            is_real &= lattice.periodic[axis] | (wrapped == cells)
            self._centres.append(lattice.origin[axis] + (wrapped + 0.5) * lattice.spacings[axis])
        is_live, self._is_shown = filling.is_live & is_real, filling.is_shown & is_real
        self._volumes = lattice.cell_volume * cutout.cut(body.extent, body.has_membranes).volumes * is_live
        self._faces = [filling.faces[axis] * (is_live & above(is_live, axis)) for axis in self._axes]

    def links(self, axis: int) -> np.ndarray:
        """The open share of the face above each cell. A cell that is not shown holds a wall's value, and has none."""
        return self._faces[axis] * (self._is_shown & above(self._is_shown, axis))

    @functools.cached_property
    def _handovers(self) -> list[tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]]:
        """The cut cells that are not shown, farthest first, with the neighbours whose current stands for theirs.

        Each entry has flat indices, and for each direction the neighbours' indices and shares.
        """
        is_served, handovers = self._is_shown.flatten(), []
        for _ in range(_FARTHEST):
            cells, ways = np.flatnonzero((self._volumes.ravel() > 0) & ~is_served), []
            for faces, stride in zip(self._faces, self._volumes.strides, strict=True):
                up, down = ((cells + way * stride // self._volumes.itemsize) % is_served.size for way in (1, -1))
                ways += [(up, faces.take(cells) * is_served[up]), (down, faces.take(down) * is_served[down])]
            whole = functools.reduce(np.add, (shares for _, shares in ways))
            handovers.append((cells, [(others, ratio(shares, whole)) for others, shares in ways]))
            is_served[cells[whole > 0]] = True
        return handovers[::-1]

    def _sharpened(self, gradient: np.ndarray, axis: int) -> np.ndarray:
        """Volume × (g − δ²g/6) for one component g of ∇(1/r), with δ² over the links along its axis.

        The mean over two links is F + δ²F/6. That would blur a front, and lower its lead by several percent at a point
        two cells away. Summed by parts, this takes the blur back, and leaves the lead of a uniform current as it is.
        """
        shared = np.minimum(self._volumes, above(self._volumes, axis)) * self.links(axis)
        rises = shared * (above(gradient, axis) - gradient)
        return self._volumes * gradient - (rises - below(rises, axis)) / 6

    def moments(self, lead: Lead) -> list[np.ndarray]:
        """M along each axis."""
        spacings, count = self.cutout.lattice.spacings, len(self._axes)
        offsets = [place - centres for place, centres in zip(lead.point[:count][::-1], self._centres, strict=True)]
        aside = sum(place * place for place in lead.point[count:])
        gaps = (np.maximum(np.abs(own) - spacing / 2, 0) for own, spacing in zip(offsets, spacings, strict=True))
        # Nearer than this, 1/r is not smooth over a cell. Within a fibre, the integral does not even exist.
        is_near = sum(gap * gap for gap in gaps) + aside < (1 - 1e-9) * max(spacings) ** 2
        if (is_near & (self._volumes > 0))[self.part.within(self.cutout.region)].any():
            raise InputError(
                f"{lead.key}: the point ({', '.join(f'{place:g}' for place in lead.point)}) of ecg() is within one "
                f"spacing ({max(spacings):g}) of the cells that hold {lead.species}, where 1/r cannot be resolved. "
                "Move it farther out, or if it is outside them, use a finer lattice."
            )
        # ∇(1/r) = (point − x)/r³
        squares = np.asarray(sum(own * own for own in offsets) + aside)
        cubes = squares * np.sqrt(squares)
        moments = [self._sharpened(ratio(own, cubes), axis) for axis, own in enumerate(offsets)]
        for moment in moments:
            for cells, ways in self._handovers:
                for others, shares in ways:
                    moment.flat[others] += shares * moment.take(cells)
            moment *= self._is_shown
        return moments


def onto_links(values: np.ndarray, links: np.ndarray, axis: int) -> Sequence[np.ndarray]:
    """What the link above each cell gets of the values at its lower and its upper end, which share them by opening."""
    shares = ratio(values, links + below(links, axis))
    return links * shares, links * above(shares, axis)


def tissues(solver: Solver, species: str) -> Iterator[Tissue]:
    """The parts of this rank's block that are not far from where a species lives."""
    lattice, body = solver.plan.lattice, solver.method.space.bodies[species].body
    for part in solver.block.boxes(_SIDES[lattice.dimension]):
        # In a domain, the margin that a cutout has for its masses also covers the handovers.
        cutout = Cutout(part, solver.plan.system, lattice, reach=3)
        if not cutout.is_empty(body):
            yield Tissue(part, cutout, body)
