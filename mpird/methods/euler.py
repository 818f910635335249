"""The paper's method, (2.24) and (2.43): u' = u + (D_s/D_max)(E u − u) + Δt f(u), with Euler-Maruyama noise."""

from mpird.config.schema import Config
from mpird.expressions.graph import ONE, ZERO, Node
from mpird.expressions.parser import stream_of
from mpird.methods.fixed import SPAN, TIME, FixedStep
from mpird.methods.kinetics.rates import Vector, moved
from mpird.methods.method import Leg
from mpird.methods.plan import Plan
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage, draw
from mpird.space.fluxes.flux import Form
from mpird.space.limits import RECALIBRATE, OrderLimit, stencil_orders
from mpird.space.numbers import CELL_VOLUME
from mpird.space.space import Fluxes

_BETTER = 'scheme.method = "strang" gives order 4, and "lawson" 8'


class Euler(FixedStep):
    copies = 2
    divides_kinetics = True
    form = Form.SHARED_STEP

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.reacts_beside_diffusion = plan.config.scheme.kinetics == "explicit"
        if self.drifts and self.reacts_beside_diffusion:
            self.time_order, self.error_constant = 2, 1 / 6
        self._noises = self.space.in_kernel([species.noise for species in plan.system.species])

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        cls.refuse_steady(config, system)

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        system, limits = calibration.system, []
        if system.reacts and system.drifts and calibration.config.scheme.kinetics != "explicit":
            limits.append((1, 'with a flow, euler splits these kinetics off at first order; "strang" gives order 2'))
        if system.reacts and not system.drifts:
            limits.append((2, f"euler's reaction step limits it; {_BETTER}"))
        if len(system.diffusions) > 1:
            limits.append((2, f"euler scales one stencil for unequal diffusion coefficients; {_BETTER}"))
        if system.diffusions and calibration.config.scheme.stencil == "shells" and calibration.excess != 1:
            limits.append((2 * calibration.N if calibration.lattice.dimension == 1 else 2, RECALIBRATE))
        return [*limits, *stencil_orders(system, calibration.N, calibration.excess)]

    @property
    def foresees_kinetics(self) -> bool:
        return self.plan.config.scheme.kinetics == "explicit"

    def foreseen(self, time: Node = TIME) -> Vector:
        return [SPAN * rate for rate in self.kinetics(self.space.before(), time)] if self.foresees_kinetics else []

    def _with_noise(self, values: Vector, before: Vector) -> Vector:
        """Add g √(Δt/V) ξ to each species that has noise, where ξ is a standard normal number.

        White noise of amplitude g, averaged over a cell of volume V and summed over a step, has the variance g² Δt/V. g
        is taken from before the step, as Itô's integral has it.
        """
        result = list(values)
        for n, (name, amplitude) in enumerate(
            zip(self.kinetics.names, self.kinetics.at(self._noises, before, TIME), strict=True)
        ):
            if amplitude is not ZERO:
                stream, per_volume = stream_of(f"species.{name}.noise"), self.space.bodies[name].per_volume
                size = Node("sqrt", SPAN / CELL_VOLUME) * (
                    per_volume if per_volume is ONE else Node("sqrt", per_volume)
                )
                result[n] = result[n] + size * amplitude * Node("normal", draw(stream, 0), draw(stream, 1))
        return result

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        """One stage of transport plus Δt f(u), or with a flow the two of Heun's method.

        Implicit and Rush-Larsen kinetics cannot be added in that way, and follow the transport instead.
        """
        before, end, is_explicit = self.space.before(), TIME + SPAN, self.foresees_kinetics
        diffused = self.transported(fluxes, self.foreseen())
        first = moved(diffused, SPAN, self.kinetics(before, TIME)) if is_explicit else diffused
        last = first
        if self.drifts:
            diffused = self.transported(fluxes, self.foreseen(end))
            last = self.averaged(moved(diffused, SPAN, self.kinetics(before, end)) if is_explicit else diffused)
        last = self._with_noise(last if is_explicit else self.reacted(last), self.starts)
        return (*[self.finished(first, end)] * self.drifts, self.finished(last, end, self.starts))

    def _step_of(self, span: float) -> Leg:
        return self.leg(span / self.plan.step, span)

    def whole_step(self, steps: int) -> Leg:
        return self._step_of(self.plan.step)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        return [self._step_of(rest)] if rest else []
