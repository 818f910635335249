"""The paper's simulations: Figures 1, 2, 4, 5, 7 and 8, each from an example config."""

import math
from typing import Any

import numpy as np

from mpird.config.loading import load
from mpird.examples import FOLDER
from mpird.parallel.world import Alone
from mpird.simulation import Simulation
from mpird.stencils.shells import derive_stencil
from mpird.storage import views
from mpird.storage.reader import Run
from mpird.studies.measuring.common import Request
from mpird.studies.measuring.fronts import RAYS, front_radii
from mpird.studies.paper.report import Section, at_most, equal
from mpird.studies.plotting.figures import draw_image, new_figure
from mpird.studies.plotting.pictures import Scene, draw

_FIGURE_1_GAMMAS = (0.002, 0.01, 0.05, 0.22)


def simulations(quick: bool) -> dict[str, tuple[str, dict[str, Any]]]:
    """By name: the example, and the keys that it changes. Figure 4a is always at full size, for Figure 5."""
    short = {"time.end": 150} if quick else {}
    small = {"lattice.shape": [61] * 3, "parameters.middle": 30, "time.end": 60} if quick else {}
    across = 9 if quick else 175
    return {
        **{f"1-{n}": ("paper-fig1", {"scheme.gamma": gamma}) for n, gamma in enumerate(_FIGURE_1_GAMMAS)},
        "4a": ("paper-fig4a", {}),
        **{f"4{letter}": (f"paper-fig4{letter}", short) for letter in "bcd"},
        "5-classic": ("paper-fig4a", {"scheme.stencil": "classic"}),
        "7": ("paper-fig7", {"output.species": ["u"], **small}),
        **{f"8-{d}": ("paper-fig8", {"lattice.shape": [175] + [across] * (d - 1)}) for d in (1, 2, 3)},
    }


def _gallery(runs: dict[str, Run]) -> Any:
    figure = new_figure(4.6 * len(runs), 4)
    for axes, (title, run) in zip(figure.subplots(1, len(runs)), runs.items(), strict=True):
        draw_image(axes, run["u"][-1], run.coordinates, "u")
        axes.set_title(title)
    return figure


def _figure_1(runs: dict[str, Run]) -> Section:
    text = (
        "The 5-point stencil at four values of γ, with the same Δt and the same cells at the start. At small γ the "
        "waves take the lattice's shape. The paper gives no initial condition, so only the effect can be compared."
    )
    return Section(
        "Figure 1", text, figure=_gallery({f"γ = {g:.3g}": runs[f"1-{n}"] for n, g in enumerate(_FIGURE_1_GAMMAS)})
    )


def _point_source_error(n: int, gamma: float | None, beta: float) -> tuple[float, int]:
    """Against (2.26), after the whole steps that fit before t = 0.002."""
    keys = {"scheme.N": n, "scheme.gamma": gamma, "parameters.beta": beta}
    with Simulation(load(FOLDER / "paper-fig2.toml", keys), Alone()) as simulation:
        steps = math.floor(0.002 / simulation.dt + 1e-9)
        t, x = simulation.advance(steps * simulation.dt).time, simulation.coordinates["x"]
        exact = 1e-4 * np.exp(beta * t - x * x / (4 * t)) / math.sqrt(4 * math.pi * t)
        return float(np.abs(simulation["X"] - exact).max()), steps


