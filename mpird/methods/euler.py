"""The paper's method, (2.24) and (2.43): u' = u + (D_s/D_max)(E u − u) + Δt f(u), with Euler-Maruyama noise."""

import math
from dataclasses import replace

from mpird.config.schema import Config
from mpird.expressions.graph import ZERO
from mpird.expressions.parser import box_muller, stream_of
from mpird.methods.fixed import SPAN, TIME, FixedStep
from mpird.methods.kinetics.rates import moved
from mpird.methods.kinetics.rosenbrock import rosenbrock
from mpird.methods.method import Leg
from mpird.methods.plan import Plan
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage, draw
from mpird.space.fluxes.flux import Form
from mpird.space.limits import RECALIBRATE, OrderLimit, stencil_orders
from mpird.space.numbers import number
from mpird.space.space import Fluxes

# The size of white noise over one step and one cell.
_NOISE = number("noise")
_BETTER = 'scheme.method = "strang" gives order 4, and "lawson" 8'


class Euler(FixedStep):
    copies = 2
    form = Form.SHARED_STEP
    reacts_beside_diffusion = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._noises = self.space.statics.for_kernel([species.noise for species in plan.system.species])

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        cls.refuse_steady(config, system)

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        system, limits = calibration.system, []
        if system.reacts:
            limits.append((2, f"euler's reaction step limits it; {_BETTER}"))
        if len(system.diffusions) > 1:
            limits.append((2, f"euler scales one stencil for unequal diffusion coefficients; {_BETTER}"))
        if system.diffusions and calibration.config.scheme.stencil == "shells" and calibration.excess != 1:
            limits.append((2 * calibration.N if calibration.lattice.dimension == 1 else 2, RECALIBRATE))
        return [*limits, *stencil_orders(system, calibration.N, calibration.excess)]

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        before, diffused = self.space.before(), self.space.transported(fluxes)
        if self.is_implicit:
            after = rosenbrock(self.kinetics, diffused, TIME, SPAN, self.space.inside)
        else:
            after = moved(diffused, SPAN, self.kinetics(before, TIME))
        for n, amplitude in enumerate(self.kinetics.at(self._noises, before, TIME)):
            if amplitude is not ZERO:
                stream = stream_of(f"species.{self.kinetics.names[n]}.noise")
                after[n] = after[n] + _NOISE * amplitude * box_muller(draw(stream, 0), draw(stream, 1))
        return (self.space.stage(self.space.constrained(after, TIME + SPAN)),)

    def _step_of(self, span: float) -> Leg:
        leg, lattice = self.leg(span / self.plan.step, span), self.plan.lattice
        return replace(leg, numbers=leg.numbers | {_NOISE: math.sqrt(span / lattice.spacing**lattice.dimension)})

    def whole_step(self, steps: int) -> Leg:
        return self._step_of(self.plan.step)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        return [self._step_of(rest)] if rest else []
