"""What the methods with a fixed step share. Their trajectory is made of whole steps, and never depends on its error."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node, larger, smaller, symbols, where
from mpird.methods.kinetics.midpoint import midpoint
from mpird.methods.kinetics.rates import Vector
from mpird.methods.kinetics.rosenbrock import TOLERANCE, rosenbrock
from mpird.methods.kinetics.rush_larsen import RushLarsen, described
from mpird.methods.method import Leg, Method
from mpird.methods.triggers import Triggers
from mpird.model.system import System
from mpird.space.cells import Stage, keep, kept, peak, previous
from mpird.space.numbers import END_OFFSET, FLUX_OFFSET, LENGTH, START, VALUE_OFFSET, Numbers, number
from mpird.space.space import Fluxes
from mpird.stencils.moments import calibrated_gamma

if TYPE_CHECKING:
    from mpird.methods.plan import Plan

# How long after START the kinetics begin, and how long they run.
OFFSET, SPAN = number("offset"), number("span")
TIME = START + OFFSET
# Rounding in single precision would swamp the sub-steps' estimates below this.
_FINEST_IN_SINGLE = 1e-5


class FixedStep(Method):
    """A subclass gives `stages`, `whole_step`, `part_step` and `order_limits`."""

    stride = 1
    """A whole step's length, in Δt."""
    # Two to step between, and one for a time between steps that takes two stages.
    copies = 3
    time_order = 1
    error_constant = 0.5
    """A rate λ comes out wrong by a share of about error_constant × (λ × a whole step)^time_order."""
    kinetic_limit = 2.0
    """The largest stable Δt × rate for explicit kinetics."""
    first_step_differs = False
    transport_lag = 0
    """By how many steps the state's transport lags behind the clock, after the first."""
    divides_kinetics = False
    """Whether a step that is taken in turns has kinetics in each, or only in the last."""
    reacts_beside_diffusion = False
    """Explicit kinetics and diffusion start from the same values, and so share one limit of stability."""

    def __init__(self, plan: "Plan") -> None:
        super().__init__(plan)
        # It costs the kernels a register and some prefetching, so most fields must gain by it.
        is_mostly_still = 2 * self.space.moving_fields < len(self.space.slots)
        self.steps_in_place = (
            (is_mostly_still or bool(self.kinetics.tallies)) and self.parts == 1 and not plan.checks_transport
        )
        self.triggers = Triggers(plan.system, self.space)
        self._stages_for = functools.cache(lambda is_whole: self.stages(self.space.fluxes_for(is_whole)))
        self._numbers_for = functools.lru_cache(4)(self.space.numbers)

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        super().refuse(config, system)
        cls.refuse_steady(config, system)

    @staticmethod
    def refuse_steady(config: Config, system: System) -> None:
        for key in system.noise_keys if config.time.until else ():
            raise InputError(f"time.until: a run with {key} is never steady. Remove one of the two.")
        if config.time.until and config.scheme.precision == "single":
            raise InputError(
                'time.until: single precision cannot tell a slow drift from none. Use scheme.precision = "double".'
            )

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        """The graphs of one step, in terms of TIME and SPAN."""
        raise NotImplementedError

    def whole_step(self, steps: int) -> Leg:
        """The next step of the trajectory, after `steps` whole ones."""
        raise NotImplementedError

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        """The legs that lead from the state after `steps` whole steps to the solution a time `rest` later."""
        raise NotImplementedError

    def priming(self) -> Leg | None:
        """What derives the other parts from the species, at the start and after a restart."""
        return None

    def leg(self, fraction: float, span: float, offset: float = 0.0, wall_offset: float = 0.0) -> Leg:
        """One step's stages, with the numbers that say how far each part goes.

        The fluxes act for `fraction` of Δt, and see the walls from `wall_offset` after the step's start. The kinetics
        act for the time `span`, from `offset` after it.
        """
        tolerance = max(self.plan.tolerance, _FINEST_IN_SINGLE * (self.plan.dtype.itemsize == 4))
        numbers = self._numbers_for(fraction, wall_offset) | {SPAN: span, OFFSET: offset, TOLERANCE: tolerance}
        numbers |= {
            number(f"level.{n}"): one.level for n, one in zip(self.map_fields, self.plan.system.maps, strict=True)
        }
        return Leg(self._stages_for(fraction == 1), numbers, (fraction, span, offset, wall_offset))

    def divided(self, leg: Leg, turns: int) -> Leg:
        """The same leg with its fluxes taken in several shorter turns, for transport that has outgrown Δt."""
        fraction, span, offset, wall_offset = leg.timing
        short, length = self.leg(fraction / turns, span), fraction * self.plan.step / turns
        turn, stage = np.divmod(np.arange(turns * len(short.stages)), len(short.stages))
        # The second stage of a turn looks from its end.
        begins = wall_offset + (turn + stage) * length
        numbers = {
            VALUE_OFFSET: begins,
            FLUX_OFFSET: begins + length / 2 * (not self.drifts),
            END_OFFSET: begins + length,
        }
        if self.divides_kinetics:
            numbers |= {SPAN: np.full(len(turn), span / turns), OFFSET: offset + turn * (span / turns)}
        else:
            numbers |= {SPAN: span * (turn == turns - 1), OFFSET: np.full(len(turn), offset)}
        return Leg(short.stages, short.numbers | numbers, leg.timing, stage)

    @property
    def drifts(self) -> bool:
        """Whether there is a flow, so that a step takes Heun's two stages.

        A single stage would err as a negative diffusion of w² Δt/2 does, for a velocity w.
        """
        return self.plan.system.drifts

    @property
    def starts(self) -> Vector:
        """The values before a step, as its last stage finds them."""
        return [*map(previous, self.space.field_of.values())] if self.drifts else self.space.before()

    def transported(self, fluxes: Fluxes, foreseen: Sequence[Node] = ()) -> Vector:
        """The values after one step of transport. A species in balance stays, or goes on as it has been going."""
        system, space = self.plan.system, self.space
        slopes = dict(zip(system.balances.coupled, map(kept, self.slope_fields), strict=True))
        each = zip(system.names, space.before(), space.transported(fluxes, foreseen=foreseen), strict=True)
        return [old + LENGTH * slopes.get(name, ZERO) if name in space.balances else new for name, old, new in each]

    def averaged(self, values: Vector) -> Vector:
        """Finish Heun's step. With E for one explicit stage, it gives (u + E(E(u)))/2, and `values` are E(E(u))."""
        return [0.5 * (start + value) for start, value in zip(self.starts, values, strict=True)]

    def finished(self, values: Vector, time: Node, before: Vector | None = None, lag: Vector | None = None) -> Stage:
        """The stage that stores these values, and measures the transport if that may outgrow the step.

        A step's last stage is given the values `before` the step, `marks` the maps, and sets off stimuli.
        """
        values, transport = self.space.constrained(values, time), self.space.transport_rates
        result = self.triggers.fired(before, values, TIME, time) if before else values
        stage = (*self.space.stage(result), *(self.marks(before, values, result, lag) if before else ()))
        if transport is None:
            return stage
        measures = (transport.emptying, transport.negative, transport.largest)
        return (*stage, *map(peak, range(3), measures[:1] if transport.negative is ZERO else measures))

    def marks(self, before: Vector, after: Vector, stimulated: Vector, lag: Vector | None = None) -> Stage:
        """What a stage keeps for the maps: the time at which a species crossed its level, if it did in this step.

        The step leads from TIME for SPAN, and the time is found on the straight line between its ends: TIME + SPAN ×
        (level − before)/(after − before). The true solution is `lag` above both ends. Where the values are then
        `stimulated` across the level, the time is the step's end.
        """
        keeps, system = [], self.plan.system
        for field, one in zip(self.map_fields, system.maps, strict=True):
            n, level, old = system.names.index(one.species), number(f"level.{field}"), kept(field)
            share = (level - before[n] - (lag[n] if lag else ZERO)) / (after[n] - before[n])
            time = TIME + SPAN * smaller(larger(share, -1), 2)
            crossings = [(one.is_crossed(before[n], after[n], level), time)]
            crossings += [(one.is_crossed(after[n], stimulated[n], level), TIME + SPAN)] * bool(system.triggered)
            for is_crossed, time in crossings:
                old = where(is_crossed, time if one.keeps_last else where(Node("equal", old, old), old, time), old)
            keeps.append(keep(field, old))
        return tuple(keeps)

    def reacted(self, values: Vector) -> Vector:
        """The values after the kinetics alone have run from TIME for SPAN.

        That is done at second order, unless the method's own order is 1 anyway.
        """
        if self.is_implicit:
            return rosenbrock(self.kinetics, values, TIME, SPAN, self.space.inside)
        if self.plan.config.scheme.kinetics == "rush-larsen":
            step = RushLarsen(self.kinetics, self.plan.system, self.plan.step, self.plan.dtype.itemsize == 8)
            return (step.second_order if self.time_order > 1 or self.drifts else step.first_order)(values, TIME, SPAN)
        return midpoint(self.kinetics, values, TIME, SPAN)

    def for_inflows(self) -> tuple[list[Leg], Numbers]:
        """A flux is reported for the time itself, unless a step needs it from half way to balance a species."""
        system = self.plan.system
        laws = [*(wall.amount for wall in system.walls), *(one.flux for one in system.crossings)]
        is_timed = any("t" in used and not used.isdisjoint(system.names) for used in map(symbols, laws))
        numbers = self.leg(1.0, self.plan.step).numbers
        return [], numbers if is_timed and not self.drifts else numbers | {FLUX_OFFSET: 0.0}

    def usual_legs(self) -> list[Leg]:
        return [self.whole_step(1), *filter(None, [self.priming()]), *self.part_step(1, self.plan.step / 2)]

    def expected_levels(self) -> float:
        return self.plan.end / self.plan.step * (1 + self.drifts)

    @property
    def is_implicit(self) -> bool:
        return self.plan.config.scheme.kinetics == "implicit"

    def described(self) -> dict[str, str]:
        plan, scheme, calibrated = self.plan, self.plan.config.scheme, calibrated_gamma(self.plan.N)
        beside = "(γ_N)" if plan.gamma == calibrated else f"(γ_N is {float(calibrated):.6g})"
        choices = (scheme.method, scheme.stencil, f"N = {plan.N}", f"{scheme.kinetics} kinetics", scheme.precision)
        roles = described(plan.system, plan.step) if scheme.kinetics == "rush-larsen" else {}
        return {
            "scheme": ", ".join(map(str, choices)),
            **roles,
            "Δt (dt)": f"{plan.step:.9g}: {math.floor(plan.end / plan.step + 1e-9)} steps to t = {plan.end:.9g}",
            "γ (gamma)": f"{float(plan.gamma):.9g} {beside}",
        }
