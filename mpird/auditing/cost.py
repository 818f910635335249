"""Whether `adaptive` would take far fewer stages than a fixed step does."""

import math
from collections.abc import Mapping

import numpy as np

from mpird.auditing.pulses import shortest_pulse
from mpird.expressions.derivative import derivatives
from mpird.lattice.geometry import Block
from mpird.methods.advice import use_adaptive
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.stepping.surfaces.placing import where_they_live

# Steps at the usual tolerance: to get going from rough data, and for each e-fold of the kinetics.
_STEPS_TO_START, _STEPS_AN_E_FOLD = 300, 25
_FAR_FEWER = 4
# A run of fewer updates than this takes seconds anyway.
_WORTH_SAYING = 1e5


def fastest_kinetics(plan: Plan, block: Block, fields: Mapping[str, np.ndarray]) -> float:
    """The fastest rate at which a species acts on itself: the largest |∂f_u/∂u| in any of the block's cells."""
    system = plan.system
    graphs = [derivatives([species.reaction], species.name)[0] for species in system.species]
    graphs = where_they_live(graphs, system.names, system)
    slabs = sample(graphs, system, plan.lattice, block, fields)
    return max(float(np.nan_to_num(np.abs(values), posinf=0).max()) for _, values in slabs)


def cheaper_with_adaptive(plan: Plan, fastest: float) -> str | None:
    """A note for the user, if `adaptive` would take under a quarter as many stages as the run takes fixed steps.

    A Chebyshev step of length h needs about √(1.54 h λ) stages, where λ is diffusion's fastest rate, and about two
    more. So n steps to the end T cost 2n + √(1.54 T λ n). The estimate of n takes the kinetics to stay as busy as they
    start, and so promises too little if they settle.
    """
    fixed = plan.end / plan.step
    if not plan.is_calibrated or plan.system.noise_keys or fixed < _WORTH_SAYING:
        return None
    stimuli = sum(one.times.count(plan.end) for one in plan.system.stimuli)
    steps = _STEPS_TO_START + _STEPS_AN_E_FOLD * (plan.end * (fastest + 2 / shortest_pulse(plan).length) + stimuli)
    stiffness = fixed * float(plan.gamma) * min(4 * plan.lattice.dimension, 16 / 3)
    stages = 2 * steps + math.sqrt(1.54 * stiffness * steps)
    if _FAR_FEWER * stages > fixed:
        return None
    return f"this takes {fixed:.2g} steps, where about {stages:.1g} stages would do. {use_adaptive(plan)}."
