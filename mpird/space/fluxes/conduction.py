"""Cross diffusion with a coefficient that is fixed in time. It acts on the other species just as a diffusion does.

A balance subtracts such terms from each other, so they must be made alike, down to their errors.
"""

from dataclasses import dataclass, replace
from typing import Any

from mpird.expressions.graph import ZERO, Node, rewrite, smaller, total, where
from mpird.model.transport import trace_of
from mpird.space.cells import beside, inner, state
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux, Setting
from mpird.space.fluxes.links import rise
from mpird.space.fluxes.tensor import Tensor
from mpird.space.numbers import diffusion_of


def everywhere(graph: Node) -> Node:
    """A graph in its general form alone. The plain form knows no wall of a body that is absent from its cells."""
    return rewrite([graph], lambda node, _: node.operands[1] if node.operation == "inner" else node)[0]


class _Term(Tensor):
    """∇·(D_uv ∇v), through the faces that are open to both species. D_uv may be negative."""

    def __init__(self, setting: Setting, name: str) -> None:
        super().__init__(setting, setting.species.transport.cross[name].matrix)
        self._other = setting.of(name)
        if self.species.own_domain is None:
            self.body = self._other.body
        kinds = ((own.kind, self._other.species.boundary[side].kind) for side, own in self.species.boundary.items())
        self.radius = 1 + (setting.body.body.has_laws or any(own == "value" != other for own, other in kinds))

    def link(self, axis: int) -> Node:
        own, other = super().link(axis), self._other.body
        return own if self.body is other else smaller(own, other.face(axis))

    def _rise(self, values: Node, axis: int) -> Node:
        """A side with a fixed value is open. If v has none there, its ghost is flat, and the next face stands in."""
        across = result = rise(values, axis)
        for side, is_wall in self.sides(axis, ["value"]).items():
            if self._other.species.boundary["zyx"[axis], side].kind != "value":
                result = where(is_wall, beside(where(self.link(axis), across, 0), axis, 1 - 2 * side), result)
        return inner(across, result)

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        found = self.inflows_of(state(fields[self._other.species.name]), fields)
        is_shared = self.setting.body is self._other.body
        return {axis: one if is_shared else everywhere(one) for axis, one in found.items()}


class Conduction(FaceFlux):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._terms = [_Term(setting, name) for name in self.species.transport.conducted]
        self.radius = max(term.radius for term in self._terms)

    def inflows(self, field: int, fields: FieldOf) -> dict[int, Node]:
        each = [term.inflows(field, fields) for term in self._terms]
        return {axis: total(one[axis] for one in each) for axis in self.axes}

    def emptying_rate(self, field: int, fields: FieldOf) -> Node:
        """It limits a step only through the way back from v to u, which `step_limit.py` allows for."""
        return ZERO


@dataclass(frozen=True)
class Driven:
    """A species' own stencil, applied to u + Σ r v, where each D_uv is r times its D."""

    own: Any
    ratios: tuple[tuple[str, Node], ...]

    @property
    def radius(self) -> int:
        return self.own.radius

    @property
    def conductance(self) -> Node:
        return self.own.conductance

    @property
    def most_damped(self) -> float:
        return self.own.most_damped

    @property
    def fastest(self) -> float:
        return self.own.fastest

    def numbers(self, fraction: float) -> dict[Node, Any]:
        return self.own.numbers(fraction)

    def potential(self, field: int, fields: FieldOf) -> Node:
        return state(field) + total(ratio * state(fields[name]) for name, ratio in self.ratios)

    def stepped(self, field: int, fields: FieldOf) -> Node:
        others = ((ratio, fields[name]) for name, ratio in self.ratios)
        changes = (ratio * (self.own.stepped(other, fields) - state(other)) for ratio, other in others)
        return self.own.stepped(field, fields) + total(changes)

    def rate(self, field: int, fields: FieldOf) -> Node:
        changes = (ratio * self.own.rate(fields[name], fields) for name, ratio in self.ratios)
        return self.own.rate(field, fields) + total(changes)

    def for_part_step(self) -> "Driven":
        return replace(self, own=self.own.for_part_step())


def _shares_its_stencil(setting: Setting) -> bool:
    return setting.species.transport.is_plain and not setting.species.is_balanced


def driven(own: Flux, setting: Setting) -> Flux:
    """A species' flux, with the conducted terms that it can take over."""
    if not _shares_its_stencil(setting):
        return own
    transport = setting.species.transport
    # Its own D is passed at run time, and so must not become a constant of the kernel.
    size = total(diffusion_of(setting.place, axis) for axis in range(len(transport.diagonal)))
    return Driven(own, tuple((name, trace_of(one.matrix) / size) for name, one in transport.cross.items()))


def flux_of(setting: Setting) -> Flux | None:
    return Conduction(setting) if setting.species.transport.conducted and not _shares_its_stencil(setting) else None
