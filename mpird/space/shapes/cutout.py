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
from mpird.space.shapes.shape import DOUBTFUL, INSIDE, NEARLY, Shape

# How far beyond a wall it is seen what lies there, in cells.
_BEYOND = 0.25
# The wall's area and its depth in a held cell, which then takes the wall's value at once.
_HELD_AREA, _HELD_DEPTH = 1e9, 1e-9


@dataclass(frozen=True)
class Filling:
    """A body's cells. `faces` link them, and `passages` also lead to held cells."""

    is_live: np.ndarray
    is_shown: np.ndarray
    masses: np.ndarray
    volumes: np.ndarray
    """What totals weigh by: the masses, but at a wall with a fixed value."""
    faces: list[np.ndarray]
    passages: list[np.ndarray]
    is_deep: np.ndarray
    """Whole, and out of a stencil's reach of any wall."""


@dataclass(frozen=True)
class FixedWall:
    """Dense arrays, as `Wall` has them for some cells."""

    areas: np.ndarray
    depths: np.ndarray
    offsets: list[np.ndarray]
    """From the centre to where the wall's value is taken."""
    leanings: list[np.ndarray]
    """Each axis's share of the conduction."""


Method = TypeVar("Method", bound=Callable[..., Any])


def _once(method: Method) -> Method:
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

    def values(self, graph: Node, across: int | None = None) -> np.ndarray:
        """At the centres, or on the faces along an axis. What is not finite outside a shape is taken from inside."""
        values = sample_around(graph, self.system, self.lattice, self.region, across)
        if self.system.inside is None or (is_finite := np.isfinite(values)).all():
            return values
        is_bad = ~is_finite & ~self._centres(self.system.inside)
        values = mended(values, is_bad, is_finite)
        return np.where(is_bad & ~np.isfinite(values), 0, values)

    @_once
    def _centres(self, graph: Node | None) -> np.ndarray:
        if graph is None:
            return np.ones(self.region.shape, bool)
        return sample_around(graph, self.system, self.lattice, self.region) != 0

    @_once
    def medium(self, graph: Node | None, extent: Node | None) -> np.ndarray | None:
        if graph is None:
            return None
        values = sample_around(graph, self.system, self.lattice, self.region)
        if extent is not None:
            inside = self._centres(extent)
            values = mended(values, ~inside & ~(values > 0) & self.cut(extent, True).is_live, inside)
        return np.clip(np.nan_to_num(values), 0, 1)

    @_once
    def _shape(self, graph: Node) -> Shape:
        return Shape(graph, self.system, self.lattice, self.region)

    @_once
    def cut(self, graph: Node | None, keeps_slivers: bool) -> Cut:
        if graph is None:
            return whole_cells(np.ones(self.region.shape, bool))
        return cut_cells(self._shape(graph), self.region, self.lattice, keeps_slivers)

    @_once
    def _links(self, graph: Node) -> tuple[np.ndarray, list[tuple[np.ndarray, ...]]]:
        """Which centres are inside. For each axis, the links that meet the wall, and how far from each end."""
        shape, kinds = self._shape(graph), self._shape(graph).kinds
        is_free, doubtful = kinds == INSIDE, np.flatnonzero(kinds == DOUBTFUL)
        is_free.flat[doubtful] = shape.holds(cell_corners(doubtful, self.region, self.lattice) + 0.5)
        broken = []
        for axis in self._axes:
            cells = np.flatnonzero((kinds == DOUBTFUL) | (kinds != above(kinds, axis)))
            ends = is_free.flat[cells], above(is_free, axis).flat[cells]
            *reaches, is_whole = shape.stretches(cell_corners(cells, self.region, self.lattice) + 0.5, axis, ends)
            broken.append((cells[~is_whole], *(reach[~is_whole] for reach in reaches)))
        return is_free, broken

    @_once
    def _open(self, body: Body) -> Cut:
        """The cut with the mask and the symmetry's measure."""
        cut, kept = self.cut(body.cut, body.has_membranes), self._centres(self.system.mask)
        if self.system.mask is None and not self.lattice.symmetry:
            return cut
        faces = [cut.faces[axis] * self._face_measures[axis] * (kept & above(kept, axis)) for axis in self._axes]
        return Cut(cut.volumes * self._cell_measure * kept, faces, cut.is_live & kept)

    def is_empty(self, body: Body) -> bool:
        if body.extent is not None and not self._shape(body.extent).kinds.any():
            return True
        return not self._centres(self.system.mask).any()

    def _doubled_layers(self) -> list[tuple[int, int, int]]:
        layers = []
        for axis, name in enumerate(self.lattice.axes):
            for side in (0, 1):
                layer = side * (self.lattice.shape[axis] - 1) - self.region.start[axis]
                is_plain = all(species.boundary[name, side].is_plain for species in self.system.species)
                layers += [(axis, side, layer)] * (0 < layer < self.region.shape[axis] and not is_plain)
        return layers

    @_once
    def filling(self, body: Body) -> Filling:
        cut = self._open(body)
        is_live, is_free, volumes, faces, passages = cut.is_live, cut.is_live, cut.volumes, cut.faces, cut.faces
        if body.free is not None:
            inside, broken = self._links(body.free)
            is_free, whole = cut.is_live & inside, self.cut(body.extent, body.has_membranes)
            faces = [cut.faces[axis] * (is_free & above(is_free, axis)) for axis in self._axes]
            passages = [cut.faces[axis] * (is_free ^ above(is_free, axis)) for axis in self._axes]
            is_live = is_free | (whole.is_live & cut.is_live)
            for axis in self._axes:
                faces[axis].flat[broken[axis][0]] = 0
                is_live |= (passages[axis] > 0) | below(passages[axis] > 0, axis)
                passages[axis] += faces[axis]
        held = volumes * is_free
        if body.cut is not None and not all(
            shares.min() == shares.max() for shares in self.cut(body.cut, body.has_membranes).faces
        ):
            media = [np.asarray(self.medium(medium, body.extent)) for medium in body.media]
            least = least_mass(faces, media, self._doubled_layers())
            # A whole cell needs nothing from others.
            held = masses(held, np.minimum(least, self._cell_measure, out=least), faces)
        shares = (
            held if body.free is None else whole.volumes * self._cell_measure * is_live + (held - volumes * is_free)
        )
        is_live = is_live & ((held > 0) | ~is_free)
        is_deep = self._deep(is_free & (held == self._cell_measure) & (volumes == held), faces)
        is_shown = is_free & (volumes > NEARLY * self._cell_measure)
        return Filling(is_live, is_shown, np.where(is_free, held, 1.0), shares, faces, passages, is_deep)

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

    @_once
    def wall(self, body: Body) -> Wall:
        """The wall that cuts its cells."""
        wall = wall_of(self.cut(body.cut, body.has_membranes), self.lattice)
        places = cell_corners(wall.cells, self.region, self.lattice)[-1] + 0.5
        measure = self.lattice.measure(places + wall.depths * wall.normals[-1] * self.lattice.fineness[-1])
        areas = wall.areas * measure * self.filling(body).is_live.flat[wall.cells]
        return Wall(wall.cells, areas, wall.depths, wall.normals)

    def dense(self, body: Body, values: np.ndarray) -> np.ndarray:
        """From values in the cells of a body's `wall`."""
        result = np.zeros(self.region.shape)
        result.flat[self.wall(body).cells] = values
        return result

    @_once
    def faces_onto(self, body: Body, graph: Node | None) -> np.ndarray:
        """For each cell of a body's `wall`, whether a shape lies just beyond it."""
        wall, fineness = self.wall(body), np.array(self.lattice.fineness)[:, None]
        points = (
            cell_corners(wall.cells, self.region, self.lattice)
            + 0.5
            + (wall.depths + _BEYOND) * wall.normals * fineness
        )
        return np.ones(len(wall.cells), bool) if graph is None else self._shape(graph).holds(points)

    def membrane_areas(self, one: Body, other: Body) -> np.ndarray:
        """The same for both sides, so that what one loses the other gains."""
        sides = (
            self.dense(own, self.wall(own).areas * self.faces_onto(own, far.extent))
            for own, far in ((one, other), (other, one))
        )
        return np.maximum(*sides) * self.filling(one).is_live * self.filling(other).is_live

    @_once
    def fixed_wall(self, body: Body) -> FixedWall:
        cut, filling, fineness = self._open(body), self.filling(body), self.lattice.fineness
        from scipy import ndimage

        assert body.free is not None
        inside, broken = self._links(body.free)
        extent, shape = self.cut(body.extent, body.has_membranes), self.region.shape
        # The normal, from the volumes around, turns the links' faces into the wall's area.
        slopes = [np.abs(ndimage.sobel(extent.volumes, axis)) * fineness[axis] for axis in self._axes]
        steepest = np.sqrt(sum(slope * slope for slope in slopes))
        areas, parts, offsets = (
            np.zeros(shape),
            [np.zeros(shape) for _ in self._axes],
            [np.zeros(shape) for _ in self._axes],
        )
        for axis, (links, *reaches) in enumerate(broken):
            for end, reach in enumerate(reaches):
                cells = (links + end * inside.strides[axis]) % inside.size
                opening, share = (
                    cut.faces[axis].flat[links] * inside.flat[cells] * fineness[axis],
                    np.maximum(reach, NEARLY),
                )
                slant = np.where(
                    steepest.flat[cells] > 0, slopes[axis].flat[cells] / np.maximum(steepest.flat[cells], 1e-300), 1
                )
                areas.flat[cells] += opening * np.maximum(slant, 0.01)
                parts[axis].flat[cells] += opening * fineness[axis] / share
                offsets[axis].flat[cells] += opening * (1 - 2 * end)
        conduction, is_held = sum(parts, np.zeros(shape)), filling.is_live & ~inside
        inverse = np.divide(1, conduction, out=np.zeros(shape), where=conduction > 0)
        return FixedWall(
            np.where(is_held, _HELD_AREA, areas),
            np.where(conduction > 0, areas * inverse, _HELD_DEPTH),
            [offset * inverse for offset in offsets],
            [np.where(is_held, 1 / len(parts), part * inverse) for part in parts],
        )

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
