"""A sweep's last frames, side by side on the axes of its keys.

The first key that varies runs to the right, and the second upwards. Further keys make a panel for each of their
values. A lone key's cases wrap into rows. Each panel is one image, as a set of axes for each case is slow to draw.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpird.errors import InputError
from mpird.lattice.thin import axis_of_view, from_outside
from mpird.storage import views
from mpird.storage.reader import Run, surface_given
from mpird.studies.plotting.figures import new_figure, optional, span_of
from mpird.studies.plotting.thinning import cells_kept, read_thinned
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.grid import Axis, Value

# In pixels: the most that a case takes, and about the most that all take, along either side.
_LARGEST_TILE, _LARGEST_SHEET = 256, 1600
_MOST_PANELS, _LONGEST_ROW, _LONGEST_LABEL = 36, 6, 28
_BLANK = "#ececec"


@dataclass(frozen=True)
class _Tile:
    """What is drawn for a case: a line or an image, or else a word that says why there is none."""

    values: np.ndarray | None = None
    height: float = 0.75
    """As a share of its width."""
    note: str = ""


def _read_tile(case: Case, species: str, pixels: int) -> _Tile:
    try:
        run = Run(case.directory)
        axes = views.long_axes(run) or {"x": run.coordinates["x"]}
        shape, note = [len(centres) for centres in run.coordinates.values()], ""
        if (surface := surface_given(run, species)) is not None:
            values = from_outside(lambda box: run[species][(-1, *box)], shape, surface, pixels)
            if (view := axis_of_view(surface, shape)) is not None:
                name = list(axes)[view]
                note = f", seen along {name}"
                del axes[name]
        else:
            cuts = {"z": len(axes.pop("z")) // 2} if len(axes) == 3 else {}
            kept = {axis: cells_kept(len(centres), pixels) for axis, centres in axes.items()}
            values, note = read_thinned(run, species, -1, kept, cuts), ", at the middle z" * bool(cuts)
    except (InputError, KeyError):
        return _Tile(note="no frame")
    if values.ndim == 1:
        return _Tile(values)
    height, width = (len(centres) * (centres[1] - centres[0]) for centres in axes.values())
    return _Tile(values, min(max(height / width, 0.25), 4), note)


def _label(value: Value) -> str:
    text = f"{value.given:.4g}" if isinstance(value.given, float) else value.label
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def _labels(axis: Axis) -> list[str]:
    """Short ones, unless two of those would be the same."""
    short = [_label(value) for value in axis.values]
    return short if len(set(short)) == len(short) else [value.label[-_LONGEST_LABEL:] for value in axis.values]


class _Panel:
    """Tiles in columns and rows, counted from the bottom left. Its coordinates are pixels."""

    def __init__(self, axes: Any, shape: tuple[int, int], tile: tuple[int, int], limits: tuple[float, float]) -> None:
        self._axes, self._tile, self._limits = axes, tile, limits
        self._pitch = np.add(tile, max(1, max(tile) // 32))
        self._shape = shape
        axes.spines[:].set_visible(False)
        axes.set(xticks=[], yticks=[])

    def leave_room_for_captions(self) -> None:
        self._pitch += (24, 6)

    def draw(self, tiles: dict[tuple[int, int], _Tile], captions: Sequence[str] = ()) -> Any:
        (height, width), (low, high) = self._tile, self._limits
        image, backdrop = np.full((2, *(self._pitch * self._shape)), np.nan, np.float64)
        for number, (place, tile) in enumerate(tiles.items()):
            bottom, left = self._pitch * place
            box = np.s_[bottom : bottom + height, left : left + width]
            backdrop[box] = 1
            if captions:
                self._write(left + width / 2, bottom + height + 3, captions[number], va="bottom")
            if tile.values is None:
                colour = "#b3261e" if tile.note == "failed" else "#555555"
                self._write(left + width / 2, bottom + height / 2, tile.note if width > 50 else "×", color=colour)
            elif tile.values.ndim == 1:
                shares = (tile.values - low) / (high - low) if high > low else 0 * tile.values + 0.5
                across = left + width * (np.arange(len(shares)) + 0.5) / len(shares)
                marker = "." if np.isfinite(shares).sum() < 8 else ""
                self._axes.plot(across, bottom + height * (0.04 + 0.92 * shares), "C0", marker=marker, linewidth=1.2)
            else:
                cells = [np.arange(new) * old // new for new, old in zip(self._tile, tile.values.shape, strict=True)]
                image[box] = tile.values[np.ix_(*cells)]
        style = {"origin": "lower", "interpolation": "nearest", "extent": (0, image.shape[1], 0, image.shape[0])}
        # Picking the pixels before colouring them takes a quarter of the work.
        style["interpolation_stage"] = "data"
        if np.isnan(image[backdrop == 1]).any():
            self._axes.imshow(backdrop, cmap=optional("matplotlib.colors").ListedColormap([_BLANK]), **style)
        return self._axes.imshow(image, vmin=low, vmax=high, **style)

    def _write(self, x: float, y: float, text: str, va: str = "center", **style: Any) -> None:
        self._axes.text(x, y, text, ha="center", va=va, fontsize="small", parse_math=False, **style)

    def mark(self, side: int, axis: Axis) -> None:
        """Name the rows (side 0) or the columns (side 1) by their values."""
        labels, pitch, ruler = _labels(axis), self._pitch[side], (self._axes.yaxis, self._axes.xaxis)[side]
        every, is_turned = math.ceil(20 / pitch), side == 1 and 9 * max(map(len, labels)) > pitch
        middles = np.arange(len(labels)) * pitch + self._tile[side] / 2
        ruler.set_ticks(middles[::every], labels[::every], rotation=90 * is_turned, parse_math=False)
        ruler.set_label_text(axis.name, parse_math=False)


def draw_sheet(name: str, axes: Sequence[Axis], cases: Sequence[Case], statuses: Sequence[str], species: str) -> Any:
    """All cases have one scale, so that they can be compared."""
    varying = [axis for axis in axes if len(axis.values) > 1] or [axes[0]]
    counts = [len(axis.values) for axis in varying]
    numbers = np.arange(len(cases)).reshape(counts[0], -1, math.prod(counts[2:]))
    panels, (columns, rows) = min(numbers.shape[2], _MOST_PANELS), numbers.shape[:2]
    if len(varying) == 1:
        rows = math.ceil(columns / max(_LONGEST_ROW, math.sqrt(columns)))
        columns = math.ceil(columns / rows)
    across = min(panels, math.ceil(math.sqrt(panels * rows / columns)))
    down = math.ceil(panels / across)
    pixels = min(_LARGEST_TILE, max(1, _LARGEST_SHEET // max(columns * across, rows * down)))
    tiles = {
        n: _read_tile(cases[n], species, pixels) if statuses[n] == "finished" else _Tile(note=statuses[n])
        for n in numbers[..., :panels].ravel().tolist()
    }
    drawn = [tile for tile in tiles.values() if tile.values is not None]
    first, arrays = (drawn or [_Tile()])[0], [tile.values for tile in drawn if tile.values is not None]
    limits = span_of(np.concatenate([np.empty(0), *(values.ravel() for values in arrays)]))
    shape = (max(1, round(pixels * min(1, first.height))), max(1, round(pixels / max(1, first.height))))
    width, height = across * (1.04 * columns * shape[1] + 110), down * (1.04 * rows * shape[0] + 110)
    figure = new_figure(max(width + 110, 640) / 110, (height + 30 + 24 * rows * (len(varying) == 1)) / 110)
    # The usual layout can push a label off the edge where images keep their shape.
    figure.set_layout_engine("compressed")
    further = itertools.product(*([f"{axis.name} = {text}" for text in _labels(axis)] for axis in varying[2:]))
    for number, heading in zip(range(panels), further, strict=False):
        own = figure.add_subplot(down, across, number + 1)
        own.set_title(", ".join(heading), fontsize="medium", parse_math=False)
        panel = _Panel(own, (rows, columns), shape, limits)
        if len(varying) == 1:
            places = {(rows - 1 - n // columns, n % columns): tile for n, tile in tiles.items()}
            captions = [f"{varying[0].name} = " * (pixels > 100) + text for text in _labels(varying[0])]
            panel.leave_room_for_captions()
            image = panel.draw(places, captions)
        else:
            places = {(row, column): tiles[int(n)] for (column, row), n in np.ndenumerate(numbers[..., number])}
            image = panel.draw(places)
            panel.mark(1, varying[0])
            panel.mark(0, varying[1])
    title = f"{name}: {species} at the end{first.note}"
    title += "".join(f", {axis.name} = {_labels(axis)[0]}" for axis in axes if all(axis is not one for one in varying))
    if any(values.ndim == 2 for values in arrays):
        figure.colorbar(image, ax=figure.axes, label=species, fraction=30 / width, pad=20 / width, aspect=height / 25)
    if any(values.ndim == 1 for values in arrays):
        title += f"\nEach line is drawn on a scale from {limits[0]:.4g} to {limits[1]:.4g}"
    if panels < numbers.shape[2]:
        title += f"\nThese are the first {panels} of {numbers.shape[2]} panels"
    figure.suptitle(title, parse_math=False)
    # Laid out here, as saving would draw it one more time for that.
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return figure
