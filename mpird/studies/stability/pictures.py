"""Growth rate against wavenumber, a sweep's branches, and a map."""

import math
from typing import Any

import numpy as np

from mpird.studies.plotting.figures import new_figure, optional
from mpird.studies.stability.analysis import Analysis, State, in_words
from mpird.studies.stability.report import regimes, shown_range
from mpird.studies.stability.sweep import Sweep


def _draw_state(axes: Any, state: State) -> None:
    first = dict(list(state.values.items())[:3])
    axes.set_title(f"{state.kind}: {in_words(first)}{', …' * (first != state.values)}", fontsize="medium")
    axes.set(xlabel="wavenumber", ylabel="growth rate")
    if not state.curve:
        return
    wavenumbers, rates, frequencies = map(np.array, state.curve.values())
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.plot(wavenumbers, rates, label=None if frequencies.all() else "stationary")
    if frequencies.any():
        axes.plot(wavenumbers, np.where(frequencies > 0, rates, np.nan), label="oscillating")
    if state.box:
        axes.plot(math.tau / state.box.wavelength, state.box.growth_rate, "ko", label="this box's fastest mode")
    low, high = shown_range(rates)
    axes.set(xlim=(0, wavenumbers[-1]), ylim=(low, high + 0.1 * (high - low)))
    axes.legend(fontsize="small")


def draw_states(analysis: Analysis) -> Any:
    columns = min(3, len(analysis.states)) or 1
    rows = math.ceil(len(analysis.states) / columns) or 1
    figure = new_figure(5 * columns, 3.6 * rows)
    for number, state in enumerate(analysis.states, 1):
        _draw_state(figure.add_subplot(rows, columns, number), state)
    if not analysis.states:
        figure.suptitle("No uniform steady state was found")
    return figure


def _draw_branches(figure: Any, sweep: Sweep) -> Any:
    upper, lower = figure.subplots(2, sharex=True)
    found = [(point.at[0], state) for point in sweep.points for state in point.states]
    for kind in sorted({state.kind for _, state in found}):
        own = [(at, next(iter(one.values.values())), one.growth_rate) for at, one in found if one.kind == kind]
        places, values, rates = np.array(own, float).T
        upper.plot(places, values, ".", label=kind)
        lower.plot(places, rates, ".")
    for axes in (upper, lower):
        for threshold in sweep.thresholds or ():
            axes.axvline(threshold.value, color="grey", linewidth=0.6)
    lower.axhline(0, color="grey", linewidth=0.6)
    upper.set_ylabel(f"steady {next(iter(sweep.config.species))}")
    lower.set_ylabel("fastest growth rate")
    if found:
        upper.legend()
    return lower


def _draw_map(figure: Any, sweep: Sweep) -> Any:
    axes, (across, up), (names, indices) = figure.add_subplot(), sweep.axes, regimes(sweep)
    colours = optional("matplotlib").colormaps["tab10" if len(names) <= 10 else "turbo"]
    limits = {"vmin": -0.5, "vmax": max(len(names), 10) - 0.5}
    mesh = axes.pcolormesh(across.values, up.values, indices, cmap=colours, shading="nearest", **limits)
    patch = optional("matplotlib.patches").Patch
    handles = [patch(color=mesh.to_rgba(index), label=name) for index, name in enumerate(names)]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)
    axes.set(ylabel=up.key, yscale="log" if up.is_logarithmic else "linear", ylim=(up.values[0], up.values[-1]))
    axes.set_xlim(across.values[0], across.values[-1])
    return axes


def draw_sweep(sweep: Sweep) -> Any:
    figure = new_figure(7, 5.5)
    axes = (_draw_branches if len(sweep.axes) == 1 else _draw_map)(figure, sweep)
    axes.set(xlabel=sweep.axes[0].key, xscale="log" if sweep.axes[0].is_logarithmic else "linear")
    return figure
