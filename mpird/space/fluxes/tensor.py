"""Diffusion by a tensor that varies, or whose axes are not the lattice's."""

from mpird.expressions.graph import ZERO, Node, constant, larger, total, where
from mpird.space.cells import beside, both_faces, divergence, inner, state
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import rise


class Tensor(FaceFlux):
    """A face carries the mean of its two cells' D∇u, with its own rise for the slope across it.

    Away from walls that is symmetric, and never amplifies, however roughly the tensor varies. Slopes along a face come
    from the open links beside it, so a linear field has its exact flux at a wall too, and a closed face carries none.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert self.species.transport.tensor
        rows = (setting.statics.for_neighbours(row) for row in self.species.transport.tensor)
        self._entries = {a: dict(zip(self.axes, row, strict=True)) for a, row in zip(self.axes, rows, strict=True)}
        self.fastest = 0.0 if setting.calibration.checks_transport else 2 * setting.calibration.transport_rate

    def _entry(self, a: int, b: int, fields: FieldOf) -> Node:
        (entry,) = self.at([self._entries[a][b]], {name: state(field) for name, field in fields.items()})
        return where(self.body.inside, entry, 0) if self.species.transport.is_changing else entry

    def _direct(self, axis: int, fields: FieldOf) -> Node:
        entry = self._entry(axis, axis, fields)
        return self.link(axis) * (entry + beside(entry, axis))

    def _sideways(self, field: int, a: int, b: int, fields: FieldOf) -> Node:
        """What the slope along b drives through a face across a."""
        up, down = self.link(b), beside(self.link(b), b, -1)
        # Written so that with both links open it is the central difference, to the last bit.
        ends = up * beside(state(field), b) - down * beside(state(field), b, -1)
        drive = self._entry(a, b, fields) * (
            inner(ends, ends + (down - up) * state(field)) if self.body.is_flat else ends + (down - up) * state(field)
        )
        weight, scale = up + down + beside(up + down, a), 1 / (self.spacing(a) * self.spacing(b))
        # At a smooth wall the links beside a face weigh twice what it does. Fewer must not be made to stand for them.
        share = scale * where(weight, 1 / larger(weight, 2 * self.link(a)), 0)
        return (inner(scale * constant(0.25), share) if self.body.is_flat else share) * (drive + beside(drive, a))

    def rate(self, field: int, fields: FieldOf) -> Node:
        inflows = {}
        for a in self.axes:
            others = (b for b in self.axes if b != a and self._entries[a][b] is not ZERO)
            sideways = self.shut(self.body.passage(a), a, ("zero-flux", "flux", "outflow")) * total(
                self._sideways(field, a, b, fields) for b in others
            )
            inflows[a] = sideways + 0.5 * self.spacing(a) ** -2 * self._direct(a, fields) * rise(field, a)
        return self.body.per_volume * divergence(inflows)

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        sums = (
            0.5 * self.spacing(axis) ** -2 * total(both_faces(self._direct(axis, fields), axis)) for axis in self.axes
        )
        return self.body.per_volume * total(sums)


def flux_of(setting: Setting) -> Flux | None:
    return Tensor(setting) if setting.species.transport.tensor else None
