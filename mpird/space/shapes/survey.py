"""What the cells lose of a shape: thin parts, sharp corners, and a flow's way along a wall."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from mpird.expressions.graph import ZERO, Node, substitute, symbols
from mpird.lattice.geometry import Block
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.shapes.bodies import Body, body_of
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.cutting import above, below, cell_corners
from mpird.space.shapes.edges import values_near
from mpird.space.shapes.openings import face_means
from mpird.space.shapes.shape import DOUBTFUL
from mpird.space.shapes.surface_survey import SurfaceSurvey
from mpird.space.step_limit import at_start

# The tip of a wedge is too thin at any spacing, and takes up a cell or two.
_FEWEST_THIN_CELLS = 3
# Walls in neighbouring cells meet at a corner if their normals' product is below this. Each loses about so much area.
_CORNER, _LOST_IN_A_CORNER = 0.8, 0.1
_ALLOWED = 0.03


class Survey:
    """Sums over the cutouts of a block. Those of all ranks add up to the lattice's."""

    def __init__(self, calibration: Calibration, end: float) -> None:
        """`end` is how long the run is."""
        self._calibration, system = calibration, calibration.system
        self._bodies = {one.name: body_of(one, calibration) for one in system.species if one.domain is not None}
        self._surfaces = SurfaceSurvey(calibration, end)
        self.sums: Counter[tuple[str, str]] = Counter()

    def _domain_key(self, name: str) -> str:
        return "lattice.domain" if self._calibration.system.named(name).own_domain is None else f"species.{name}.domain"

    def add(self, cutout: Cutout, part: Block) -> None:
        system, is_own = self._calibration.system, np.zeros(cutout.region.shape, bool)
        is_own[part.within(cutout.region)] = True
        for body, name in {body: name for name, body in reversed(self._bodies.items())}.items():
            self._add_thin_parts(cutout, is_own, body, self._domain_key(name))
        for surface, key in self._surfaces.keys.items():
            self._surfaces.add(cutout, is_own, surface, self.sums)
            if surface.shape not in (None, *(body.extent for body in self._bodies.values())):
                self._add_thin_parts(cutout, is_own, Body(surface.shape, True, False, ()), key)
        for key, name, flux in _fluxes(system):
            if name in self._bodies:
                self._add_corners(cutout, is_own, self._bodies[name], key, flux)
        for one in (one for one in system.species if one.name in self._bodies and one.wall.is_plain):
            used = symbols(*one.transport.velocity)
            if used & system.scope.rasters.keys() and used.isdisjoint({"t", *system.names}):
                self._add_piling(cutout, is_own, one.name)

    def _add_thin_parts(self, cutout: Cutout, is_own: np.ndarray, body: Body, key: str) -> None:
        """A layer that passes between a cell's corners crosses two of its edges, or three in 3D. A bulge does not."""
        assert body.extent is not None
        shape, lattice, axes = cutout.shape(body.extent), cutout.lattice, range(cutout.lattice.dimension)
        volumes = cutout.cut(body.extent, body.has_membranes).volumes
        cells = np.flatnonzero((shape.kinds == DOUBTFUL) & (volumes < 1))
        corners = cell_corners(cells, cutout.region, lattice)
        crossed, widths = np.zeros(volumes.shape, np.int8), np.full(volumes.shape, np.inf, np.float32)
        for axis in axes:
            chords = np.full(volumes.shape, np.inf, np.float32)
            chords.flat[cells] = shape.hidden_stretches(corners, axis) * lattice.spacings[axis] / lattice.spacing
            counts = np.isfinite(chords).astype(np.int8)
            for other in (other for other in axes if other != axis):
                counts, chords = counts + above(counts, other), np.minimum(chords, above(chords, other))
            crossed, widths = crossed + counts, np.minimum(widths, chords)
        is_thin = crossed >= lattice.dimension
        # A thin tube may miss every edge.
        is_missed = volumes.flat[cells] == 0
        is_thin.flat[cells[is_missed]] |= shape.holds(corners[:, is_missed] + 0.5) & (lattice.dimension == 3)
        is_thin &= is_own & (volumes < 1)
        self.sums[key, "thin cells"] += int(is_thin.sum())
        self.sums[key, "widths"] += round(1e6 * np.minimum(widths[is_thin], 1).sum(dtype=float))

    def _add_corners(self, cutout: Cutout, is_own: np.ndarray, body: Body, key: str, flux: Node) -> None:
        wall, shape = cutout.wall(body), cutout.region.shape
        if not len(wall.cells):
            return
        offsets = wall.depths * wall.normals * np.array(cutout.lattice.fineness)[:, None]
        sizes = np.nan_to_num(np.abs(values_near(cutout, flux, wall.cells, offsets)), posinf=0)
        is_corner, largest = np.zeros(len(sizes), bool), sizes.copy()
        for axis, shares in enumerate(cutout.filling(body).faces):
            step = int(np.prod(shape[axis + 1 :]))
            for others, faces in ((wall.cells + step, wall.cells), (wall.cells - step, wall.cells - step)):
                near = np.minimum(np.searchsorted(wall.cells, others), len(sizes) - 1)
                is_joined = (wall.cells[near] == others) & (shares.take(faces, mode="wrap") > 0)
                is_joined &= (wall.areas > 0.05) & (wall.areas[near] > 0.05)
                is_corner |= is_joined & ((wall.normals * wall.normals[:, near]).sum(axis=0) < _CORNER)
                largest = np.maximum(largest, is_joined * sizes[near])
        # A whole cell's walls lie on its faces, and are exact.
        is_corner &= cutout.cut(body.extent, body.has_membranes).volumes.flat[wall.cells] % 1 > 0
        own, measure = is_own.flat[wall.cells], cutout.filling(body).masses.flat[wall.cells] > 0
        radii = cutout.lattice.measure(wall.cells % shape[-1] + cutout.region.start[-1] + 0.5)
        self.sums[key, "flux"] += (sizes * wall.areas)[own].sum()
        self.sums[key, "flux in corners"] += _LOST_IN_A_CORNER * (largest * radii)[own & is_corner & measure].sum()

    def _add_piling(self, cutout: Cutout, is_own: np.ndarray, name: str) -> None:
        species, body = self._calibration.system.named(name), self._bodies[name]
        filling, net, gross = cutout.filling(body), 0.0, 0.0
        for axis, part in enumerate(species.transport.velocity):
            carried = filling.faces[axis] * np.nan_to_num(face_means(cutout, body, part, axis))
            carried *= cutout.lattice.fineness[axis]
            net, gross = net + carried - below(carried, axis), gross + np.abs(carried) + np.abs(below(carried, axis))
        is_cut = np.zeros(is_own.shape, bool)
        is_cut.flat[cutout.wall(body).cells] = True
        for word, cells in (("beside the wall", is_cut), ("elsewhere", ~is_cut)):
            self.sums[f"species.{name}.velocity", f"net {word}"] += np.abs(net)[is_own & cells].sum()
            self.sums[f"species.{name}.velocity", f"gross {word}"] += np.abs(gross)[is_own & cells].sum()

    def warnings(self, sums: Counter[tuple[str, str]]) -> Iterator[str]:
        """`sums` are those of all ranks."""
        spacing = self._calibration.lattice.spacing
        fewest = _FEWEST_THIN_CELLS if self._calibration.lattice.dimension > 1 else 1
        for key in sorted({key for key, _ in sums}):
            if sums[key, "thin cells"] >= fewest:
                width = spacing * sums[key, "widths"] / 1e6 / sums[key, "thin cells"]
                yield (
                    f"{key} has a layer or a pore about {width:.2g} thick, which cells of {spacing:.3g} cut into "
                    f"pieces or lose. Use a spacing of {width / 2:.2g} or less."
                )
            yield from self._surfaces.warnings(sums, key)
            if sums[key, "area off walls"] > _ALLOWED * sums[key, "area"]:
                yield (
                    f"{key} is first order: its surface is not the wall of a species that diffuses up to it, so the "
                    "cells' values stand for those on it. Run `mpird verify` to see the error."
                )
            if sums[key, "lost membrane"]:
                yield (
                    f"{key} carries nothing: its two domains meet over less than a cell, or have a gap between them. "
                    f"Close the gap, or use a spacing of {spacing / 4:.2g} or less."
                )
            if (lost := sums[key, "flux in corners"]) > _ALLOWED * sums[key, "flux"]:
                share = lost / max(sums[key, "flux"], lost)
                yield (
                    f"{key} acts on a face only a few cells wide, whose corners are rounded off. That loses about "
                    f"{share:.0%} of it. Use a spacing of {spacing * _ALLOWED / share / 3:.2g} or less, or put the "
                    "corners on those of cells."
                )
            near, far = (
                sums[key, f"net {word}"] / (sums[key, f"gross {word}"] or 1)
                for word in ("beside the wall", "elsewhere")
            )
            if near > max(5 * far, _ALLOWED / 3):
                yield (
                    f"{key} does not run along the domain's wall: {near:.0%} of the flow through the cells there ends "
                    "in them, so matter piles up and thins out. Give the flow as an expression, or on a finer grid."
                )


def _fluxes(system: System) -> Iterator[tuple[str, str, Node]]:
    """Each flux through a curved wall, at a usual state and time: its key, a species that it acts on, and its graph."""
    usual = {name: 1 + (2 + n) * Node("abs", one) for n, (name, one) in enumerate(at_start(system).items())}
    walls = {
        one.wall.key: (one.name, one.wall.amount) for one in system.species if one.wall.kind == "flux" and one.moves
    }
    walls |= {f"{one.key}.flux": (one.giver, one.flux) for one in system.membranes}
    for key, (name, flux) in walls.items():
        yield key, name, substitute([flux], usual | {"t": ZERO + 1})[0]
