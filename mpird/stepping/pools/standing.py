"""Where a run with pools stands, between two stretches. It is the same on every rank, and is kept in the checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpird.model.lines import PIVOT, level_of, slope_of

Numbers = Sequence[float]


@dataclass(frozen=True)
class Standing:
    """The *unknowns* are the pools, followed by the sums that the lattice feels."""

    origin: float = 0.0
    """The time of the last stimulus, from which fixed steps are counted."""
    time: float = 0.0
    earlier_steps: int = 0
    lattice: dict[str, Any] | None = None
    """The clock of the lattice's own time loop."""
    length: float = 0.0
    """Of the next stretch, or 0 if that is not yet known."""
    stretches: int = 0
    pools: Numbers = ()
    debts: Numbers = ()
    """What each pool is owed, where it is so small that the rounding of its sums would swamp it."""
    means: Numbers = ()
    """Of the unknowns over the last stretch, as are the `slopes`."""
    slopes: Numbers = ()
    age: float = 0.0
    """How long ago that stretch had its middle, or 0 if there has been none since a jump."""
    sizes: Numbers = ()
    """Of the unknowns of late."""
    peaks: Numbers = ()
    misses: Numbers = ()
    """How far off the last first guess was, as shares of what is allowed."""
    reversed: Sequence[bool] = ()
    """Whether that was to the other side than the time before."""
    response: Sequence[Numbers] | None = None
    """How each sum follows each unknown, as last found."""
    readings: Numbers = ()
    """The means of the inflows that are read at the walls."""
    feeds: Numbers = ()
    """The means of the sums that feed the pools, over the last stretch. So are the pools' `rates`."""
    rates: Numbers = ()
    settling: dict[str, Any] | None = None
    is_done: bool = False
    """Under `steady`."""


class Lines(NamedTuple):
    """Those of `model/lines.py`."""

    names: tuple[str, ...]
    levels: tuple[float, ...]
    slopes: tuple[float, ...]
    pivot: float

    def publish(self, constants: dict[str, float]) -> None:
        """Have kernels, and all other evaluation, see these."""
        constants[PIVOT] = self.pivot
        for name, level, slope in zip(self.names, self.levels, self.slopes, strict=True):
            constants[level_of(name)], constants[slope_of(name)] = level, slope
