"""What can only be learned about a file by a pass over its values, such as whether it holds labels.

The ranks share that pass, and add up whole numbers, so that what they find does not depend on how many they are.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from mpird.lattice.geometry import Block
from mpird.parallel.agreement import together
from mpird.parallel.world import Alone, Communicator, Value

# By the name of an axis: a rank's first cell, the one past its last, and the lattice's count. Empty for everything.
Share = Mapping[str, tuple[int, int, int]]
MOST_DISTINCT = 64
_VALUES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Tally:
    counts: Mapping[str, int] = field(default_factory=dict)
    distinct: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The lowest values that occur, up to one more than `MOST_DISTINCT`."""

    def __getitem__(self, name: str) -> int:
        return self.counts.get(name, 0)

    def __add__(self, other: "Tally") -> "Tally":
        counts = {name: self[name] + other[name] for name in {*self.counts, *other.counts}}
        return Tally(counts, np.union1d(self.distinct, other.distinct)[: MOST_DISTINCT + 1])


def count(**truths: np.ndarray) -> dict[str, int]:
    return {name: int(np.count_nonzero(truth)) for name, truth in truths.items()}


def slabs_of(
    shape: Sequence[int], axes: Sequence[str], share: Share, planes: Iterable[Sequence[int]] = ((),)
) -> Iterator[Block]:
    """A rank's part of an array whose last axes have these names, or of some planes, given by their leading indices.

    The parts of all ranks cover it once. Each lies where the rank's cells do, so it will be needed again.
    """
    if any(first or not stop for name, (first, stop, _) in share.items() if name not in axes):
        return
    names = [*[""] * len(shape), *axes][-len(shape) :]
    shares = (share.get(name, (0, 1, 1)) for name in names)
    ends = [
        (first * own // cells, stop * own // cells) for (first, stop, cells), own in zip(shares, shape, strict=True)
    ]
    part = Block(tuple(first for first, _ in ends), tuple(stop - first for first, stop in ends))
    for place in planes:
        plane = Block((*place, *[0] * (len(shape) - len(place))), (*[1] * len(place), *shape[len(place) :]))
        yield from part.overlap(plane).slabs(_VALUES_AT_ONCE)


class Finding(Generic[Value]):
    """`scan` gives the tallies of a share, and `conclude` says what their sum over all shares means."""

    def __init__(self, scan: Callable[[Share], Iterable[Tally]], conclude: Callable[[Tally], Value]) -> None:
        self._scan, self._conclude = scan, conclude
        self._found: list[Value] = []

    @property
    def is_settled(self) -> bool:
        return bool(self._found)

    def settle(self, share: Share, communicator: Communicator) -> None:
        """Collective."""
        with together(communicator):
            tally = sum(self._scan(share), Tally())
        self._found = [self._conclude(communicator.allreduce(tally))]

    def __call__(self) -> Value:
        """If the ranks have not settled it together, this one does so alone."""
        if not self.is_settled:
            self.settle({}, Alone())
        return self._found[0]
