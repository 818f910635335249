"""The time-stepping methods, each as stages of "diffuse, then map pointwise"."""

import functools
import math
from dataclasses import dataclass

from mpird.expressions.graph import ZERO, Node, symbol, where
from mpird.expressions.parser import box_muller, stream_of
from mpird.lattice import AXES
from mpird.scheme.cells import AXIS_OF, draw, state, static
from mpird.scheme.diffusion import Operator
from mpird.scheme.ghosts import ghost
from mpird.scheme.kinetics import Kinetics, Vector, moved
from mpird.scheme.operators import choose_operator
from mpird.scheme.plan import Plan
from mpird.scheme.statics import Statics

# One graph for each field: its value after the stage.
Stage = tuple[Node, ...]
# The time of the whole step that a leg leaves from, and of the next.
START, NEXT = symbol("$start"), symbol("$next")
# When the kinetics begin, and how long they run.
TIME, SPAN = START + symbol("$offset"), symbol("$span")


@dataclass(frozen=True)
class Leg:
    """Stages with the numbers for one use of them."""

    stages: tuple[Stage, ...]
    values: dict[str, float]


class Method:
    """What the methods share. A subclass gives `_stages`, `whole_step` and `part_step`.

    The trajectory is made of whole steps. `part_step` gives the legs that lead from the state after
    `steps` of them to the solution a time `rest` later, off to the side.
    """

    stride = 1
    """A whole step's length, in Δt."""
    fields_per_species = 1
    kinetic_limit = 2.0
    """The largest stable Δt × rate for explicit kinetics."""
    first_step_differs = False

    def __init__(self, plan: Plan) -> None:
        system = plan.system
        self.plan = plan
        self.statics = Statics(system)
        moving = [species for species in system.species if species.diffuses]
        self.operators = {s.name: choose_operator(plan, s, f"E{n}", self.statics) for n, s in enumerate(moving)}
        self.halo = max((operator.radius for operator in self.operators.values()), default=0)
        # Fields that diffuse come first, so that one slice is all that the halo needs.
        slots = [(name, part) for part in range(self.fields_per_species) for name in system.names]
        self.slots = sorted(slots, key=lambda slot: slot[0] not in self.operators)
        self.diffusing_fields = len(moving) * self.fields_per_species
        self.field_of = {name: self.slots.index((name, 0)) for name in system.names}
        self.kinetics = Kinetics(system.names, tuple(self.statics.for_kernel([s.reaction for s in system.species])))
        self._noises = self.statics.for_kernel([species.noise for species in system.species])
        self._holds = [(h.species, self.statics.for_kernel([h.region, h.value])) for h in system.holds]
        self.mask_field = None if system.mask is None else self.statics.add(system.mask)
        self.faces: dict[tuple[int, int], Stage] = {
            (AXIS_OF[axis], side): tuple(
                ghost(s, self.field_of[s.name], self.operators[s.name], axis, side, self.statics) for s in moving
            )
            for axis in AXES[: plan.lattice.dimension]
            for side in (0, 1)
            if not all(species.boundary[axis, side].is_plain for species in moving)
        }
        """The ghosts of the faces where mirroring or wrapping is not enough."""
        self._constants = dict(system.scope.constants) | {"$spacing": plan.lattice.spacing}
        for name, origin, count in zip(plan.lattice.axes, plan.lattice.origin, plan.lattice.shape, strict=True):
            self._constants |= {f"$origin.{name}": origin, f"$count.{name}": count}
        for species in moving:
            diffusion = plan.largest_diffusion if isinstance(species.diffusion, Node) else species.diffusion
            self._constants[f"$resistance.{self.field_of[species.name]}"] = plan.lattice.spacing / (diffusion or 1.0)
        self._cached_stages = functools.cache(self._stages)

    def _stages(self, operators: tuple[Operator, ...]) -> tuple[Stage, ...]:
        raise NotImplementedError

    def whole_step(self, steps: int) -> Leg:
        raise NotImplementedError

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        raise NotImplementedError

    def priming(self) -> Leg | None:
        """What derives the other fields from the species, at the start and after a restart."""
        return None

    def _leg(self, fraction: float, span: float, offset: float = 0.0, wall_offset: float = 0.0) -> Leg:
        """Diffusion for `fraction` of Δt from `wall_offset`, and kinetics for `span` from `offset`."""
        plan = self.plan
        operators = tuple(o if fraction == 1 else o.for_part_step() for o in self.operators.values())
        values = self._constants | {
            "$span": span,
            "$offset": offset,
            "$value_offset": wall_offset,
            "$flux_offset": wall_offset + fraction * plan.step / 2,
            "$noise": math.sqrt(span / plan.lattice.spacing**plan.lattice.dimension),
        }
        for operator in operators:
            values |= operator.values(fraction)
        return Leg(self._cached_stages(operators), values)

    def _before(self, part: int = 0) -> Vector:
        return [state(self.slots.index((name, part))) for name in self.kinetics.names]

    def _diffused(self, operators: tuple[Operator, ...], part: int = 0) -> Vector:
        by_name = dict(zip(self.operators, operators, strict=True))
        fields = {name: self.slots.index((name, part)) for name in self.kinetics.names}
        return [by_name[name].graph(field) if name in by_name else state(field) for name, field in fields.items()]

    def _stage(self, *parts: Vector) -> Stage:
        return tuple(parts[part][self.kinetics.names.index(name)] for name, part in self.slots)

    def _constrained(self, values: Vector) -> Vector:
        """The values with the holds and the mask applied."""
        result = dict(zip(self.kinetics.names, values, strict=True))
        for name, graphs in self._holds:
            region, value = self.kinetics.at(graphs, values, TIME + SPAN)
            result[name] = where(region, value, result[name])
        mask = self.mask_field
        return [value if mask is None else where(static(mask), value, 0) for value in result.values()]

    @property
    def is_implicit(self) -> bool:
        return self.plan.config.scheme.kinetics == "implicit"


