"""The quickest thing that a config's expressions do in time. A fixed step sees them only once a step."""

import math
from dataclasses import dataclass

from mpird.methods.plan import Plan
from mpird.model.switches import Timeline, forcing, jumps, smooth_steps, swings

# Pulses repeat, so the first few show their length.
_MOST_JUMPS, _MOST_SWINGS = 24, 4


@dataclass(frozen=True)
class Pulse:
    key: str
    length: float
    start: float


def shortest_pulse(plan: Plan) -> Pulse:
    """The least time between two jumps of one expression, across one smooth pulse, or in a quarter of a wave."""
    system, found = plan.system, [Pulse("", math.inf, 0.0)]
    for key, graphs in system.ongoing.items():
        parts = forcing(graphs, system)
        # Two waves may turn at nearly the same moment by chance, so each is taken alone.
        groups = [
            ([*jumps(parts), *smooth_steps(parts)], _MOST_JUMPS),
            *(([one], _MOST_SWINGS) for one in swings(parts)),
        ]
        for deciders, most in groups:
            if deciders:
                found.append(Pulse(key, *Timeline(deciders, system, plan.lattice).shortest_gap(plan.end, most)))
    return min(found, key=lambda pulse: pulse.length)
