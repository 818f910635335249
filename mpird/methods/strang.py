"""Strang splitting: u' = R(Δt/2) E R(Δt/2) u, with neighbouring halves of the kinetics R merged.

After n ≥ 1 steps the state is R(Δt/2) u_(n−1), ready to be diffused. It lags so that the solution
at t_n and later is reached without ever running the kinetics backwards.
"""

from mpird.methods.fixed import SPAN, TIME, FixedStep
from mpird.methods.method import Leg
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage
from mpird.space.limits import OrderLimit, stencil_orders
from mpird.space.numbers import END_OFFSET, START, Numbers
from mpird.space.space import Fluxes


class Strang(FixedStep):
    time_order = 2
    error_constant = 1 / 6
    first_step_differs = True
    transport_lag = 1

    @classmethod
    def order_limits(cls, calibration: Calibration) -> list[OrderLimit]:
        is_explicit = calibration.config.scheme.kinetics == "explicit"
        advice = 'scheme.method = "lawson" gives order 8' if is_explicit else "no stiff method is higher"
        own = [(4, advice)] if calibration.system.reacts else []
        return [*own, *stencil_orders(calibration.system, calibration.N, calibration.excess)]

    def stages(self, fluxes: Fluxes) -> tuple[Stage, ...]:
        """Transport, and then the kinetics. With a flow, the transport takes Heun's two stages."""
        first = self.transported(fluxes)
        moved = self.averaged(first) if self.drifts else first
        # The state is half a step of transport behind its kinetics.
        lag = [0.5 * (value - start) for value, start in zip(moved, self.starts, strict=True)]
        last = self.finished(self.reacted(moved), TIME + SPAN, self.starts, lag)
        return (self.finished(first, START + END_OFFSET), last) if self.drifts else (last,)

    def _catch_up(self, steps: int, ahead: float) -> Leg:
        """The leg that brings the lagging state's diffusion up to t_n, and its kinetics to `ahead` past that.

        Before the first step nothing lags, and only the kinetics run.
        """
        step = self.plan.step
        return self.leg(1.0, step / 2 + ahead, -step / 2, -step) if steps else self.leg(0.0, ahead)

    def for_inflows(self) -> tuple[list[Leg], Numbers]:
        return [self.leg(0.0, self.plan.step / 2)] * self.plan.system.reacts, super().for_inflows()[1]

    def whole_step(self, steps: int) -> Leg:
        return self._catch_up(steps, self.plan.step / 2)

    def part_step(self, steps: int, rest: float) -> list[Leg]:
        """Undo the lag, and take one symmetric step of the length that is left: R(rest/2) E(rest) R(rest/2)."""
        if not rest:
            return [self._catch_up(steps, 0.0)] if steps else []
        return [self._catch_up(steps, rest / 2), self.leg(rest / self.plan.step, rest / 2, rest / 2)]
