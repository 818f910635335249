"""The geometry of the bodies over one part of the lattice, as arrays.

Each value depends only on what lies within a fixed distance of its cell, and a cutout has that much margin. So no bit
depends on how the lattice is cut. Lengths count the least spacing, and volumes count `Lattice.cell_volume`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from mpird.expressions.graph import Node
from mpird.lattice.geometry import Block, Lattice
from mpird.model.compartments import both
from mpird.model.sampling import mended, sample_around
from mpird.model.system import System
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutting import Cut, Wall, above, below, cell_corners, cut_cells, wall_of, whole_cells
from mpird.space.shapes.masses import ROUNDS, least_mass, masses
from mpird.space.shapes.shape import NEARLY, Shape

# How far beyond a wall it is seen what lies there, in cells.
_BEYOND = 0.25
# The most cells along each side of a cutout that has shapes, by dimension.
SIDES_IN_A_DOMAIN = {1: 1 << 20, 2: 1032, 3: 132}


@dataclass(frozen=True)
class Filling:
    """A body's cells, and the faces that link them."""

    is_live: np.ndarray
    is_shown: np.ndarray
    masses: np.ndarray
    """The volumes by which steps and totals weigh the cells."""
    faces: list[np.ndarray]
    is_deep: np.ndarray
    """Whole, and out of a stencil's reach of any wall."""


Method = TypeVar("Method", bound=Callable[..., Any])


def once(method: Method) -> Method:
    """Unlike `functools.cache`, it lets the arrays go with the cutout."""

    @functools.wraps(method)
    def remembered(cutout: "Cutout", *arguments: object) -> object:
        if (method, *arguments) not in cutout.known:
            cutout.known[method, *arguments] = method(cutout, *arguments)
        return cutout.known[method, *arguments]

    return cast(Method, remembered)


