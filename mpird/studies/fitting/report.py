"""What a fit leaves: a table on the screen, the residuals, the fitted config and a picture."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.lattice.geometry import AXES
from mpird.studies.fitting.experiments import Experiment
from mpird.studies.plotting.figures import new_figure

_MOST_CURVES, _MOST_DOTS = 40, 5000


def result_lines(result: Mapping[str, Any]) -> list[str]:
    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    lines = [
        f"\n{'parameter':12}{'value':>13}{'std. error':>12}{'95% interval':>27}{'lattice shift':>15}{'limited by':>12}"
    ]
    for name, one in result["parameters"].items():
        interval = "{:.5g} to {:.5g}".format(*one["interval"])
        lines.append(
            f"{name:12}{one['value']:13.6g}{shown(one['stderr'], '.3g'):>12}"
            f"{interval:>27}{shown(one['lattice_shift'], '+.2g'):>15}{one['limited_by'] or '-':>12}"
        )
    lines.append("(The lattice shift is how far a value would move with infinitely fine cells and steps.)")
    if len(result["parameters"]) > 1:
        lines.append(f"\n{'correlation':12}" + "".join(f"{name:>10}" for name in result["correlation"]))
        lines += [
            f"{a:12}" + "".join(f"{shown(v, '.3f'):>10}" for v in row.values())
            for a, row in result["correlation"].items()
        ]
    return [*lines, f"\n{result['points']} points, residual standard deviation {result['residual_deviation']:.4g}"]


def data_line(experiment: Experiment) -> str:
    """What was made of a data set, for `check`."""
    points = experiment.points
    columns = {"t": points.times, **dict(zip(AXES, points.positions.T[::-1], strict=False)), "values": points.values}
    spans = [f"{name} from {column.min():.6g} to {column.max():.6g}" for name, column in columns.items()]
    count = f"{len(points.values)} points to fit of {', '.join(points.names)}, at {len(np.unique(points.times))} times"
    return f"{experiment.key}: {'; '.join([count, ', '.join(spans), *points.remarks])}"


def residuals_text(experiments: Sequence[Experiment], predictions: Sequence[np.ndarray]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    dimension = max(experiment.points.positions.shape[1] for experiment in experiments)
    writer.writerow(["data_set", "t", *AXES[:dimension], "quantity", "data", "model", "residual"])
    for number, (experiment, model) in enumerate(zip(experiments, predictions, strict=True), 1):
        points = experiment.points
        places = np.pad(
            points.positions[:, ::-1], ((0, 0), (0, dimension - points.positions.shape[1])), constant_values=np.nan
        )
        columns = [
            points.times,
            *places.T,
            np.array(points.names)[points.quantities],
            points.values,
            model,
            points.values - model,
        ]
        writer.writerows(zip([number] * len(model), *(column.tolist() for column in columns), strict=True))
    return text.getvalue()


def fitted_config(config: Config, experiment: Experiment, values: Mapping[str, float]) -> Config:
    """The first data set's experiment with the best values, as a config that runs into a folder beside it."""
    table = experiment.with_values(values).to_dict()
    del table["fit"]
    if config.time.end is not None or config.time.steps is not None:
        table["time"] = config.to_dict()["time"]
    if not table["output"].keys() & {"every", "times"}:
        table["output"]["times"] = (np.unique(experiment.points.times)[:1000] - experiment.start).tolist()
    fitted = load(table)
    return fitted.model_copy(update={"output": fitted.output.model_copy(update={"directory": None})})


