"""Measurements as points in space and time."""

import dataclasses
from dataclasses import dataclass

import numpy as np

OBSERVED = "observed"


@dataclass(frozen=True)
class Points:
    """One entry for each measured number."""

    times: np.ndarray
    positions: np.ndarray
    """A column for each axis, in array order. Means over a region have none."""
    quantities: np.ndarray
    """An index into `names`."""
    values: np.ndarray
    weights: np.ndarray
    """What each residual is multiplied by."""
    lines: np.ndarray
    """Where in a table each stands."""
    names: tuple[str, ...]
    """Species, or just `OBSERVED`."""
    remarks: tuple[str, ...] = ()
    """What was made of the file, for `check`."""
    warnings: tuple[str, ...] = ()
    is_whole_lattice: bool = False
    """Whether `names` are numbers over the whole lattice, as under `series.values`."""
    probed: np.ndarray | None = None
    """Where the model is read, if any point is on a surface. Otherwise that is at `positions`."""

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def only(self, chosen: np.ndarray) -> "Points":
        return dataclasses.replace(self, **{name: array[chosen] for name, array in self.arrays.items()})  # type: ignore[arg-type]
