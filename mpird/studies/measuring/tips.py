"""Spiral tips: the points where a level line of one species crosses a level line of another."""

import numpy as np

from mpird.errors import InputError
from mpird.storage import views
from mpird.studies.measuring.common import Measurement, Request


def find_tips(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The common zeros of two fields, as rows of (row, column, angle of the first's gradient, handedness).

    Each square of four cells is cut into two triangles, on which both fields are taken as linear.
    """
    found = []
    for sign in (1, -1):
        a, b = first[::sign, ::sign], second[::sign, ::sign]
        a0, b0 = a[:-1, :-1], b[:-1, :-1]
        ax, ay, bx, by = a[:-1, 1:] - a0, a[1:, :-1] - a0, b[:-1, 1:] - b0, b[1:, :-1] - b0
        turn = ax * by - ay * bx
        with np.errstate(all="ignore"):
            across, up = (ay * b0 - by * a0) / turn, (bx * a0 - ax * b0) / turn
            inside = (across >= 0) & (up >= 0) & (across + up < 1)
        place = np.argwhere(inside) + np.column_stack([up[inside], across[inside]])
        place = place if sign == 1 else np.subtract(first.shape, 1) - place
        found.append(np.column_stack([place, np.arctan2(sign * ay[inside], sign * ax[inside]), np.sign(turn[inside])]))
    return np.vstack(found)


def _extend(paths: list[list[tuple]], tips: np.ndarray, time: float, before: float) -> None:
    """Join each tip to the nearest path of its handedness that reached the frame before."""
    live = [path for path in paths if path[-1][0] == before]
    pairs = sorted(
        (float(np.hypot(*(tip[:2] - path[-1][1:3]))), t, p)
        for t, tip in enumerate(tips)
        for p, path in enumerate(live)
        if tip[3] == path[-1][4]
    )
    joined: dict[int, int] = {}
    for _, t, p in pairs:
        if t not in joined and p not in joined.values():
            joined[t] = p
            live[p].append((time, *tips[t]))
    paths.extend([(time, *tip)] for t, tip in enumerate(tips) if t not in joined)


def tips(request: Request) -> Measurement:
    """The tips' paths, and the rate at which the wave turns around the tip that lasts longest."""
    request.need_plane("tips")
    run, names = request.run, list(dict.fromkeys([*request.species, *request.run.species]))[:2]
    if len(names) < 2:
        raise InputError("tips needs two species in the frames. Add another to output.species.")
    frames, (y, x) = request.window(run.times, 1), views.long_axes(run).values()
    levels = [request.level(views.read(run, name, frames[0]), number) for number, name in enumerate(names)]
    paths: list[list[tuple]] = []
    for frame in frames:
        found = find_tips(*(views.read(run, name, frame) - level for name, level in zip(names, levels, strict=True)))
        if len(found) > 1000:
            raise InputError(f"the level lines cross {len(found)} times at t = {run.times[frame]:g}. Choose --level.")
        _extend(paths, found, run.times[frame], run.times[frame - 1] if frame else -1.0)
    if not paths:
        raise InputError(
            f"the lines {names[0]} = {levels[0]:g} and {names[1]} = {levels[1]:g} never cross. Try --level."
        )
    paths.sort(key=len, reverse=True)
    values = {"paths": float(len(paths))}
    times, _, _, angles, _ = np.array(paths[0]).T
    turned = np.unwrap(angles)
    if len(times) > 2 and np.abs(np.diff(turned)).max() < 2.5:
        values["angular_frequency"] = abs(float(np.polyfit(times, turned, 1)[0]))
    rows = np.array([(number, *point) for number, path in enumerate(paths, 1) for point in path]).T
    table = {"path": rows[0], "time": rows[1], "x": x[0] + rows[3] * (x[1] - x[0]), "y": y[0] + rows[2] * (y[1] - y[0])}
    return Measurement(values, {name: column.tolist() for name, column in table.items()})
