"""A body as a kernel sees it: graphs that load its geometry. Axes are those of `cells`, so x is always 2."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from mpird.expressions.graph import ONE, Node, constant, where
from mpird.space.calibration import Calibration
from mpird.space.cells import inner, static
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.cutting import above
from mpird.space.shapes.masses import face_weight, square_weight
from mpird.space.shapes.openings import face_means, face_sizes
from mpird.space.statics import Statics


class BodyFields:
    """Each field is asked for when its graph is, so a run holds only those that it uses."""

    def __init__(self, body: Body, calibration: Calibration, statics: Statics, is_sole: bool) -> None:
        self.body, self._statics, self._is_sole = body, statics, is_sole
        self.axes = range(3 - calibration.lattice.dimension, 3)
        self._drifts = calibration.system.drifts
        self.is_flat = not calibration.lattice.symmetry
        self.has_holes = body.extent is not None or calibration.system.mask is not None
        self.is_box = self.is_flat and not self.has_holes
        self.flags = None if self.is_box else self._add("flags", self._flags)
        """The field that holds 1 over a cell's mass: 0 outside, and negative where no wall is near."""
        self.shown = self.flags if self.has_holes else None
        """The field that is not 0 in the cells that frames show."""
        if body.has_laws or body.has_membranes:
            self.shown = self._add("shown", lambda cutout: cutout.filling(body).is_shown)
        self.volumes = None
        if body.extent is not None or not self.is_flat:
            self.volumes = self._add("volumes", lambda cutout: cutout.filling(body).masses)

    def _add(self, name: Hashable, compute: Callable[[Cutout], np.ndarray]) -> int:
        return self._statics.computed((self.body, name), compute, is_for_walls=self.is_flat)

    def load(self, name: Hashable, compute: Callable[[Cutout], np.ndarray]) -> Node:
        return static(self._add(name, compute))

    def is_empty(self, cutout: Cutout) -> bool:
        return cutout.is_empty(self.body)

    def _flags(self, cutout: Cutout) -> np.ndarray:
        filling = cutout.filling(self.body)
        return np.divide(
            1 - 2.0 * filling.is_deep, filling.masses, out=np.zeros(cutout.region.shape), where=filling.is_live
        )

    def _usually(self, value: float, general: Node) -> Node:
        return inner(constant(value), general) if self.is_flat else general

    @property
    def inside(self) -> Node:
        """Not 0 in its cells."""
        if self.flags is None or not self.has_holes:
            return ONE
        return inner(ONE, static(self.flags)) if self._is_sole else static(self.flags)

    @property
    def is_deep(self) -> Node:
        return ONE if self.flags is None else inner(ONE, static(self.flags) < 0)

    @property
    def per_volume(self) -> Node:
        """A whole cell's volume over this one's."""
        return ONE if self.flags is None else self._usually(1, Node("abs", static(self.flags)))

    def face(self, axis: int, medium: Node | None = None) -> Node:
        """The weight of the link to the cell above."""
        own = axis - self.axes[0]

        def compute(cutout: Cutout) -> np.ndarray:
            return face_weight(cutout.filling(self.body).faces[own], cutout.medium(medium, self.body.extent), own)

        return self._weight(("face", axis), medium, compute, 1)

    def square(self, a: int, b: int, medium: Node | None = None) -> Node:
        """The weight of the twist in the four cells above."""

        def compute(cutout: Cutout) -> np.ndarray:
            faces, values = cutout.filling(self.body).faces, cutout.medium(medium, self.body.extent)
            weights = square_weight(faces, values, a - self.axes[0], b - self.axes[0]) / 6
            return weights * self._are_whole(cutout, a, b) if self._shuts_cut_squares else weights

        return self._weight(("square", a, b), medium, compute, 1 / 6)

    @property
    def _shuts_cut_squares(self) -> bool:
        """Cross diffusion has no twists, and beside a wall with a law it must balance diffusion face by face."""
        return self._drifts and self.body.has_laws

    def _are_whole(self, cutout: Cutout, a: int, b: int) -> np.ndarray:
        is_whole = cutout.cut(self.body.extent, self.body.has_membranes).volumes == 1
        for axis in (a, b):
            is_whole = is_whole & above(is_whole, axis - self.axes[0])
        return is_whole

    def untwisted(self, a: int, b: int, weight: Node) -> Node:
        """A square's weight that a kernel works out, but 0 where `square` is shut."""
        return where(self.square(a, b), weight, 0) if self._shuts_cut_squares else weight

    def _weight(
        self, name: Hashable, medium: Node | None, compute: Callable[[Cutout], np.ndarray], usual: float
    ) -> Node:
        if medium is not None:
            return static(self._statics.computed((self.body, name, medium), compute))
        return constant(usual) if self.is_box else self._usually(usual, self.load(name, compute))

    def passage(self, axis: int) -> Node:
        """The size of the face above a cell, for a flow."""
        if self.is_flat or self.body.extent is None:
            return self.face(axis)
        return self.load(("passage", axis), lambda cutout: face_sizes(cutout, self.body, axis - self.axes[0]))

    def over_faces(self, graphs: Sequence[Node], axis: int) -> list[Node]:
        """The graphs on the face above a cell, along one of the lattice's axes. In a shape, on its open part."""
        if self.body.extent is None:
            return self._statics.for_neighbours(graphs, axis)

        def field(part: Node) -> Node:
            key = (self.body, "mean", part, axis)
            return static(self._statics.computed(key, lambda cutout: face_means(cutout, self.body, part, axis)))

        return self._statics.with_fields(graphs, field)

    def reacting(self, rate: Node) -> Node:
        """How fast a reaction with this rate raises a cell."""
        return rate

    def medium(self, medium: Node) -> Node:
        """A varying D in the cell itself, as a share of the largest."""
        return self.load(("medium", medium), lambda cutout: np.asarray(cutout.medium(medium, self.body.extent)))
