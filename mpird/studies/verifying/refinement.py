"""The same problem on a finer lattice, and with finer steps."""

import math
from fractions import Fraction

from mpird.auditing.pulses import shortest_pulse
from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.methods.plan import FINEST_TOLERANCE, Plan, make_method

_STIMULI_TRIED = 100


def _longest_in_use(plan: Plan) -> float:
    """The longest fixed step that matters: one longer than the run, or than a pulse, could shrink to no effect."""
    pauses: list[float] = []
    time = 0.0
    while time < plan.end and len(pauses) < _STIMULI_TRIED:
        following = min(plan.system.next_stimulus(time), plan.end)
        pauses.append(following - time)
        time = following
    stride = getattr(make_method(plan), "stride", 1)
    return min(plan.step, max(pauses, default=plan.step) / stride, shortest_pulse(plan).length / 2)


def refined(
    plan: Plan, in_space: Fraction | int, in_time: Fraction | int | None = None, first_time: float = math.inf
) -> Config:
    """A lattice `in_space` times as fine. Time is refined as befits the factor `in_time`, by default the same.

    A fixed step shrinks as Δx², which keeps γ, and a tolerance as the error in space should. The result is in double
    precision, so that a comparison shows rounding too. `first_time` is the earliest at which the solution is compared.
    """
    config, factor = plan.config, float(in_space if in_time is None else in_time)
    changes: dict[str, object] = {
        "lattice.shape": [int(count * in_space) for count in config.lattice.shape],
        "lattice.spacing": plan.lattice.spacing_key(float(in_space)),
        "time.end": plan.end,
        "scheme.precision": "double",
        "scheme.tolerance": max(FINEST_TOLERANCE, plan.tolerance / max(1, factor) ** min(plan.order, 4)),
    }
    if not plan.is_calibrated:
        return load(config, changes)
    if plan.system.transport_keys:
        # A step that a flow or the kinetics set would otherwise shrink too slowly, or not at all.
        return load(
            config, changes | {"time.step": min(_longest_in_use(plan), plan.end) / factor**2, "scheme.gamma": None}
        )
    step = min(_longest_in_use(plan), max(first_time, plan.end / 64))
    is_spaced = config.lattice.spacing is not None or config.lattice.size is not None
    if step < plan.step or factor != in_space:
        changes |= {"time.step": step / factor**2, "scheme.gamma": None}
    elif config.time.step is not None:
        changes["time.step"] = step / factor**2 if is_spaced else None
    return load(config, changes)
