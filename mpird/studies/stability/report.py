"""The results as text, and a sweep's as JSON."""

import dataclasses
import math
import string
from typing import Any

import numpy as np

from mpird.studies.stability.analysis import ENOUGH_CELLS, Analysis, State, in_words
from mpird.studies.stability.sweep import Sweep

_MEANINGS = {
    "stable": "stable: no small disturbance grows",
    "turing": "Turing: stable when well mixed, but a stationary pattern grows",
    "wave": "wave: stable when well mixed, but travelling or standing waves grow",
    "hopf": "Hopf: a uniform oscillation grows",
    "turing-hopf": "Turing and Hopf: both a stationary pattern and a uniform oscillation grow",
    "saddle": "saddle: unstable even when well mixed, though some uniform changes decay",
    "unstable": "unstable: uniform changes grow, without oscillating",
    "ill-posed": "ill-posed",
    "undecided": "undecided",
}
_SKETCH_ROWS = 7


def _line(title: str, text: str) -> str:
    return f"  {title:11}{text}"


def _growth(rate: float, frequency: float | None) -> str:
    return f"rate {rate:.6g}" + (f", period {math.tau / frequency:.6g}" if frequency else "")


def shown_range(rates: np.ndarray) -> tuple[float, float]:
    """Fast decay is cut off, or it would flatten the peak."""
    top, size = max(rates.max(), 0), abs(rates.max()) or abs(rates.min()) or 1
    return max(min(rates.min(), 0), -(2 if top else 4) * size) or -0.2 * size, top


def _sketch(curve: dict[str, list[float]]) -> list[str]:
    rates = np.array(curve["growth_rate"])[::4]
    low, high = shown_range(rates)
    rows = np.rint((high - np.append(rates, 0)) / (high - low) * (_SKETCH_ROWS - 1))
    labels = {0: f"{high:.3g}", _SKETCH_ROWS - 1: f"{low:.3g}", int(rows[-1]): "0"}
    lines = [
        f"{labels.get(row, ''):>11} |" + "".join("*" if own == row else " -"[int(row == rows[-1])] for own in rows[:-1])
        for row in range(_SKETCH_ROWS)
    ]
    return [*map(str.rstrip, lines), f"{'':13}{'k = 0':{len(rates) - 10}}{curve['wavenumber'][-1]:>10.3g}"]


def _state_lines(state: State) -> list[str]:
    lines = [_line("verdict", _MEANINGS[state.kind])]
    grows = (state.growth_rate or 0) > 0
    if state.growth_rate is not None:
        where = "uniform" if state.wavelength is None else "the shortest waves"
        if state.wavelength:
            where = f"wavelength {state.wavelength:.6g} (k = {math.tau / state.wavelength:.6g})"
        along = f" along ({', '.join(f'{part:.4g}' for part in state.direction)})" if state.direction else ""
        lines.append(_line("fastest", f"{where}{along}: {_growth(state.growth_rate, state.frequency)}"))
    if grows and state.cells_per_wavelength:
        factor = math.ceil(10 * ENOUGH_CELLS / state.cells_per_wavelength) / 10
        verdict = "resolves it" if state.resolved else f"is too coarse, and should be {factor:g} times finer"
        lines.append(_line("lattice", f"{verdict}: {state.cells_per_wavelength:.3g} cells to a wavelength"))
    if grows and (box := state.box):
        verdict = "holds growing waves" if box.growth_rate > 0 else "holds no growing wave"
        mode = f"Its fastest mode is {box.mode}, of wavelength {box.wavelength:.6g}"
        lines.append(_line("box", f"{verdict}. {mode}: {_growth(box.growth_rate, box.frequency)}"))
    return lines + [_line("note", note) for note in state.notes] + (_sketch(state.curve) if state.curve else [])


def analysis_lines(analysis: Analysis) -> list[str]:
    lines = []
    for total in analysis.conserved:
        terms = " + ".join(f"{weight:.6g} {name}".removeprefix("1 ") for name, weight in total.weights.items())
        lines.append(f"Conserved: {terms.replace('+ -1 ', '- ').replace('+ -', '- ')}, with a mean of {total.mean:.6g}")
    for number, state in enumerate(analysis.states, 1):
        lines += [f"State {number}: {in_words(state.values)}", *_state_lines(state), ""]
    if not analysis.states:
        lines.append("No uniform steady state was found. If you know of one, give it as the species' `initial`.")
    return lines + [f"Note: {note}" for note in analysis.notes]


def regime(kinds: list[str]) -> str:
    return " + ".join(kinds) or "no steady state"


def regimes(sweep: Sweep) -> tuple[list[str], np.ndarray]:
    """Those on a map, and which one each point has. The first key runs along the rows."""
    names, indices = np.unique([regime(point.kinds) for point in sweep.points], return_inverse=True)
    return names.tolist(), indices.reshape([len(axis.values) for axis in sweep.axes]).T


def _map_lines(sweep: Sweep) -> list[str]:
    (across, up), (names, indices) = sweep.axes, regimes(sweep)
    free, marks = list(string.ascii_letters + string.digits), []
    for name in names:
        marks.append(next((mark for mark in (name[0], name[0].upper(), *free) if mark in free), "?"))
        free = [mark for mark in free if mark != marks[-1]]
    rows = [
        f"{value:>11.4g} | {' '.join(marks[n] for n in row)}" for value, row in zip(up.values, indices, strict=True)
    ]
    foot = f"{'':14}{across.key} from {across.values[0]:g} to {across.values[-1]:g}"
    legend = [f"  {mark}  {name}" for mark, name in zip(marks, names, strict=True)]
    return [up.key, *rows[::-1], foot + ", in equal ratios" * across.is_logarithmic, "", *legend]


def sweep_lines(sweep: Sweep) -> list[str]:
    axis, lines = sweep.axes[0], []
    for threshold in sweep.thresholds or ():
        onset = f", at wavelength {threshold.wavelength:.6g}" if threshold.wavelength else ""
        onset += f", with period {math.tau / threshold.frequency:.6g}" if threshold.frequency else ""
        lines.append(
            f"{axis.key} = {threshold.value:.7g}: {regime(threshold.below)} → {regime(threshold.above)}{onset}"
        )
    if sweep.thresholds is None:
        lines = _map_lines(sweep)
    elif not lines:
        span = f"from {axis.values[0]:g} to {axis.values[-1]:g}"
        lines = [
            f"No threshold in {axis.key} {span}: {regime(sweep.points[0].kinds)} at all {len(axis.values)} values."
        ]
    return lines + [f"Note: {note}" for note in sweep.notes]


def sweep_table(sweep: Sweep) -> dict[str, Any]:
    kept = ("values", "kind", "growth_rate", "frequency", "wavelength")
    return {
        "sweep": [dataclasses.asdict(axis) for axis in sweep.axes],
        "points": [
            {"at": point.at, "states": [{key: getattr(state, key) for key in kept} for state in point.states]}
            for point in sweep.points
        ],
        "thresholds": None if sweep.thresholds is None else [dataclasses.asdict(one) for one in sweep.thresholds],
        "notes": list(sweep.notes),
    }
