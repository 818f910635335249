"""The steady state, F(u) = 0. `stepping/solving/steady.py` finds it."""

import math

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import symbols
from mpird.methods.continuous import Continuous
from mpird.methods.method import Leg
from mpird.model.system import System

_INSTEAD = 'use scheme.method = "adaptive" with time.until = "steady"'


class Steady(Continuous):
    @classmethod
    def refuse(cls, config: Config, system: System) -> None:
        super().refuse(config, system)
        for key in (
            key for key, graphs in system.ongoing.items() if "t" in symbols(*system.scope.without_lines(graphs))
        ):
            raise InputError(
                f"{key}: depends on t, and a steady state has no time. Put in its last value, or {_INSTEAD}."
            )
        for stimulus in (one for one in system.stimuli if one.when or one.times.after(0.0) < math.inf):
            raise InputError(f"{stimulus.key}: a steady state has no time for it to act at. Remove it, or {_INSTEAD}.")
        for one in system.maps:
            raise InputError(f"maps.{one.name}: a steady state has no times to map. Remove it, or {_INSTEAD}.")

    def described(self) -> dict[str, str]:
        return {
            "scheme": f"steady, N = {self.plan.N}, {self.precision}",
            "Δt (dt)": "none: the one frame is the answer",
        }

    def usual_legs(self) -> list[Leg]:
        return []
