"""Diffusion by a tensor that varies, or whose axes are not the lattice's."""

from functools import partial

import numpy as np

from mpird.expressions.graph import ONE, ZERO, Node, constant, frozen, larger, total, where
from mpird.model.transport import Matrix
from mpird.space.cells import beside, both_faces, inner, state, static
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import rise
from mpird.space.fluxes.means import harmonic
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.masses import face_weight


class Tensor(FaceFlux):
    """The flux through a face across a is the same in both half cells, as it is between layers. That makes it

        H_a [δ_a u + the two cells' mean of Σ_b (D_ab/D_aa) s_b],

    where H_a is the harmonic mean of their D_aa. The slope s_b within a cell is the mean of (H_b/D_bb) δ_b u over its
    open links along b. So a linear field has its exact flux at a wall too, and neither a closed face nor a cell with a
    D of 0 carries any. Away from walls this is symmetric, and never amplifies, however roughly the tensor varies.
    """

    def __init__(self, setting: Setting, matrix: Matrix | None = None) -> None:
        """`matrix` is a tensor of position, in place of the species' own."""
        super().__init__(setting)
        self._is_changing = self.species.transport.is_changing and not matrix
        rows = matrix or self.species.transport.tensor or ()
        self._graphs = {a: dict(zip(self.axes, row, strict=True)) for a, row in zip(self.axes, rows, strict=True)}
        self._is_uniform = all(setting.calibration.system.scope.is_constant(entry) for row in rows for entry in row)
        self.fastest = 0.0 if setting.calibration.checks_transport else 2 * setting.calibration.transport_rate

    def _entry(self, a: int, b: int) -> Node:
        return self.setting.statics.for_neighbours([self._graphs[a][b]])[0]

    def _in_cells(self, cutout: Cutout, a: int, b: int) -> np.ndarray:
        trace = total(self._graphs[axis][axis] for axis in self.axes)
        return cutout.from_inside(self._graphs[a][b], trace, self.body.body.extent)

    def _field(self, name: str, *axes: int) -> Node:
        """For a tensor of position alone, the kernel loads H_a and D_ab/(D_aa D_bb), and divides by nothing."""
        key = (name, axes, self.body.body, *(self._graphs[a][b] for a in self.axes for b in self.axes))
        return static(self.setting.statics.computed(key, lambda cutout: getattr(self, name)(cutout, *axes)))

    def _harmonic_means(self, cutout: Cutout, a: int) -> np.ndarray:
        """A cross diffusion may be negative. Two cells that differ in sign conduct nothing."""
        values, whole = self._in_cells(cutout, a, a), np.ones(cutout.region.shape)
        above, below = (face_weight(whole, np.maximum(sign * values, 0), a - self.axes[0]) for sign in (1, -1))
        return above - below

    def _leanings(self, cutout: Cutout, a: int, b: int) -> np.ndarray:
        one, other, result = self._in_cells(cutout, a, a), self._in_cells(cutout, b, b), np.zeros(cutout.region.shape)
        sizes = np.abs([one, other])
        conducts = sizes.min(axis=0) > 1e-9 * np.maximum(sizes.max(axis=0), 1e-21)
        result[conducts] = self._in_cells(cutout, a, b)[conducts] / one[conducts] / other[conducts]
        return result

    def _conductance(self, axis: int, fields: FieldOf) -> Node:
        """H on the face above a cell."""
        if self._is_changing:
            return where(self.link(axis), harmonic(*self.on_face(self._entry(axis, axis), axis, fields)), 0)
        return self._entry(axis, axis) if self._is_uniform else self._field("_harmonic_means", axis)

    def _drive(self, values: Node, a: int, b: int, fields: FieldOf) -> Node:
        """(D_ab/D_aa) s_b in a cell, times the openings of its links along b. For a uniform tensor, also times D_aa."""
        up, down = self.link(b), beside(self.link(b), b, -1)
        if self._is_uniform:
            # Written so that with both links open it is the central difference, to the last bit.
            ends = up * beside(values, b) - down * beside(values, b, -1)
            whole = ends + (down - up) * values
            return self._entry(a, b) * (inner(ends, whole) if self.body.is_flat else whole)
        carried = up * self._conductance(b, fields) * rise(values, b)
        if not self._is_changing:
            return self._field("_leanings", min(a, b), max(a, b)) * (carried + beside(carried, b, -1))
        below, above = (where(own, carried / own, 0) for own in self.on_face(self._entry(b, b), b, fields))
        here = partial(self.at, values={name: state(field) for name, field in fields.items()})
        across, along = here([self._entry(a, b), self._entry(a, a)])
        slopes = where(up, below, 0) + where(down, beside(above, b, -1), 0)
        return where(self.body.inside, where(along > 0, across / along * slopes, 0), 0)

    def _sideways(self, values: Node, a: int, b: int, fields: FieldOf) -> Node:
        """What the slope along b drives through a face across a."""
        links, drive = self.link(b) + beside(self.link(b), b, -1), self._drive(values, a, b, fields)
        weight, scale = links + beside(links, a), 1 / (self.spacing(a) * self.spacing(b))
        # At a smooth wall the links beside a face weigh twice what it does. Fewer must not be made to stand for them.
        share = scale * where(weight, 1 / larger(weight, 2 * self.link(a)), 0)
        return (inner(scale * constant(0.25), share) if self.body.is_flat else share) * (drive + beside(drive, a))

    def _rise(self, values: Node, axis: int) -> Node:
        return rise(values, axis)

    def inflows_of(self, values: Node, fields: FieldOf) -> dict[int, Node]:
        """What enters a cell through the face above it along each axis, for any field."""
        inflows = {}
        for a in self.axes:
            conductance, others = self._conductance(a, fields), (b for b in self.axes if b != a)
            sideways = total(self._sideways(values, a, b, fields) for b in others if self._graphs[a][b] is not ZERO)
            # A solver's rough model has links across faces alone.
            sideways = frozen(self.link(a) * (ONE if self._is_uniform else conductance) * sideways)
            inflows[a] = sideways + self.spacing(a) ** -2 * (self.link(a) * conductance) * self._rise(values, a)
        return inflows

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        return self.inflows_of(state(field), fields)

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        links = {axis: self.link(axis) * self._conductance(axis, fields) for axis in self.axes}
        return self.per_content * total(self.spacing(a) ** -2 * total(both_faces(one, a)) for a, one in links.items())


def flux_of(setting: Setting) -> Flux | None:
    return Tensor(setting) if setting.species.transport.tensor else None
