"""Pictures and movies of a run. Large lattices are read with a stride, as a picture has few pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mpird.errors import InputError
from mpird.lattice.thin import is_curve
from mpird.storage import views
from mpird.storage.reader import Run, StoredMaps, surface_given
from mpird.studies.plotting.figures import draw_image, new_figure, optional, span_of
from mpird.studies.plotting.solids import draw_body, draw_level
from mpird.studies.plotting.surfaces import VIEWS, Skin, draw_curve
from mpird.studies.plotting.thinning import read_thinned

STILLS = (".png", ".pdf", ".svg", ".jpg")
MOVIES = (".gif", ".mp4")
# The most cells drawn along an axis, by the dimension of what is drawn.
_MOST_CELLS = {1: 4096, 2: 1024, 3: 96}
_MOST_MOVIE_FRAMES, _MOST_NAMED_POINTS = 600, 8


@dataclass
class Scene:
    """What to draw. `cuts` fixes axes at a cell, and `limits` each species' colour scale."""

    run: Run
    species: list[str]
    cuts: Mapping[str, int] = field(default_factory=dict)
    level: float | None = None
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def axes(self) -> list[str]:
        return [name for name in views.long_axes(self.run) if name not in self.cuts]

    def read(self, name: str, frames: int | slice, **cuts: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        kept = {axis: self.run.coordinates[axis] for axis in self.axes if axis not in cuts}
        cells = {axis: range(0, len(own), -(-len(own) // _MOST_CELLS[len(kept)])) for axis, own in kept.items()}
        coordinates = {axis: centres[:: cells[axis].step] for axis, centres in kept.items()}
        if isinstance(frames, slice):
            return np.array([self.read(name, n, **cuts)[0] for n in range(len(self.run.times))[frames]]), coordinates
        return read_thinned(self.run, name, frames, cells, {**self.cuts, **cuts}), coordinates

    def is_on_surface(self, name: str) -> bool:
        return surface_given(self.run, name) is not None

    def label(self, name: str) -> str:
        return f"{name} (time)" if isinstance(self.run, StoredMaps) else name

    def colours(self, name: str, values: np.ndarray) -> dict[str, float]:
        low, high = self.limits.get(name) or span_of(values)
        return {"vmin": low, "vmax": high}


def _draw_cut(
    axes: Any, scene: Scene, name: str, values: np.ndarray, coordinates: dict[str, np.ndarray], **style: Any
) -> None:
    is_map = isinstance(scene.run, StoredMaps)
    if scene.is_on_surface(name) and is_curve(values):
        draw_curve(axes, values, coordinates, scene.label(name), style, style.get("aspect", "equal"))
        return
    draw_image(axes, values, coordinates, scene.label(name), **style)
    if is_map and np.diff(span_of(values)) > 0 and np.isfinite(values).any():
        lines = axes.contour(*reversed(coordinates.values()), values, 12, colors="white", linewidths=0.7)
        axes.clabel(lines, fontsize="x-small")


def _draw_profile(axes: Any, centres: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A value with no neighbours, as on a surface, makes no line, and gets a dot."""
    is_there = np.pad(np.isfinite(values), 1)
    is_alone = is_there[1:-1] & ~is_there[:-2] & ~is_there[2:]
    axes.plot(centres, values, marker="o" if is_alone.any() else "", markevery=is_alone, **style)
    axes.update_datalim([(centres[0], 0), (centres[-1], 0)], updatey=False)


def _draw_points_in_time(axes: Any, scene: Scene, name: str, frames: slice) -> None:
    """In 1D a surface is a few points, which a space-time picture would show as hairlines."""
    values, coordinates = scene.read(name, frames)
    ((axis, centres),) = coordinates.items()
    cells = np.flatnonzero(np.isfinite(values).any(axis=0))
    for cell in cells:
        axes.plot(scene.run.times[frames], values[:, cell], marker=".", label=f"{axis} ≈ {centres[cell]:.3g}")
    axes.set(xlabel="t", ylabel=name)
    if 0 < len(cells) <= _MOST_NAMED_POINTS:
        axes.legend(fontsize="small")


def _draw_line(figure: Any, scene: Scene, frame: int) -> None:
    times = scene.run.times
    if isinstance(scene.run, StoredMaps):
        axes = figure.add_subplot(xlabel=scene.axes[0], ylabel="time")
        for name in scene.species:
            values, coordinates = scene.read(name, frame)
            _draw_profile(axes, coordinates[scene.axes[0]], values, label=name)
        axes.legend()
        return
    every = slice(None, None, -(-len(times) // _MOST_CELLS[2]))
    # A lone frame, such as a steady state, has no history to draw.
    rows = figure.subplots(len(scene.species), 1 + (len(times) > 1), squeeze=False)
    for name, row in zip(scene.species, rows, strict=True):
        for earlier in np.unique(np.linspace(0, frame, 1 if scene.limits or not frame else 5)[:-1].astype(int)):
            values, coordinates = scene.read(name, earlier)
            (centres,) = coordinates.values()
            _draw_profile(row[0], centres, values, alpha=0.55, linewidth=1, label=f"t = {times[earlier]:g}")
        values, coordinates = scene.read(name, frame)
        ((axis, centres),) = coordinates.items()
        _draw_profile(row[0], centres, values, color="k", label=f"t = {times[frame]:g}")
        row[0].set(xlabel=axis, ylabel=name)
        if name in scene.limits:
            row[0].update_datalim([(centres[0], limit) for limit in scene.limits[name]])
        row[0].legend(fontsize="small", loc="upper right")
        if len(times) == 1:
            continue
        if scene.is_on_surface(name):
            _draw_points_in_time(row[1], scene, name, every)
            continue
        mesh = row[1].pcolormesh(centres, times[every], scene.read(name, every)[0], shading="nearest", rasterized=True)
        row[1].set(xlabel=axis, ylabel="t", ylim=(times[0], times[-1]))
        figure.colorbar(mesh, ax=row[1], label=name)


def _draw_plane(figure: Any, scene: Scene, frame: int) -> None:
    columns = min(3, len(scene.species))
    for number, name in enumerate(scene.species, 1):
        values, coordinates = scene.read(name, frame)
        axes = figure.add_subplot(-(-len(scene.species) // columns), columns, number)
        aspect = "equal" if max(values.shape) < 8 * min(values.shape) else "auto"
        _draw_cut(axes, scene, name, values, coordinates, aspect=aspect, **scene.colours(name, values))


def _draw_surface(figure: Any, places: list[Any], scene: Scene, name: str, frame: int) -> None:
    """In two places of the figure: from above and from below, or if it is a side, also face on."""
    volume, coordinates = scene.read(name, frame)
    colours, skin, surface = scene.colours(name, volume), Skin(volume, coordinates), surface_given(scene.run, name)
    axis, _, end = str(surface).partition("_")
    if axis in scene.axes and end in ("low", "high"):
        axes = figure.add_subplot(places[0], title=f"{name} on {surface}")
        values, across = scene.read(name, frame, **{axis: (len(scene.run.coordinates[axis]) - 1) * (end == "high")})
        _draw_cut(axes, scene, name, values, across, **colours)
        skin.draw(figure.add_subplot(places[1], projection="3d"), "", VIEWS["above"], colours)
        return
    for place, (word, view) in zip(places, VIEWS.items(), strict=True):
        axes = figure.add_subplot(place, projection="3d")
        scale = skin.draw(axes, f"{name}, from {word}", view, colours)
    figure.colorbar(scale, ax=axes, label=scene.label(name), shrink=0.7, pad=0.1)


def _draw_volume(figure: Any, scene: Scene, frame: int) -> None:
    grid = figure.add_gridspec(len(scene.species), 4)
    for row, name in enumerate(scene.species):
        if scene.is_on_surface(name):
            _draw_surface(figure, [grid[row, :2], grid[row, 2:]], scene, name, frame)
            continue
        volume, coordinates = scene.read(name, frame)
        colours = scene.colours(name, volume)
        for column, axis in enumerate(scene.axes):
            centres, axes = scene.run.coordinates[axis], figure.add_subplot(grid[row, column])
            values, across = scene.read(name, frame, **{axis: len(centres) // 2})
            _draw_cut(axes, scene, name, values, across, **colours)
            axes.set_title(f"{axis} = {centres[len(centres) // 2]:.4g}")
        level = sum(colours.values()) / 2 if scene.level is None else scene.level
        axes = figure.add_subplot(grid[row, 3], projection="3d")
        if np.isnan(volume).any() and scene.level is None:
            draw_body(axes, volume, coordinates, name, colours)
        else:
            draw_level(axes, volume, coordinates, name, level)


def draw(scene: Scene, frame: int) -> Any:
    count, dimension = len(scene.species), len(scene.axes)
    if not dimension:
        raise InputError("there is one cell to draw, and a picture needs more. [series] records a point's history.")
    size = {1: (11, 3.6 * count), 2: (5.6 * min(3, count), 4.8 * -(-count // 3)), 3: (17, 4.2 * count)}[dimension]
    if dimension == 3 and all(map(scene.is_on_surface, scene.species)):
        size = 12, 5 * count
    figure = new_figure(*size)
    {1: _draw_line, 2: _draw_plane, 3: _draw_volume}[dimension](figure, scene, frame)
    cuts = "".join(f", {axis} = {scene.run.coordinates[axis][cell]:.4g}" for axis, cell in scene.cuts.items())
    is_steady = scene.run.config.get("scheme", {}).get("method") == "steady"
    moment = "steady state" if is_steady else f"t = {scene.run.times[frame]:g}"
    figure.suptitle(f"{scene.run.directory.stem}, {moment}{cuts}", parse_math=False)
    return figure


def _pictures(scene: Scene) -> Iterator[np.ndarray]:
    frames = range(0, len(scene.run.times), -(-len(scene.run.times) // _MOST_MOVIE_FRAMES))
    for name in scene.species:
        scene.limits[name] = span_of(np.array([span_of(scene.read(name, frame)[0]) for frame in frames]))
    for frame in frames:
        canvas = draw(scene, frame).canvas
        canvas.draw()
        yield np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])


def save_movie(scene: Scene, path: Path, rate: float) -> None:
    pictures = _pictures(scene)
    first = next(pictures)
    if path.suffix.lower() == ".gif":
        image = optional("PIL.Image").fromarray
        image(first).save(path, save_all=True, append_images=map(image, pictures), duration=1000 / rate, loop=0)
        return
    video = optional("imageio_ffmpeg").write_frames(
        str(path.absolute()), first.shape[1::-1], fps=rate, macro_block_size=2, ffmpeg_log_level="error"
    )
    video.send(None)
    video.send(first)
    for picture in pictures:
        video.send(picture)
    video.close()
