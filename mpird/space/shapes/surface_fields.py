"""A surface as a kernel sees it, for the species on it that have one D."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from mpird.expressions.graph import ZERO, Node, larger, where
from mpird.model.species import Species
from mpird.space.calibration import Calibration
from mpird.space.cells import inner, static
from mpird.space.shapes.bodies import Body
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.fields import BodyFields
from mpird.space.shapes.knowing import known_to_be_inside
from mpird.space.shapes.shape import DOUBTFUL
from mpird.space.shapes.sheets import conductances, masses_on, on_sheet, sheet_of
from mpird.space.statics import Statics


def _share(species: Species, calibration: Calibration) -> float | Node:
    own = species.diffusion
    own = known_to_be_inside(own, species, calibration.system) if isinstance(own, Node) else own
    return own / (calibration.largest_diffusion or 1.0)


def _mass_shares(species: Species, calibration: Calibration) -> tuple[float | Node, float | Node]:
    """The shares that give a species its masses, and by whose masses its reactions weigh the cells.

    Reactions conserve only if all species weigh them alike. So all take the masses of the fastest, and react point by
    point. But what binds enters by the true areas, and a slow species would not even it out over such masses. Where
    anything binds, each therefore has its own, and reactions weigh by those of the slowest.
    """
    system, own = calibration.system, _share(species, calibration)
    others = (one for one in system.species if one.surface == species.surface and not one.tallies)
    shares = list(dict.fromkeys(_share(one, calibration) for one in others))
    if len(shares) == 1:
        return own, own
    if any(one.surface == species.surface for one in system.bindings):
        return own, min(0.0 if isinstance(share, Node) else share for share in shares)
    fastest: float | Node = max((share for share in shares if not isinstance(share, Node)), default=0.0)
    for share in (share for share in shares if isinstance(share, Node)):
        fastest = larger(share, fastest)
    return fastest, fastest


class SurfaceFields(BodyFields):
    """Its `volumes` are areas per `Lattice.cell_volume`, so totals come out as amounts. No cell of it is ever plain."""

    def __init__(self, species: Species, calibration: Calibration, statics: Statics) -> None:
        assert species.surface
        self.surface, self._share = species.surface, _share(species, calibration)
        self.body, self._statics = Body(None, False, False, ()), statics
        self.axes = range(3 - calibration.lattice.dimension, 3)
        self.is_flat, self.has_holes, self.is_box = not calibration.lattice.symmetry, True, False
        self._own, self._reacting = _mass_shares(species, calibration)
        self.flags = self._add(("flags", self._own), lambda cutout: _ratio(1.0, self._masses(cutout, self._own)))
        self.shown = self._add("shown", lambda cutout: sheet_of(cutout, self.surface).areas > 0)
        self.volumes = self._masses_field(self._own)
        self.reacting_areas = self._masses_field(self._reacting)
        """The field by which reactions and integrals weigh the cells."""
        self.offsets = [self._offsets_field(axis) for axis in range(len(self.axes))]
        """Along the lattice's axes, the fields that lead from the centres to the surface, in least spacings."""

    def _add(self, name: Hashable, compute: Callable[[Cutout], np.ndarray]) -> int:
        return self._statics.computed((self.surface, name), compute, is_for_walls=True)

    def _masses(self, cutout: Cutout, share: float | Node) -> np.ndarray:
        return masses_on(cutout, self.surface, share) / cutout.lattice.spacing

    def _masses_field(self, share: float | Node) -> int:
        return self._add(("masses", share), lambda cutout: self._masses(cutout, share))

    def _offsets_field(self, axis: int) -> int:
        return self._add(
            ("offsets", axis), lambda cutout: (sheet := sheet_of(cutout, self.surface)).dense(sheet.offsets[axis])
        )

    def is_empty(self, cutout: Cutout) -> bool:
        shape = self.surface.shape
        if shape is not None and not (cutout.shape(shape).kinds == DOUBTFUL).any():
            return True
        return not len(sheet_of(cutout, self.surface).cells)

    @property
    def inside(self) -> Node:
        return self.per_volume

    @property
    def per_volume(self) -> Node:
        assert self.flags is not None
        return inner(ZERO, static(self.flags))

    def face(self, axis: int, medium: Node | None = None) -> Node:
        """With the species' D as a share of the largest."""
        own = axis - self.axes[0]

        def compute(cutout: Cutout) -> np.ndarray:
            return conductances(cutout, self.surface, self._share)[own] / cutout.lattice.spacing

        return self.load(("face", axis, self._share), compute)

    def placed(self, graphs: Sequence[Node]) -> list[Node]:
        """The graphs with position put in, at the surface's own points."""

        def field(part: Node) -> Node:
            def compute(cutout: Cutout) -> np.ndarray:
                return sheet_of(cutout, self.surface).dense(on_sheet(cutout, self.surface, part))

            return self.load(("placed", part), compute)

        return self._statics.with_fields(graphs, field)

    def reacting(self, rate: Node) -> Node:
        if self.reacting_areas == self.volumes or rate is ZERO:
            return rate if rate is ZERO else where(self.inside, rate, 0)

        def compute(cutout: Cutout) -> np.ndarray:
            return _ratio(self._masses(cutout, self._reacting), self._masses(cutout, self._own))

        weight = inner(ZERO, self.load(("reacting", self._own), compute))
        return where(weight, weight * rate, 0)


def _ratio(above: np.ndarray | float, masses: np.ndarray) -> np.ndarray:
    return np.divide(above, masses, out=np.zeros(masses.shape), where=masses > 0)
