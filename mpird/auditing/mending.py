"""Finding the step to advise: nearly the longest that works, by trying steps on the problem or a coarser copy."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

from mpird.auditing.monitor import Monitor
from mpird.auditing.pulses import ADVISED_STEPS, FEWEST_STEPS, REFERENCE_STEPS, shortest_pulse
from mpird.auditing.trial import RUN_BUDGET, Trial, reduced, restepped, work_of
from mpird.errors import MpirdError
from mpird.methods.advice import rounded_down
from mpird.methods.plan import Plan, make_method

# What an advised step may err by: about a third of what draws a warning, from a trial and from a monitor.
_AIM, _MONITORED_AIM = 0.018, 0.026
# It errs by at least this share of that, unless a longer one is known to fail. Past this multiple, it has no order.
_NEAR, _WILD = 0.75, 50
# The search ends once a step that works is within this factor of one that fails.
_CLOSE = 1.4
_MOST_TRIES = 12
# In the units of `work_of`: for one run with the step that is tried, and for all such runs.
_ONE_TRY, _ALL_TRIES = 4 * RUN_BUDGET, 12 * RUN_BUDGET
# A step that a coarser copy has only just survived is shortened by this factor.
_MARGIN = 0.7
# A try's monitor objects sooner than the run's, which looks at other cells and times.
_STRICT = 0.08
_MAY_SEARCH = ContextVar("may_search", default=True)


@contextlib.contextmanager
def without_search() -> Iterator[None]:
    """Warn as ever, but advise no step that takes trials to find. They can cost several times a short run."""
    token = _MAY_SEARCH.set(False)
    try:
        yield
    finally:
        _MAY_SEARCH.reset(token)


class _Try(NamedTuple):
    step: float
    error: float
    """As a multiple of the aim. It is infinite if the run failed."""
    is_whole: bool = True
    """Whether it went on to the end."""
    is_coarse: bool = False


class _Search:
    def __init__(self, plan: Plan, times: Sequence[float], budget: float, leeway: float) -> None:
        self._plan, self._times, self._budget, self._leeway, self._spent = plan, times, budget, leeway, 0.0
        self.pulse = shortest_pulse(plan).length
        self._order = min(getattr(make_method(plan), "time_order", 1), 2)

    def is_monitored(self, step: float) -> bool:
        """Whether a run with this step would be too large for a trial of its own."""
        return work_of(self._plan, min(step, 2 * self.pulse / REFERENCE_STEPS)) > self._budget

    def attempt(self, step: float) -> _Try | None:
        """The error with a step, or None if that cannot be afforded.

        Where the advised run would be monitored, the try is too, so that following the advice draws no new warning.
        """
        finer = min(step / 2, self.pulse / REFERENCE_STEPS)
        plan = restepped(self._plan, 2 * finer)
        small = plan if work_of(plan) <= _ONE_TRY else reduced(plan, _ONE_TRY / 2)
        if not small or self._spent > _ALL_TRIES:
            return None
        # The cells are shared out only roughly, so the rest of the allowance may reach the end.
        if small.end < plan.end and work_of(longer := restepped(small, small.step, {"time.end": plan.end})) <= _ONE_TRY:
            small = longer
        watch = functools.partial(Monitor, gross=_STRICT) if self.is_monitored(step) else None
        aim = self._leeway * (_MONITORED_AIM if watch else _AIM)
        error = Trial(restepped(small, step), self._times, finer).share_off(aim, watch)
        # A run that fails mostly does so early, and needs no second one.
        self._spent += work_of(small) * (1 if math.isfinite(error) else 0.2)
        return _Try(step, error / aim, small.end >= plan.end, small.lattice != plan.lattice)

    def following(self, good: _Try | None, bad: _Try | None, most: float) -> float | None:
        """The next step to try, or None if `good` will do.

        An error goes as Δt^p, so a step is multiplied by (aim/error)^(1/p). That fails near the limit of stability, so
        between a good step and a bad one, the next keeps to the middle half on a log scale.
        """
        latest = good or bad
        assert latest
        scaled = latest.step * (0.9 / min(max(latest.error, 1e-9), _WILD)) ** (1 / self._order)
        if not good:
            return max(min(scaled, latest.step / 1.2), latest.step / (4 if latest.error > _WILD else 16))
        if good.error > _NEAR or _CLOSE * good.step >= (bad.step if bad else most):
            return None
        if not bad:
            return min(scaled, most, 8 * good.step)
        ratio = bad.step / good.step
        return min(max(scaled, good.step * ratio**0.25), good.step * ratio ** (0.5 if bad.error > _WILD else 0.75))

    def longest(self, first: float, most: float) -> tuple[_Try | None, _Try | None]:
        """The longest step that was found to work, and the shortest that was found not to."""
        good = bad = None
        step: float | None = first
        for _ in range(_MOST_TRIES):
            if not step or not (latest := self.attempt(rounded_down(step))):
                break
            good, bad = (latest, bad) if latest.error <= 1 else (good, latest)
            step = self.following(good, bad, most)
        return good, bad


def advised_step(
    plan: Plan,
    times: Sequence[float],
    estimate: float,
    most: float = math.inf,
    is_sure: bool = True,
    budget: float = RUN_BUDGET,
    leeway: float = 1.0,
) -> float | None:
    """A step up to `most` that brings the error at the `times` and the end down to about 2%. It takes one process.

    The search starts from an `estimate`. That is also the answer where no trial can tell, provided that it `is_sure`
    enough to be advised untried. A coarser copy can tell only if it shows the fault at some step. `budget` is what the
    advised run will have for a trial of its own, and `leeway` scales the error that is allowed.
    """
    fallback = estimate if is_sure else None
    if plan.system.draws_at_each_step or not plan.end:
        return fallback
    if not _MAY_SEARCH.get():
        return None
    search, own = _Search(plan, times, budget, leeway), min(plan.step, plan.end)
    if search.is_monitored(own):
        most = min(most, search.pulse / FEWEST_STEPS)
    is_bounded, most = most < own, min(most, 0.9 * own)
    try:
        good, bad = search.longest(min(estimate, most), most)
        if good and good.is_coarse and not (bad or is_bounded):
            bad = search.attempt(own)
            good = good if bad and bad.error > 1 else None
    except MpirdError:
        return fallback
    if not good:
        # What has been seen to fail is never advised. A coarser copy may differ from itself at any step, by chaos.
        has_failed = bad and bad.step <= estimate and (bad.error == math.inf or not bad.is_coarse)
        return None if has_failed else fallback
    step = good.step
    if good.is_coarse:
        step = min(step * (_MARGIN if bad and bad.error > _WILD else 1), search.pulse / ADVISED_STEPS)
    return step if good.is_whole else fallback and min(step, fallback)


def stable_step(plan: Plan, times: Sequence[float], limit: float) -> float | None:
    """The step to advise where explicit kinetics are stable up to the step `limit`, at which λ Δt is about 2.

    Noise keeps the fastest mode excited, and its variance is off by λ Δt/2, so it needs a far shorter step.
    """
    return advised_step(plan, times, limit * (0.04 if plan.system.noise_keys else 0.6), 0.8 * limit)
