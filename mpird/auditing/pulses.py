"""The quickest thing that a config's expressions do in time. A fixed step sees them only once a step."""

import math
from dataclasses import dataclass

import numpy as np

from mpird.expressions.curves import Pieces
from mpird.expressions.graph import walk
from mpird.methods.plan import Plan
from mpird.model.switches import Timeline, forcing, jumps, smooth_steps, swings

# Pulses repeat, so the first few show their length.
_MOST_JUMPS, _MOST_SWINGS = 24, 4
# A pulse that holds n steps has its effect off by up to 1/n. These are the n that draws no warning, that which is
# advised where no trial can tell, and that of the run which a trial compares with.
FEWEST_STEPS, ADVISED_STEPS, REFERENCE_STEPS = 10, 32, 200


@dataclass(frozen=True)
class Pulse:
    key: str
    length: float
    start: float


def _unresolved(pieces: Pieces, plan: Plan) -> tuple[float, float]:
    """If the steps miss over a twentieth of a table's integral: the spacing of its rows at the worst place, and its
    time.

    The steps see the straight line between the table's values at their own times. What they miss is each row's distance
    from that line, times the time that the row stands for.
    """
    knots, step = pieces.knots[(pieces.knots >= 0) & (pieces.knots <= plan.end)], min(plan.step, plan.end)
    if len(knots) < 2:
        return math.inf, 0.0
    before, values = np.floor(knots / step) * step, pieces(knots)
    seen = pieces(before) + (pieces(before + step) - pieces(before)) * (knots - before) / step
    gaps, times = np.gradient(knots), np.union1d(knots, [0, plan.end])
    gaps[1:-1] = np.minimum(np.diff(knots)[1:], np.diff(knots)[:-1])
    # Signed, so that the noise in measured rows cancels.
    missed, whole = (values - seen) * np.minimum(gaps, step), np.trapezoid(np.abs(pieces(times)), times)
    worst = int(np.abs(missed).argmax())
    return (float(gaps[worst]), float(knots[worst])) if abs(missed.sum()) > 0.05 * whole else (math.inf, 0.0)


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
        found += [Pulse(key, *_unresolved(node.detail, plan)) for node in walk(parts) if node.operation == "pieces"]
    return min(found, key=lambda pulse: pulse.length)