def _draw_profiles(
    left: Any, right: Any, times: np.ndarray, along: np.ndarray, data: np.ndarray, model: np.ndarray
) -> None:
    groups = np.unique(times)
    groups = groups[:: -(-len(groups) // _MOST_CURVES)]
    shown = np.flatnonzero(np.isin(times, groups))
    shown = shown[:: -(-len(shown) // _MOST_DOTS)]
    shade = left.scatter(along[shown], data[shown], c=times[shown], s=12, cmap="viridis")
    for group in groups:
        rows = times == group
        left.plot(along[rows], model[rows], color=shade.cmap(shade.norm(group)), linewidth=1.2)
    right.scatter(along[shown], (data - model)[shown], c=times[shown], s=12, cmap="viridis")
    right.axhline(0, color="k", linewidth=0.6)


def _draw_pictures(panels: Any, places: np.ndarray, data: np.ndarray, model: np.ndarray, title: str) -> None:
    scale = {"vmin": data.min(), "vmax": data.max()}
    largest = np.abs(data - model).max()
    # Points on a side of a 3D lattice are seen face on.
    spread = [axis for axis in range(places.shape[1]) if np.ptp(places[:, axis])]
    up, across = spread[-2:] if len(spread) > 1 else range(places.shape[1])[-2:]
    names = AXES[: places.shape[1]][::-1]
    layers = [
        (data, "data", scale),
        (model, "model", scale),
        (data - model, "data − model", {"vmin": -largest, "vmax": largest, "cmap": "RdBu"}),
    ]
    for axes, (values, label, style) in zip(panels, layers, strict=True):
        dots = axes.scatter(
            places[:, across],
            places[:, up],
            c=values,
            s=max(1, min(60, 6e4 / len(data))),
            marker="s",
            linewidths=0,
            **style,
        )
        axes.set(xlabel=names[across], ylabel=names[up], title=f"{label}, {title}", aspect="equal")
        axes.figure.colorbar(dots, ax=axes, shrink=0.7)


def draw_fit(experiments: Sequence[Experiment], predictions: Sequence[np.ndarray]) -> Any:
    """A row for each measured quantity of each data set: data against the model, and the residuals."""
    panels = [(e, p, q) for e, p in zip(experiments, predictions, strict=True) for q in np.unique(e.points.quantities)][
        :24
    ]
    is_wide = any(experiment.points.positions.shape[1] > 1 for experiment in experiments)
    figure = new_figure(19 if is_wide else 11, 3.8 * len(panels))
    for (experiment, model, quantity), row in zip(
        panels, figure.subfigures(len(panels), squeeze=False)[:, 0], strict=True
    ):
        chosen = experiment.points.quantities == quantity
        points, model, name = experiment.points.only(chosen), model[chosen], experiment.points.names[quantity]
        dimension = points.positions.shape[1]
        axes = row.subplots(1, 2 if dimension <= 1 else 5)
        row.suptitle(f"{experiment.label}: {name}", parse_math=False)
        if dimension == 0:
            _draw_profiles(axes[0], axes[1], 0 * points.times, points.times, points.values, model)
            what = ", ".join(points.names) if points.is_whole_lattice else "the region's mean"
            axes[0].set(xlabel="t", ylabel=f"{what}: data (dots) and model (line)")
            axes[1].set(xlabel="t", ylabel="data − model")
            continue
        if dimension == 1:
            # With more times than places, curves in time say more.
            x, t = points.positions[:, 0], points.times
            (colour, along), labels = ((t, x), "tx") if len(np.unique(x)) >= len(np.unique(t)) else ((x, t), "xt")
            _draw_profiles(axes[0], axes[1], colour, along, points.values, model)
            row.colorbar(axes[0].collections[0], ax=axes[0], label=labels[0])
            axes[0].set(xlabel=labels[1], ylabel="data (dots) and model (lines)")
            axes[1].set(xlabel=labels[1], ylabel="data − model")
            continue
        some = slice(None, None, -(-len(model) // _MOST_DOTS))
        axes[0].scatter(model[some], points.values[some], c=points.times[some], s=3)
        axes[0].axline((model[0], model[0]), slope=1, color="k", linewidth=0.6)
        axes[0].set(xlabel="model", ylabel="data")
        axes[1].scatter(points.times[some], (points.values - model)[some], s=3)
        axes[1].set(xlabel="t", ylabel="data − model")
        middle = points.times == points.times[len(model) // 2]
        _draw_pictures(
            axes[2:], points.positions[middle], points.values[middle], model[middle], f"t = {points.times[middle][0]:g}"
        )
    return figure
