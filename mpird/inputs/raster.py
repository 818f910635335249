"""What a file's values become, whatever its format: an array that is read a piece at a time, and where it lies."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpird.errors import InputError
from mpird.inputs.findings import Finding, Share, Tally, slabs_of
from mpird.inputs.meshes import Mesh
from mpird.lattice.geometry import AXES, Block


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
    notes: tuple[str | Callable[[], str], ...] = ()
    """What was made of the file, for `check`. Those that depend on a finding are functions, and may give nothing."""
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    """What `read` needs to know of the whole file. Each may depend on those before it."""
    release: Callable[[], None] = lambda: None
    """Gives back the memory that saves reading the file twice."""

    @property
    def remarks(self) -> tuple[str, ...]:
        return tuple(filter(None, (note if isinstance(note, str) else note() for note in self.notes)))

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.positions) or AXES[: len(self.shape)][::-1]

    def mapped(
        self, change: Callable[[np.ndarray], np.ndarray], note: str | Callable[[], str], *findings: Finding
    ) -> "Raster":
        return replace(
            self,
            read=lambda part: change(self.read(part)),
            notes=(*self.notes, note),
            findings=(*self.findings, *findings),
        )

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

    def some_planes(self, planes: int, share: Share) -> Iterator[Block]:
        """A rank's share of the planes along the last two axes, at a few places spread over the others, in slabs."""
        leading = self.shape[:-2]
        numbers = np.unique(np.linspace(0, math.prod(leading) - 1, planes + 2)[1:-1].round().astype(int))
        places = [[*map(int, np.unravel_index(number, leading))] if leading else [] for number in numbers]
        return slabs_of(self.shape, self.axes, share, places)

    def holds_only(self, is_allowed: Callable[[np.ndarray], np.ndarray], planes: int) -> Finding[bool]:
        """Whether all values in so many planes are of some kind."""

        def scan(share: Share) -> Iterator[Tally]:
            for slab in self.some_planes(planes, share):
                if not is_allowed(self.read(slab.slices)).all():
                    yield Tally({"others": 1})
                    return

        return Finding(scan, lambda tally: not tally["others"])

    @functools.cached_property
    def is_black_and_white(self) -> Finding[bool]:
        return self.holds_only(lambda values: (values == 0) | (values == 1), 5)
