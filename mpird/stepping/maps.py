"""A block's maps. The kernels of a fixed step mark them as they go, and all other marking is done here."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpird.methods.method import Method
from mpird.model.maps import Map

_HALVINGS = 40


def on_cubic(start: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray, share: Any) -> np.ndarray:
    """Hermite's cubic through a step of `adaptive`, from the values and the bends at its two ends."""
    return start + share * (end - start + (1 - share) * ((1 - share) * first - share * last))


class Maps:
    """Each holds NaN where its species has not yet passed the level."""

    def __init__(self, method: Method, kept: np.ndarray, busy: tuple[slice, ...]) -> None:
        self._maps, self._busy = method.plan.system.maps, busy
        self.times = {one.name: kept[field] for one, field in zip(self._maps, method.map_fields, strict=True)}
        """The trajectory's own."""
        self.seen = self.times
        """Those at the time that was last looked at."""

    def clear(self) -> None:
        for times in self.times.values():
            times[self._busy] = np.nan

    def copy(self) -> dict[str, np.ndarray]:
        copies = {name: np.zeros(times.shape, times.dtype) for name, times in self.times.items()}
        self._assign(copies, self.times)
        return copies

    def restore(self, copies: Mapping[str, np.ndarray]) -> None:
        self._assign(self.times, copies)

    def _assign(self, targets: Mapping[str, np.ndarray], sources: Mapping[str, np.ndarray]) -> None:
        for name, target in targets.items():
            target[self._busy] = sources[name][self._busy]

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """What is marked meanwhile is only `seen`."""
        before = self.copy()
        yield
        self.seen = self.copy()
        self.restore(before)

    def _due(self, one: Map, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cells to mark, within the busy part."""
        cells = np.nonzero(one.is_crossed(before, after, one.level))
        is_due = one.keeps_last | np.isnan(self.times[one.name][self._busy][cells])
        return tuple(along[is_due] for along in cells)

    @contextlib.contextmanager
    def jumping(self, fields: Mapping[str, np.ndarray], time: float) -> Iterator[None]:
        """Around a stimulus, which passes a level at its very time."""
        before = {one.species: fields[one.species][self._busy].copy() for one in self._maps}
        yield
        for one in self._maps:
            self.times[one.name][self._busy][self._due(one, before[one.species], fields[one.species][self._busy])] = (
                time
            )

    def mark_cubic(self, parts: list[Mapping[str, np.ndarray]], time: float, length: float, until: float) -> None:
        """For a step of `adaptive`. The parts are the species at its two ends, and their bends there."""
        for one in self._maps:
            own = [part[one.species][self._busy] for part in parts]
            cells = self._due(one, *own[:2])
            if not len(cells[0]):
                continue
            start, end, first, last = (values[cells] for values in own)
            share = np.zeros(len(start))
            for halving in range(1, _HALVINGS + 1):
                s = share + 0.5**halving
                value = on_cubic(start, end, first, last, s)
                share = np.where(one.is_crossed(start, value, one.level), share, s)
            times, found = self.times[one.name][self._busy], time + share * length
            times[cells] = np.where(found <= until, found, times[cells])
