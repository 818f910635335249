"""Times at which something happens: frames, rows of the series, stimuli."""

import bisect
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpird.errors import InputError
from mpird.model.scope import Scope

# 3 × 0.1 and 0.3 are the same moment.
_SAME = 1e-13


def just_after(time: float) -> float:
    """The latest time that counts as the same moment."""
    return time + _SAME * abs(time)


@dataclass(frozen=True)
class Times:
    """A list of times, or a regular sequence. It holds no position, so a restart needs only the time."""

    listed: tuple[float, ...] = ()
    every: float | None = None
    start: float = 0.0
    stop: float = math.inf

    def count(self, time: float) -> int:
        """How many fall at or before a time."""
        if self.every is None:
            return bisect.bisect_right(self.listed, just_after(time))
        last = just_after(min(time, self.stop))
        return 0 if last < self.start else math.floor(min((last - self.start) / self.every, 1e18)) + 1

    def after(self, time: float) -> float:
        """The first that comes later, or infinity."""
        index = self.count(time)
        if self.every is None:
            return self.listed[index] if index < len(self.listed) else math.inf
        # Rounded so that the third frame of every = 0.1 is at 0.3.
        following = float(f"{self.start + index * self.every:.15g}")
        return following if following <= just_after(self.stop) else math.inf

    def spread_over(self, end: float) -> list[float]:
        """A few of those up to an end, spread evenly."""
        return [time for n in range(8) if (time := self.after(n * end / 8)) <= end]


class Agenda:
    """Many `Times` as one sequence. Asked in order of time, it looks only at those that come due."""

    def __init__(self, schedules: Sequence[Times]) -> None:
        self._schedules = schedules
        self._now = math.inf
        self._ahead: list[tuple[float, int]] = []

    def _move_to(self, time: float) -> list[int]:
        """Gives the numbers of the schedules that were passed on the way."""
        if time < self._now:
            self._ahead = sorted((times.after(time), number) for number, times in enumerate(self._schedules))
        self._now, passed = time, []
        while self._ahead and self._ahead[0][0] <= just_after(time) < math.inf:
            passed.append(heapq.heappop(self._ahead)[1])
        for number in passed:
            heapq.heappush(self._ahead, (self._schedules[number].after(time), number))
        return sorted(passed)

    def after(self, time: float) -> float:
        self._move_to(time)
        return self._ahead[0][0] if self._ahead else math.inf

    def due(self, start: float, stop: float) -> list[int]:
        """The numbers of the schedules that have a time after `start`, up to `stop`."""
        self._move_to(start)
        return self._move_to(stop)


def read_times(key: str, scope: Scope, listed: list[float | str] | None, every: float | str | None) -> Times:
    if every is not None:
        return Times(every=scope.positive(every, f"{key}.every"))
    times = sorted(set(scope.numbers(listed or [], f"{key}.times")))
    if times and times[0] < 0:
        raise InputError(f"{key}.times: {times[0]:g} is before the start. Times count from 0.")
    return Times(tuple(times))
