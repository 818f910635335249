"""Choosing the frames and cells that fit a page of a given size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpird.studies.plotting.pictures import Scene
from mpird.studies.plotting.thinning import cells_kept

# A value is the first five bytes of a double. That keeps its whole range, and eight digits.
VALUE_BYTES = 5
# The most cells along an axis, and the frames that are kept before any cell is, by the number of axes.
_MOST_CELLS, _FEWEST_FRAMES = {1: 8192, 2: 2048, 3: 256}, {1: 100, 2: 20, 3: 5}
_MOST_FRAMES, _COARSEST = 1000, 16
# What surrounds a frame's values in the page: its tag, its time, and its limits.
_BYTES_AROUND_A_FRAME = 160
# The most that a number takes in JSON.
NUMBER_BYTES = 25


@dataclass(frozen=True)
class Sample:
    """The part of a scene that a page holds."""

    scene: Scene
    frames: list[int]
    cells: dict[str, range]

    @property
    def size(self) -> int:
        """In bytes of the page. Base64 spends four on every three."""
        counts = [len(cells) for cells in self.cells.values()]
        frame = 4 * math.ceil(VALUE_BYTES * math.prod(counts) / 3) + _BYTES_AROUND_A_FRAME
        return frame * len(self.frames) * len(self.scene.species) + NUMBER_BYTES * sum(counts)


def _sample(scene: Scene, most_cells: int, most_frames: int) -> Sample:
    """The frames are spread evenly, back from the last."""
    count, coordinates = len(scene.run.times), scene.run.coordinates
    axes = scene.axes or ["x"]
    cells = {axis: cells_kept(len(coordinates[axis]), min(most_cells, _MOST_CELLS[len(axes)])) for axis in axes}
    if not scene.axes and "x" in scene.cuts:
        cells = {"x": range(scene.cuts["x"], scene.cuts["x"] + 1)}
    frames = np.linspace(count - 1, 0, min(count, most_frames)).round().astype(int)[::-1]
    return Sample(scene, frames.tolist(), cells)


def fit_samples(scenes: Sequence[Scene], room: float) -> list[Sample] | None:
    """Frames go first, while enough are left to follow the motion. Then cells go, and at last those frames too."""

    def fits(cells: int, frames: int) -> bool:
        return sum(_sample(scene, cells, frames).size for scene in scenes) <= room

    cells, fewest = max(_MOST_CELLS.values()), _FEWEST_FRAMES[len(scenes[0].axes) or 1]
    while cells > _COARSEST and not fits(cells, fewest):
        cells -= 1 + cells // 64
    frames = next((frames for frames in range(_MOST_FRAMES, 0, -1) if fits(cells, frames)), 0)
    return [_sample(scene, cells, frames) for scene in scenes] if frames else None
