"""A surface on the lattice: its area in each cell, and the links along which a species diffuses on it.

A cell's value is that at the point of the surface which is nearest to its centre. Diffusion on a surface is the limit
of diffusion in a thin shell about it (Schwartz et al., 2005). So the links are those of a shell one cell thick: a face
conducts by the share of it that lies in the shell. Where the spacings h differ, that is |n h| thick, and conducts as
much less. No link is negative, and a field that is linear along a plane is steady. Lengths count the least spacing.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from mpird.expressions.graph import Node
from mpird.model.surfaces import Surface
from mpird.space.shapes.cutout import Cutout, once
from mpird.space.shapes.cutting import Wall, above, below, cell_corners, wall_of
from mpird.space.shapes.edges import values_near
from mpird.space.shapes.layers import Layer, layers_near, unit
from mpird.space.shapes.masses import face_weight

# Less area than the first counts as none. With less than the second, a piece's own plane is not to be trusted.
_NO_AREA, _FAINT = 1e-9, 1e-6
# A face that is thinner than this across the surface is taken to be so thick, to keep a formula's divisor from 0.
_THINNEST = 1e-3
# How far to each side of the surface it is seen whether a domain lies there.
_BESIDE = 0.25


@dataclass(frozen=True)
class Sheet:
    """Over a cutout's region. Areas and links are per volume of a whole cell."""

    areas: np.ndarray
    links: dict[int, np.ndarray]
    """By axis, for the face above each cell."""
    cells: np.ndarray
    """The flat indices of the cells that may hold a value."""
    offsets: np.ndarray
    """From their centres to the surface, with axes (axis, cell)."""
    is_crowded: np.ndarray
    """For each of them, whether another layer of the surface lies within its reach."""
    bends: np.ndarray
    """For each of them, as in `Layer`."""

    def dense(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self.areas.shape)
        result.flat[self.cells] = values
        return result


def _on_side(cutout: Cutout, surface: Surface) -> Sheet:
    assert surface.side
    lattice, (name, side) = cutout.lattice, surface.side
    across, cut = lattice.axes.index(name), cutout.cut(surface.within, False)
    places = [np.arange(part.start, part.stop) for part in cutout.region.slices]
    is_beside = np.ix_(*places)[across] == side * (lattice.shape[across] - 1)
    is_beside = is_beside & cutout.centres(cutout.system.mask) & cut.is_live
    fineness, radii = lattice.fineness[across], places[-1] + 0.5 + (side - 0.5) * (name == "x")
    areas = is_beside * (cut.faces[across] if side else below(cut.faces[across], across)) * fineness
    links = {}
    for axis in (axis for axis in range(lattice.dimension) if axis != across):
        is_joined, measure = (
            (areas > 0) & above(areas > 0, axis),
            lattice.measure(radii + 0.5 * (axis == len(places) - 1)),
        )
        links[axis] = is_joined * cut.faces[axis] * fineness * measure
    cells = np.flatnonzero(areas)
    offsets = np.zeros((lattice.dimension, len(cells)))
    offsets[across] = (side - 0.5) / fineness
    return Sheet(
        areas * lattice.measure(radii), links, cells, offsets, np.zeros(len(cells), bool), np.zeros(len(cells))
    )


def _share_in_shell(depths: np.ndarray, widths: list[np.ndarray]) -> np.ndarray:
    """Of a face whose middle is at some depth, and whose two edges each span a width of depths.

    That is the density of a sum of three uniform variates, of widths 1, p and q: Σ ± (±½ ± p/2 ± q/2 − |d|)₊² / (2pq).
    """
    p, q = (np.maximum(width, _THINNEST) for width in (*widths, np.zeros(1))[:2])
    sums = np.zeros(len(depths))
    for a, b, c in itertools.product((1, -1), repeat=3):
        sums += a * b * c * np.maximum((a + b * p + c * q) / 2 - np.abs(depths), 0) ** 2
    shares = sums / (2 * p * q)
    return np.where(shares > _FAINT, shares, 0)


