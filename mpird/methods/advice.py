"""Advice on changing a config's time method or step, with every key that must change for it to work."""

import math

from mpird.methods.plan import Plan

# A step that would have to be taken more often than this is no mend.
_MOST_STEPS = 1e10


def _changes(plan: Plan) -> str:
    """The other keys that must be set or removed with a new step, as they were tied to the old one."""
    config, settings = plan.config, []
    if config.lattice.spacing is None and config.lattice.size is None:
        settings.append(f"lattice.spacing = {plan.lattice.spacing:.12g}")
    if config.time.steps is not None:
        settings.append(f"time.end = {plan.end:.12g}")
    if config.scheme.gamma is not None:
        settings.append("no scheme.gamma")
    return f" with {' and '.join(settings)}" if settings else ""


def use_adaptive(plan: Plan) -> str:
    """The start of a sentence. Only `euler` takes noise, so it is then about a model without."""
    return f'Use scheme.method = "adaptive"{_changes(plan)}{" and no noise" * bool(plan.system.noise_keys)}'


def rounded_down(step: float) -> float:
    """A step to two digits. It is never rounded up, so that advice stays on the safe side."""
    unit = 10.0 ** (math.floor(math.log10(step)) - 1)
    return float(f"{math.floor(step / unit + 1e-9) * unit:.2g}")


def mend(plan: Plan, step: float | None) -> str:
    """A sentence that names `adaptive`, and a shorter step if one is known to do."""
    is_affordable = step and (plan.end < _MOST_STEPS * step or plan.system.noise_keys)
    shorter = step and is_affordable and f"time.step = {rounded_down(step):g}{_changes(plan)}"
    if plan.system.noise_keys and shorter:
        return f"Use {shorter}."
    return f"{use_adaptive(plan)}, or {shorter}." if shorter else f"{use_adaptive(plan)}."


def mend_time(plan: Plan) -> str:
    """A sentence on how to lower the error in time, in any method."""
    if plan.is_calibrated:
        return f"{use_adaptive(plan)}, or a smaller time.step."
    return f"Use scheme.tolerance = {rounded_down(plan.tolerance / 10):g}."
