"""What all pictures share. matplotlib is an extra, and only rank 0 ever imports it."""

import importlib
from typing import Any

import numpy as np

from mpird.errors import InputError


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'pictures need {module.split(".")[0]}. In mpird\'s source folder, run: pip install ".[plot]"'
        ) from None


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no screen and leaves pyplot's state alone. Sizes are in inches."""
    optional("matplotlib.figure")
    from mpird.studies.plotting.shown import ShownFigure

    figure = ShownFigure((width, height), dpi=110, layout="constrained")
    optional("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
    return figure


def span_of(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def edges(centres: np.ndarray) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def draw_image(axes: Any, values: np.ndarray, coordinates: dict[str, np.ndarray], label: str, **style: Any) -> None:
    """A 2D array, with physical axes and a colour bar. `coordinates` is in array order."""
    (vertical, rows), (horizontal, columns) = coordinates.items()
    image = axes.imshow(values, origin="lower", extent=(*edges(columns), *edges(rows)), **style)
    axes.set(xlabel=horizontal, ylabel=vertical)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
