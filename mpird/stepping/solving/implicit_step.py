"""One implicit step of `adaptive`, by the method in `methods/implicit/sdirk.py`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mpird.methods.implicit.sdirk import FIRST_SLOPE, GAMMA, ROWS
from mpird.multigrid.vectors import combination, magnitudes
from mpird.stepping.solving.equations import Equations
from mpird.stepping.solving.newton import ROUNDING, Newton, refuse_imbalance

# A stage is solved to this share of the step's allowed error, as the later stages magnify what is left some tens of
# times.
_SOLVED = 0.02
# The path through the step is corrected by what its middle is off, and this share of that is taken to be left.
_LEFT_IN_PATH = 0.3


class Outcome(NamedTuple):
    """By species. The step's end is the equations' guess."""

    errors: dict[str, float]
    first_bends: dict[str, np.ndarray]
    last_bends: dict[str, np.ndarray]
    """As in `methods/adaptive.py`."""


class ImplicitStep:
    def __init__(self, equations: Equations) -> None:
        self.equations, self._newton = equations, Newton(equations)
        self._is_balanced = np.array([equations.plan.system.named(name).is_balanced for name in equations.names])

    def take(
        self, length: float, time_at: Callable[[float], float], scales: Mapping[str, float], accuracy: float
    ) -> Outcome | None:
        """From the equations' guess, or None if a stage has no root near by. Collective.

        `time_at` gives the time at a share of the step. Each species may err by `accuracy` times its scale.
        """
        equations, newton, values = self.equations, self._newton, self.equations.values
        equations.set_pace(1 / (GAMMA * length))
        equations.set_time(time_at(ROWS[0].time))
        survey, accuracy = newton.linearise(), _SOLVED * accuracy
        # A species in balance matters through the others, whose corrections show that.
        own = np.where(
            self._is_balanced, np.maximum(survey.sizes, survey.reach), [scales[name] for name in equations.names]
        )
        allowed = accuracy * own + ROUNDING * survey.sizes
        start, slopes = values.copy(), list[np.ndarray]()
        for row in ROWS:
            equations.set_time(time_at(row.time))
            combination((1, *row.weights), (start, *slopes), equations.base)
            combination((1, *row.guess), (start, *slopes), values)
            if not newton.refine(allowed, accuracy):
                return None
            newton.conserve()
            slopes.append(combination((1 / GAMMA, -1 / GAMMA), (values, equations.base)))
            if len(slopes) == 1:
                # A species that starts from nothing has had no size until now.
                allowed = np.maximum(allowed, 0.1 * accuracy * magnitudes(slopes[0], equations.communicator))
        refuse_imbalance(equations, f"at t = {time_at(1):.6g}")
        end = values.copy()
        # With the base moved by the error, the correction is that error without its stiff part, which the step damps.
        equations.base += combination((1, -1, *(-weight for weight in ROWS[-1].guess)), (end, start, *slopes[:-1]))
        errors = magnitudes(equations.correction(), equations.communicator)
        first = combination((-1, 1, *FIRST_SLOPE), (end, start, *slopes))
        last = combination((-1, 1, 1), (end, start, slopes[-1]))
        miss = self._miss_in_middle(start, end, first, last, time_at(0.5))
        errors = np.maximum(errors, _LEFT_IN_PATH * magnitudes(miss, equations.communicator))
        values[...] = end
        if not np.isfinite(errors).all():
            return None
        errors = np.where(self._is_balanced, 0, errors - 100 * ROUNDING * survey.sizes)
        bends = (equations.cells_of(combination((1, 4 * sign), (own, miss))) for own, sign in ((first, 1), (last, -1)))
        return Outcome(*(dict(zip(equations.names, own, strict=True)) for own in (errors.tolist(), *bends)))

    def _miss_in_middle(
        self, start: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray, time: float
    ) -> np.ndarray:
        """A stiff species ends a step of any length in the right place, but the cubic that leads there may be far off.

        Its middle p and its slope p′ there should meet a stage's equation with the base p − γ h p′.
        """
        equations, parts = self.equations, (start, end, first, last)
        middle = equations.values[...] = combination((0.5, 0.5, 0.125, -0.125), parts)
        combination((1, GAMMA, -GAMMA, GAMMA / 4, GAMMA / 4), (middle, *parts), equations.base)
        equations.set_time(time)
        equations.values += equations.correction()
        self._newton.conserve()
        return equations.values - middle
