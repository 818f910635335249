"""Lawson's integrating-factor Runge-Kutta method of order 4, over H = 2Δt. The state is u and f(u)."""

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.methods.fixed import SPAN, FixedStep
from mpird.methods.kinetics.rates import moved
from mpird.methods.method import Leg
from mpird.model.system import System
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage, keep, kept
from mpird.space.limits import OrderLimit, stencil_orders, uneven_media
from mpird.space.numbers import NEXT, START
from mpird.space.space import Fluxes


class Lawson(FixedStep):
    stride = 2
    parts = 2
    kinetic_limit = 2.785 / 2
    time_order = 4
    error_constant = 1 / 120

    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        super().refuse(config, system)
        rough = [
            *uneven_media(config, system),
            *(wall.key for wall in system.walls),
            *(hold.key for hold in system.holds),
        ]
        for key in [*rough, *["scheme.kinetics"] * (config.scheme.kinetics != "explicit")]:
            raise InputError(
                f"{key}: cannot be combined with lawson, which needs explicit kinetics, a uniform medium and "
                'zero-flux or periodic walls. Use scheme.method = "strang" with N = 1.'
            )

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        own = [(8, "no method is higher")] if calibration.system.reacts else []
        return [*own, *stencil_orders(calibration.system, calibration.N, calibration.excess)]

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        """Classical Runge-Kutta for the kinetics f, in the frame that diffusion carries along.

        With E for diffusion over H/2, which is one calibrated step, and k₁ = f(u):

            k₂ = f(E u + (H/2) E k₁),   k₃ = f(E u + (H/2) k₂),   k₄ = f(E (E u + H k₃)),
            u′ = E (E u + (H/6) (E k₁ + 2 k₂ + 2 k₃)) + (H/6) k₄.

        E is applied twice over, so there are two stages. The first stores the two arguments of the outer E. The second
        stores u′, and f(u′) for the next step.
        """
        first, second = self.space.transported(fluxes, 0), self.space.transported(fluxes, 1)
        half, sixth = SPAN / 2, SPAN / 6
        k2 = self.kinetics(moved(first, half, second), START + half)
        k3 = self.kinetics(moved(first, half, k2), START + half)
        slopes = [b + 2 * (c + d) for b, c, d in zip(second, k2, k3, strict=True)]
        after = moved(first, sixth, self.kinetics(second, START + SPAN))
        # The maps and the stimuli need their species as they were before the first stage.
        starts, keeps = self.space.before(), []
        for field, name in enumerate(self._watched, self.map_fields.stop):
            n = self.kinetics.names.index(name)
            keeps.append(keep(field, starts[n]))
            starts[n] = kept(field)
        result = self.triggers.fired(starts, after, START, START + SPAN)
        return (
            (*self.space.stage(moved(first, sixth, slopes), moved(first, SPAN, k3)), *keeps),
            (*self.space.stage(result, self.kinetics(result, NEXT)), *self.marks(starts, after, result)),
        )

    @property
    def _watched(self) -> list[str]:
        return list(dict.fromkeys([*(one.species for one in self.plan.system.maps), *self.triggers.watched]))

    @property
    def kept_fields(self) -> int:
        return self.map_fields.stop + len(self._watched)

    def priming(self) -> Leg:
        species = self.space.before()
        return Leg((self.space.stage(species, self.kinetics(species, START)),), self.space.constants)

    def whole_step(self, steps: int) -> Leg:
        return self.leg(1.0, 2 * self.plan.step)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        return [self.leg(rest / (2 * self.plan.step), rest)] if rest else []
