"""Noticing that a step has jumped over a pole of the kinetics, which halving the step may not show."""

from collections.abc import Sequence

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import symbols
from mpird.methods.plan import Plan
from mpird.model.singularities import poles

# Each species' lowest and highest value.
Ranges = tuple[Sequence[float] | np.ndarray, Sequence[float] | np.ndarray]


def crossed_pole(plan: Plan, start: Ranges, throughout: Ranges) -> str | None:
    """A sentence for a warning, if a divisor that depends on one species has changed its sign during the run.

    The true solution of u′ = −u/(K + u) never passes u = −K. A long step can, and the run then goes on smoothly along
    the wrong branch.
    """
    system, constants = plan.system, plan.system.scope.constants
    for species in system.species:
        for divisor in poles([species.reaction], system.names):
            name, *others = symbols(divisor) - constants.keys()
            if others or any(one.species == name for one in (*system.stimuli, *system.holds)):
                continue
            number = system.names.index(name)
            ends = np.array([bounds[number] for bounds in (*start, *throughout)])
            signs = np.sign(evaluate([divisor], constants | {name: ends})[0])
            if signs[0] == signs[1] and -signs[0] in signs[2:]:
                return (
                    f"Δt = {plan.step:.3g} is too long for this model: a step has taken {name} past a zero of a "
                    f"divisor in species.{species.name}.reaction, on to {ends[2 + (signs[2] == signs[0])]:.3g}."
                )
    return None