def _shell_links(cutout: Cutout, cells: np.ndarray, layers: list[Layer]) -> dict[int, np.ndarray]:
    """The shells of two layers add up. So what a side of the lattice cuts off one is made good by its mirror image."""
    lattice, shape, links = cutout.lattice, cutout.region.shape, {}
    fineness = np.array(lattice.fineness)[:, None]
    for axis in range(lattice.dimension) if lattice.dimension > 1 else ():
        others = cells + int(np.prod(shape[axis + 1 :]))
        near, shares = np.minimum(np.searchsorted(cells, others), len(cells) - 1), np.zeros(len(cells))
        for here, there in itertools.product(layers, repeat=2):
            own = np.flatnonzero(((here.normals * there.normals[:, near]).sum(axis=0) > 0) & (cells[near] == others))
            spans = np.abs(unit(here.normals[:, own] + there.normals[:, near[own]])) / fineness
            depths, thickness = (here.depths[own] + there.depths[near[own]]) / 2, np.linalg.norm(spans, axis=0)
            shares[own] += _share_in_shell(depths / thickness, [*np.delete(spans, axis, 0) / thickness]) / thickness
        radii = cells % shape[-1] + cutout.region.start[-1] + 0.5 + 0.5 * (axis == lattice.dimension - 1)
        links[axis] = np.zeros(shape)
        links[axis].flat[cells] = shares * lattice.measure(radii)
    return links


def _on_edge(cutout: Cutout, surface: Surface) -> Sheet:
    lattice, region, fineness = cutout.lattice, cutout.region, np.array(cutout.lattice.fineness)[:, None]
    wall = wall_of(cutout.cut(surface.shape, True), lattice)
    own = wall.areas > _NO_AREA
    wall = Wall(wall.cells[own], wall.areas[own], wall.depths[own], wall.normals[:, own])
    cells, (nearest, opposite) = layers_near(wall, region, lattice)
    normals, pieces = nearest.normals, np.searchsorted(cells, wall.cells)
    offsets, areas = nearest.depths * normals, np.zeros(len(cells))
    offsets[:, pieces] = np.where(wall.areas > _FAINT, wall.depths * wall.normals, offsets[:, pieces])
    points = cell_corners(cells, region, lattice) + 0.5 + offsets * fineness
    areas[pieces] = wall.areas * lattice.measure(points[-1, pieces])
    is_kept = cutout.centres(cutout.system.mask).flat[cells]
    if surface.within is not None:
        sides = (cutout.shape(surface.within).holds(points + way * normals * fineness) for way in (_BESIDE, -_BESIDE))
        is_kept &= np.logical_or(*sides)
    cells, dense = cells[is_kept], np.zeros(region.shape)
    dense.flat[cells] = areas[is_kept]
    links = _shell_links(cutout, cells, [nearest.only(is_kept), opposite.only(is_kept)])
    return Sheet(dense, links, cells, offsets[:, is_kept], opposite.is_real[is_kept], nearest.bends[is_kept])


@once
def sheet_of(cutout: Cutout, surface: Surface) -> Sheet:
    return (_on_side if surface.side else _on_edge)(cutout, surface)


def on_sheet(cutout: Cutout, surface: Surface, graph: Node, aside: float = 0.0) -> np.ndarray:
    """A graph of position at the points of a sheet's `cells`, or so many cells further along the normal."""
    sheet, fineness = sheet_of(cutout, surface), np.array(cutout.lattice.fineness)[:, None]
    return values_near(cutout, graph, sheet.cells, sheet.offsets * fineness + aside * unit(sheet.offsets * fineness))


@once
def conductances(cutout: Cutout, surface: Surface, share: float | Node) -> dict[int, np.ndarray]:
    """The links times a species' D, which is given as a share of the run's largest."""
    links = sheet_of(cutout, surface).links
    if isinstance(share, Node):
        medium = sheet_of(cutout, surface).dense(np.clip(np.nan_to_num(on_sheet(cutout, surface, share)), 0, 1))
        return {axis: face_weight(own, medium, axis) for axis, own in links.items()}
    return {axis: share * own for axis, own in links.items()}


@once
def masses_on(cutout: Cutout, surface: Surface, share: float | Node) -> np.ndarray:
    """The area by which steps and totals weigh each cell. With no diffusion, it is the true area a.

    A sliver would then be unstable, and a cell of the shell that the surface misses would have no mass at all. The mean
    M of a cell's links is another measure of area, and one that grows with them. So the mass is (1 − β) a + β M, with β
    such that a calibrated step takes no more than ⅔ of it. What enters by a and spreads over this mass is evened out
    within a step or so, whatever D is. That keeps second order.
    """
    sheet, fineness = sheet_of(cutout, surface), cutout.lattice.fineness

    def summed(links: dict[int, np.ndarray]) -> np.ndarray:
        each = (fineness[axis] ** 2 * (own + below(own, axis)) for axis, own in links.items())
        return sum(each, np.zeros(sheet.areas.shape))

    needed, whole = summed(conductances(cutout, surface, share)) / 4, summed(sheet.links)
    weight = 2 * sum(fineness[axis] ** 2 for axis in sheet.links)
    blend = np.divide(weight * needed, whole, out=np.zeros(whole.shape), where=whole > 0)
    return np.maximum(1 - blend, 0) * sheet.areas + needed
