"""Advection and cross diffusion. Both carry a species by something other than its own slope, so both need upwinding."""

from collections.abc import Sequence

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, frozen, larger, smaller, symbol, symbols, total, where
from mpird.model.products import factors, terms
from mpird.model.transport import Cross, trace_of
from mpird.space.cells import beside, both_faces, inner, state
from mpird.space.fluxes.conduction import everywhere
from mpird.space.fluxes.currents import Current
from mpird.space.fluxes.faces import FaceFlux, Faces
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import rise


def _limited(behind: Node, ahead: Node) -> Node:
    """From a cell's value to that on its face: of third order, within Koren's bounds, which allow no new extreme."""
    smooth = (behind + 2 * ahead) * (1 / 6)
    return larger(smaller(smaller(behind, ahead), smooth), smaller(larger(larger(behind, ahead), smooth), 0))


def _between(value: Node, one: Node, other: Node) -> Node:
    return larger(smaller(one, other), smaller(value, larger(one, other)))


def _holds_factor(graph: Node, factor: Node) -> bool:
    """In every term."""
    return all((factor, 1) in factors(term)[1] for _, term in terms(graph))


class Drift(FaceFlux):
    radius = 2
    most_damped = 1.0

    def _on_face(self, graphs: Sequence[Node], axis: int) -> list[Node]:
        return self.body.over_faces(graphs, axis - self.axes[0])

    def _slope(self, name: str, axis: int, along: int, fields: FieldOf) -> Node:
        """Minus another species' slope along one axis, on the face across another or the same."""
        other, values = Faces(self.setting.of(name)), state(fields[name])
        if along == axis:
            return where(other.body.face(axis), rise(values, axis), 0) * (-1 / self.spacing(axis))
        slope = other.slope(values, along)
        return frozen(where(other.body.face(axis), -0.5 * (slope + beside(slope, axis)), 0))

    def _pushed(self, name: str, cross: Cross, axis: int, fields: FieldOf) -> Node:
        """−D_uv ∇v. If v is in balance, the part of D_uv that is r times its own D gives r times its current."""
        other, row = self.setting.of(name), self._on_face(cross.matrix[axis - self.axes[0]], axis)
        transport, riding = other.species.transport, ZERO
        if other.species.is_balanced and other.species.diffuses:
            is_scalar = cross.is_scalar and transport.is_isotropic
            sizes = (one[0][0] if is_scalar else trace_of(one) for one in (cross.matrix, transport.matrix))
            size, own, *own_row = self._on_face([*sizes, *transport.matrix[axis - self.axes[0]]], axis)
            ratio = where(own, size / own, 0)
            riding = ratio * Current(other).upwards(axis, fields)
            row = [ZERO if is_scalar else entry - ratio * part for entry, part in zip(row, own_row, strict=True)]
        pairs = ((entry, along) for entry, along in zip(row, self.axes, strict=True) if entry is not ZERO)
        pushed = riding + total(entry * self._slope(name, axis, along, fields) for entry, along in pairs)
        return pushed if other.body is self.body or other.body.is_box else everywhere(pushed)

    def _flux(self, axis: int, fields: FieldOf) -> Node:
        """Upwards through the face, with the species' own value there left as its symbol."""
        transport = self.species.transport
        (velocity,) = self._on_face([(transport.velocity or [ZERO] * 3)[axis - self.axes[0]]], axis)
        flux = velocity * symbol(self.species.name)
        for name, cross in transport.carried.items():
            flux = flux + self._pushed(name, cross, axis, fields)
        others = {name: state(field) for name, field in fields.items() if name != self.species.name}
        return self.at([flux], {name: 0.5 * (value + beside(value, axis)) for name, value in others.items()})[0]

    def _upwind(self, field: int, axis: int, is_upward: Node) -> Node:
        """The value on the face, as seen from the side that the flow comes from."""
        pair, across = (state(field), beside(state(field), axis)), rise(state(field), axis)
        open_rise = where(self.link(axis), across, 0)
        behind = where(is_upward, beside(open_rise, axis, -1), beside(open_rise, axis))
        # A solver's rough model is of first order.
        step = frozen(_limited(behind, across))
        value = result = where(is_upward, pair[0] + step, pair[1] - step)
        for side, is_wall in self.sides(axis, ["value"]).items():
            given = 0.5 * (pair[0] + pair[1])
            leaving = _between(value, pair[1 - side], given)
            result = where(is_wall, where(is_upward, *(leaving, given)[:: 1 if side else -1]), result)
        for side, is_wall in self.sides(axis, ["outflow"]).items():
            last, size = pair[1 - side], Node("abs", pair[1 - side])
            leaving = last + frozen(_between((side - 0.5) * behind, -size, size))
            result = where(is_wall, where(is_upward, *(leaving, last)[:: 1 if side else -1]), result)
        return inner(value, result)

    def _through(self, field: int, axis: int, fields: FieldOf) -> tuple[Node, Node, Node]:
        """What goes up through the face, and the speeds at which that can empty the cells below and above."""
        name, flux = self.species.name, self._flux(axis, fields)
        (speed,) = derivatives([flux], name)
        if name not in symbols(speed):
            value, upward = self._upwind(field, axis, speed > 0), larger(speed, 0)
            is_proportional = _holds_factor(flux, symbol(name))
            found = speed * value if is_proportional else self.at([flux], {name: value})[0], upward, upward - speed
        else:
            # Rusanov's flux, as the two sides may disagree on the direction.
            values = [self._upwind(field, axis, is_upward) for is_upward in (ONE, ZERO)]
            low, high = (self.at([flux, Node("abs", speed)], {name: value}) for value in values)
            fastest = larger(low[1], high[1])
            found = 0.5 * (low[0] + high[0] - fastest * (values[1] - values[0])), fastest, fastest
        opening = self.passage(axis)
        carried, upward, downward = (ZERO if flux is ZERO else where(opening, opening * one, 0) for one in found)
        return carried, upward, downward

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        return {axis: -1 / self.spacing(axis) * self._through(field, axis, fields)[0] for axis in self.axes}

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        """A face's value can be twice its cell's."""
        terms = []
        for axis in self.axes:
            _, upward, downward = self._through(field, axis, fields)
            if upward is not ZERO:
                terms.append(2 / self.spacing(axis) * (both_faces(downward, axis)[0] + upward))
        return self.per_content * total(terms)


def flux_of(setting: Setting) -> Flux | None:
    return Drift(setting) if setting.species.transport.drifts else None