def _diffusion_order(n: int) -> float:
    errors = []
    for cells in (6, 12) if n == 5 else (12, 24):
        species = {"u": {"diffusion": 1, "initial": "cos(x)"}}
        config = {"species": species, "lattice": {"shape": cells, "size": "pi"}, "scheme": {"N": n}}
        with Simulation(config | {"time": {"steps": cells * cells // 4}}, Alone()) as simulation:
            exact = math.exp(-simulation.advance().time) * np.cos(simulation.coordinates["x"])
            errors.append(np.abs(simulation["u"] - exact).max())
    return math.log2(errors[0] / errors[1])


def _figure_2() -> Section:
    figure, claims = new_figure(11, 4), []
    for axes, n, printed, steps in zip(figure.subplots(1, 2), (1, 3), (1e-12, 1e-20), (120, 95), strict=True):
        stencil = derive_stencil(1, n)
        gammas = np.sort([*np.linspace(0.02, 0.9 * stencil.gamma_limit, 40), stencil.gamma])
        curves = {beta: [_point_source_error(n, gamma, beta)[0] for gamma in gammas] for beta in (1, 0)}
        for beta, errors in curves.items():
            axes.semilogy(gammas, errors, ".-", label=f"β = {beta}")
        axes.axvline(stencil.gamma, color="k", linewidth=0.6)
        axes.set(xlabel="γ", ylabel="largest error", title=f"N = {n}")
        axes.legend()
        error, taken = _point_source_error(n, None, 1)
        claims += [
            *(
                equal(f"N = {n}: the best γ at β = {b}", stencil.gamma, gammas[np.argmin(curves[b])], 1e-9)
                for b in curves
            ),
            at_most(f"N = {n}: error at γ_N", printed, error),
            at_most(f"N = {n}: error at γ_N with β = 0", printed, _point_source_error(n, None, 0)[0]),
            equal(f"N = {n}: steps", steps, taken, 0),
        ]
    claims += [equal(f"N = {n}: order at a fixed time", 2 * n + 4, _diffusion_order(n), 0.5) for n in (1, 3, 5)]
    text = (
        "The error of linear growth from a point. The minimum at γ_N is real, but the Euler reaction term sets its "
        "depth, and hides it at N = 3. The paper's order is that of one step; at a fixed time it is 2(N + 1)."
    )
    return Section("Figure 2", text, claims, figure)


def _figure_5(runs: dict[str, Run]) -> Section:
    radii = {name: front_radii(Request(runs[name], ["u"])) for name in ("4a", "5-classic")}
    own, classic = (each / each.mean(axis=1, keepdims=True) for each in radii.values())
    figure = new_figure(11, 4)
    axes, angles = figure.subplots(), np.arange(RAYS) * 360 / RAYS
    axes.plot(angles, classic[-1], label="5-point stencil, γ = 1/6")
    axes.plot(angles, own[-1], "k", label="the paper's stencil")
    axes.set(xlabel="angle in degrees", ylabel="radius of the outermost front, over its mean")
    axes.legend()
    claims = [
        at_most("largest deviation from a circle", 2e-3, np.abs(own - 1).max()),
        at_most("standard deviation", 1.2e-3, own.std(axis=1).max()),
    ]
    text = (
        f"The {len(own)} closed crests of Figure 4a, located between cells by cubic splines. On the outermost the "
        f"deviation is {np.abs(own[-1] - 1).max():.2g}, against {np.abs(classic[-1] - 1).max():.2g} "
        "for the 5-point stencil."
    )
    return Section("Figure 5", text, claims, figure)


def _figure_8(runs: dict[str, Run]) -> Section:
    figure = new_figure(11, 4)
    axes, line = figure.subplots(), runs["8-1"]["u"][-1]
    claims = []
    for dimension, style in ((1, "k-"), (2, "o"), (3, "+")):
        run = runs[f"8-{dimension}"]
        axes.plot(
            run.coordinates["x"], views.read(run, "u", -1, y=0, z=0), style, fillstyle="none", label=f"{dimension}D"
        )
        if dimension > 1:
            claims.append(
                equal(f"largest difference of {dimension}D from 1D", 0, np.abs(run["u"][-1] - line).max(), 1e-11)
            )
    axes.set(xlabel="x", ylabel="u")
    axes.legend()
    return Section("Figure 8", "A plane wave at t = 125 is the same in every dimension, to rounding.", claims, figure)


def figure_sections(runs: dict[str, Run]) -> list[Section]:
    patterns = "Waves from one disturbed cell, by (2.44), and spirals from initial conditions of our own."
    return [
        _figure_1(runs),
        _figure_2(),
        Section("Figure 4", patterns, figure=_gallery({letter: runs[f"4{letter}"] for letter in "abcd"})),
        _figure_5(runs),
        Section(
            "Figure 7", "Spherical waves in 3D, from one disturbed cell.", figure=draw(Scene(runs["7"], ["u"]), -1)
        ),
        _figure_8(runs),
    ]
