"""What a file's values become, whatever its format: an array that is read a piece at a time, and where it lies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpird.errors import InputError
from mpird.inputs.meshes import Mesh
from mpird.lattice.geometry import AXES


@dataclass(frozen=True)
class Raster:
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]
    positions: Mapping[str, np.ndarray | None] = field(default_factory=dict)
    """The names of the last axes, in array order, with where the values lie. Without, they cover the lattice."""
    must_cover: bool = False
    times: np.ndarray | None = None
    """Of each page, or of the whole, where the file says."""
    pixel_size: Mapping[str, float] | None = None
    """By axis, as far as the file says. None if it is no picture."""
    is_smooth: bool = False
    """Whether to interpolate by polynomials."""
    mesh: Mesh | None = None
    """For a closed surface, which gives 1 inside and 0 outside, and has no array."""
    remarks: tuple[str, ...] = ()
    """What was made of the file, for `check`."""
    warnings: tuple[str, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.positions) or AXES[: len(self.shape)][::-1]

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], remark: str) -> "Raster":
        return replace(self, read=lambda part: change(self.read(part)), remarks=(*self.remarks, remark))

    def page(self, number: int, key: str) -> "Raster":
        """One entry along the first axis, counting from 1."""
        if len(self.shape) < 2 or number > self.shape[0]:
            raise InputError(f"{key}.page: there is no page {number} in an array of shape {self.shape}.")
        return replace(
            self,
            shape=self.shape[1:],
            read=lambda part: self.read((slice(number - 1, number), *part))[0],
            positions=dict(list(self.positions.items())[1 - len(self.shape) :]),
            times=None,
        )

    def some_planes(self, count: int) -> np.ndarray:
        """Values along the last two axes, at a few places spread over the others, with the planes first."""
        leading = self.shape[:-2]
        places = np.unique(np.linspace(0, np.prod(leading) - 1, count + 2)[1:-1].round().astype(int))
        parts = ([slice(n, n + 1) for n in np.unravel_index(place, leading)] if leading else [] for place in places)
        planes = [self.read((*part, *[slice(None)] * len(self.shape[-2:]))) for part in parts]
        return np.reshape(planes, (len(planes), -1, self.shape[-1]))