class Cutout:
    def __init__(self, block: Block, system: System, lattice: Lattice, reach: int) -> None:
        """`reach` is the radius of the stencils."""
        self.system, self.lattice, self._reach = system, lattice, reach
        self.region = block.grown(ROUNDS + 3 + reach if system.domain_keys else 1 + reach)
        self._axes = range(lattice.dimension)
        places = self.region.start[-1] + np.arange(self.region.shape[-1])
        self._cell_measure = lattice.measure(places + 0.5, is_cell=True)
        self._face_measures = [lattice.measure(places + 0.5 + 0.5 * (axis == self._axes[-1])) for axis in self._axes]
        self.known: dict[tuple, object] = {}

    @once
    def values(self, graph: Node, across: int | None = None) -> np.ndarray:
        """At the centres, or on the faces along an axis. What is not finite outside a shape is taken from inside."""
        values = sample_around(graph, self.system, self.lattice, self.region, across)
        if self.system.inside is None or (is_finite := np.isfinite(values)).all():
            return values
        is_bad = ~is_finite & ~self.centres(self.system.inside)
        values = mended(values, is_bad, is_finite)
        return np.where(is_bad & ~np.isfinite(values), 0, values)

    @once
    def centres(self, graph: Node | None) -> np.ndarray:
        if graph is None:
            return np.ones(self.region.shape, bool)
        return sample_around(graph, self.system, self.lattice, self.region) != 0

    @once
    def from_inside(self, graph: Node, size: Node, extent: Node | None) -> np.ndarray:
        """A coefficient. A cut cell centred outside takes its neighbours' mean, if its own `size` is not above 0."""
        values = sample_around(graph, self.system, self.lattice, self.region)
        if extent is not None:
            sizes = values if size is graph else sample_around(size, self.system, self.lattice, self.region)
            inside = self.centres(extent)
            values = mended(values, ~inside & ~(sizes > 0) & self.cut(extent, True).is_live, inside)
        return np.nan_to_num(values)

    @once
    def medium(self, graph: Node | None, extent: Node | None) -> np.ndarray | None:
        return None if graph is None else np.clip(self.from_inside(graph, graph, extent), 0, 1)

    @once
    def shape(self, graph: Node) -> Shape:
        return Shape(graph, self.system, self.lattice, self.region)

    @once
    def cut(self, graph: Node | None, keeps_slivers: bool) -> Cut:
        if graph is None:
            return whole_cells(np.ones(self.region.shape, bool))
        return cut_cells(self.shape(graph), self.region, self.lattice, keeps_slivers)

    @once
    def _open(self, body: Body) -> Cut:
        """The cut with the mask and the symmetry's measure."""
        cut, kept = self.cut(body.extent, body.has_membranes), self.centres(self.system.mask)
        if self.system.mask is None and not self.lattice.symmetry:
            return cut
        faces = [cut.faces[axis] * self._face_measures[axis] * (kept & above(kept, axis)) for axis in self._axes]
        return Cut(cut.volumes * self._cell_measure * kept, faces, cut.is_live & kept)

    def is_empty(self, body: Body) -> bool:
        if body.extent is not None and not self.shape(body.extent).kinds.any():
            return True
        return not self.centres(self.system.mask).any()

    def _doubled_layers(self) -> list[tuple[int, int, int]]:
        layers = []
        for axis, name in enumerate(self.lattice.axes):
            for side in (0, 1):
                layer = side * (self.lattice.shape[axis] - 1) - self.region.start[axis]
                is_plain = all(species.boundary[name, side].is_plain for species in self.system.species)
                layers += [(axis, side, layer)] * (0 < layer < self.region.shape[axis] and not is_plain)
        return layers

    @once
    def filling(self, body: Body) -> Filling:
        """The cut cells, with the masses that make them stable at the calibrated step.

        A step takes γ Σ a from a cell, over its faces' open shares a. A sliver's volume is smaller than that, so it is
        given what it lacks, and its neighbours lose as much. That moves mass by a cell, and so keeps second order.
        """
        cut = self._open(body)
        held = cut.volumes * cut.is_live
        if body.extent is not None and not all(
            shares.min() == shares.max() for shares in self.cut(body.extent, body.has_membranes).faces
        ):
            media = [np.asarray(self.medium(medium, body.extent)) for medium in body.media]
            least = least_mass(cut.faces, media, self._doubled_layers())
            # A whole cell needs nothing from others.
            held = masses(held, np.minimum(least, self._cell_measure, out=least), cut.faces)
        is_whole = cut.is_live & (held == self._cell_measure) & (cut.volumes == held)
        is_shown = cut.is_live & (cut.volumes > NEARLY * self._cell_measure)
        if body.has_laws:
            is_shown &= self.centres(body.extent)
            is_clear = cut.volumes == self._cell_measure
            for axis in self._axes:
                is_clear = is_clear & above(is_clear, axis) & below(is_clear, axis)
            is_whole &= is_clear
        return Filling(cut.is_live & (held > 0), is_shown, held, cut.faces, self._deep(is_whole, cut.faces))

    def _deep(self, is_whole: np.ndarray, faces: list[np.ndarray]) -> np.ndarray:
        """The whole cells whose links and squares are all open. Other transport needs their neighbours to be so too."""
        for axis in self._axes:
            is_open = faces[axis] == self._face_measures[axis]
            is_open &= below(is_open, axis)
            is_whole = is_whole & is_open
            for other in (other for other in self._axes if other != axis and not self.system.transport_keys):
                is_whole &= above(is_open, other) & below(is_open, other)
        for axis in [*self._axes] * self._reach if self.system.transport_keys else ():
            is_whole = is_whole & above(is_whole, axis) & below(is_whole, axis)
        return is_whole

    @once
    def wall(self, body: Body) -> Wall:
        """The wall that cuts its cells."""
        wall = wall_of(self.cut(body.extent, body.has_membranes), self.lattice)
        places = cell_corners(wall.cells, self.region, self.lattice)[-1] + 0.5
        measure = self.lattice.measure(places + wall.depths * wall.normals[-1] * self.lattice.fineness[-1])
        areas = wall.areas * measure * self.filling(body).is_live.flat[wall.cells]
        return Wall(wall.cells, areas, wall.depths, wall.normals)

    def dense(self, body: Body, values: np.ndarray) -> np.ndarray:
        """From values in the cells of a body's `wall`."""
        result = np.zeros(self.region.shape)
        result.flat[self.wall(body).cells] = values
        return result

    @once
    def faces_onto(self, body: Body, graph: Node | None) -> np.ndarray:
        """For each cell of a body's `wall`, whether a shape lies just beyond it."""
        wall, fineness = self.wall(body), np.array(self.lattice.fineness)[:, None]
        points = (
            cell_corners(wall.cells, self.region, self.lattice)
            + 0.5
            + (wall.depths + _BEYOND) * wall.normals * fineness
        )
        return np.ones(len(wall.cells), bool) if graph is None else self.shape(graph).holds(points)

    def membrane_areas(self, one: Body, other: Body) -> np.ndarray:
        """The same for both sides, so that what one loses the other gains."""
        sides = (
            self.dense(own, self.wall(own).areas * self.faces_onto(own, far.extent))
            for own, far in ((one, other), (other, one))
        )
        return np.maximum(*sides) * self.filling(one).is_live * self.filling(other).is_live

    def overlap(self, own: Body, other: Body) -> np.ndarray:
        """The share of each of a body's cells in which another is too, by mass, so that reactions conserve."""
        volumes = [self.cut(body.extent, body.has_membranes).volumes for body in (own, other)]
        shared = self.cut(both(own.extent, other.extent), False).volumes
        weights = [self.filling(body).masses for body in (own, other)]
        # Where one lies within the other, all of its mass counts.
        within = [
            np.where(np.abs(shared - one) < NEARLY, mass, np.inf) for one, mass in zip(volumes, weights, strict=True)
        ]
        mass = np.where(np.minimum(*within) < np.inf, np.minimum(*within), shared * self._cell_measure)
        if own.extent is self.system.domain:
            mass = weights[1]
        is_both = self.filling(own).is_live & self.filling(other).is_live & (shared > 0)
        return np.divide(mass, weights[0], out=np.zeros(mass.shape), where=is_both)