class Euler(Method):
    """(2.24) and (2.43): u' = u + (D_s/D_max)(E u − u) + Δt f(u), with Euler-Maruyama noise."""

    def _stages(self, operators: tuple[Operator, ...]) -> tuple[Stage, ...]:
        before, diffused = self._before(), self._diffused(operators)
        if self.is_implicit:
            after = self.kinetics.rosenbrock(diffused, TIME, SPAN)
        else:
            after = moved(diffused, SPAN, self.kinetics(before, TIME))
        for n, amplitude in enumerate(self.kinetics.at(self._noises, before, TIME)):
            if amplitude is not ZERO:
                stream = stream_of(f"species.{self.kinetics.names[n]}.noise")
                after[n] = after[n] + symbol("$noise") * amplitude * box_muller(draw(stream, 0), draw(stream, 1))
        return (self._stage(self._constrained(after)),)

    def whole_step(self, steps: int) -> Leg:
        return self._leg(1.0, self.plan.step)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        return [self._leg(rest / self.plan.step, rest)] if rest else []


class Strang(Method):
    """u' = R(Δt/2) E R(Δt/2) u, with neighbouring halves merged.

    After n ≥ 1 steps the state is R(Δt/2) u_(n−1), ready to be diffused. It lags so that the solution
    at t_n and later is reached without ever running the kinetics backwards.
    """

    first_step_differs = True

    def _stages(self, operators: tuple[Operator, ...]) -> tuple[Stage, ...]:
        react = self.kinetics.rosenbrock if self.is_implicit else self.kinetics.midpoint
        return (self._stage(self._constrained(react(self._diffused(operators), TIME, SPAN))),)

    def _catch_up(self, steps: int, ahead: float) -> Leg:
        """Diffusion up to t_n, and the kinetics to `ahead` past it."""
        step = self.plan.step
        return self._leg(1.0, step / 2 + ahead, -step / 2, -step) if steps else self._leg(0.0, ahead)

    def whole_step(self, steps: int) -> Leg:
        return self._catch_up(steps, self.plan.step / 2)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        if not rest:
            return [self._catch_up(steps, 0.0)] if steps else []
        return [self._catch_up(steps, rest / 2), self._leg(rest / self.plan.step, rest / 2, rest / 2)]


class Lawson(Method):
    """Integrating-factor Runge-Kutta of order 4 over H = 2Δt. The state is u and f(u)."""

    stride = 2
    fields_per_species = 2
    kinetic_limit = 2.785 / 2

    def _stages(self, operators: tuple[Operator, ...]) -> tuple[Stage, ...]:
        first, second = self._diffused(operators, 0), self._diffused(operators, 1)
        half, sixth = SPAN / 2, SPAN / 6
        k2 = self.kinetics(moved(first, half, second), START + half)
        k3 = self.kinetics(moved(first, half, k2), START + half)
        slopes = [b + 2 * (c + d) for b, c, d in zip(second, k2, k3, strict=True)]
        after = moved(first, sixth, self.kinetics(second, START + SPAN))
        return (
            self._stage(moved(first, sixth, slopes), moved(first, SPAN, k3)),
            self._stage(after, self.kinetics(after, NEXT)),
        )

    def priming(self) -> Leg:
        return Leg((self._stage(self._before(), self.kinetics(self._before(), START)),), self._constants)

    def whole_step(self, steps: int) -> Leg:
        return self._leg(1.0, 2 * self.plan.step)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        return [self._leg(rest / (2 * self.plan.step), rest)] if rest else []


def make_method(plan: Plan) -> Method:
    return {"euler": Euler, "strang": Strang, "lawson": Lawson}[plan.config.scheme.method](plan)
