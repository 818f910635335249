"""What Jupyter shows: a card for a simulation or a run, and a progress bar."""

import base64
import html
import io
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mpird.lattice.thin import from_outside

_MOST_SPECIES, _MOST_ITEMS, _SIDE = 6, 24, 160
# Dark blue through green to yellow, so that brightness rises with the value.
_COLOURS = np.array([(45, 20, 90), (55, 90, 140), (35, 145, 140), (100, 200, 95), (250, 230, 40)])
# Shorter work gets no bar.
_SECONDS_TO_SHOW, _SECONDS_TO_REDRAW = 1.0, 0.2


def listed(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST_ITEMS]) + f", and {len(items) - _MOST_ITEMS} more" * (len(items) > _MOST_ITEMS)


def preview_of(shape: Sequence[int]) -> tuple[int | slice, ...]:
    """The index of what a card draws: some cells of the long axes, and in 3D of the middle plane."""
    long = [axis for axis, count in enumerate(shape) if count > 1][-2:]
    thinned = slice(None, None, math.ceil(max((shape[axis] for axis in long), default=1) / (2 * _SIDE)))
    return tuple(thinned if axis in long else count // 2 for axis, count in enumerate(shape))


def surface_preview(
    read: Callable[[tuple[slice, ...]], np.ndarray], shape: Sequence[int], surface: object
) -> np.ndarray:
    """What a card draws for a species with that `surface`."""
    return from_outside(read, shape, surface, _SIDE)


def _curve(shares: np.ndarray) -> str:
    places = np.linspace(0, 100, len(shares))
    is_joined = np.isfinite(np.append(np.nan, shares[:-1]))
    points = zip(is_joined.tolist(), places, 100 * (1 - shares), strict=True)
    path = "".join(f"{'ML'[joined]}{x:.1f} {y:.1f}" for joined, x, y in points if math.isfinite(y))
    is_alone = np.isfinite(shares) & ~is_joined & ~np.isfinite(np.append(shares[1:], np.nan))
    dots = "".join(
        f"M{x:.1f} {100 * (1 - y):.1f}h0.01" for x, y in zip(places[is_alone], shares[is_alone], strict=True)
    )
    style = 'fill="none" stroke="currentColor" vector-effect="non-scaling-stroke"'
    marks = f'<path d="{dots}" {style} stroke-width="6" stroke-linecap="round"/>' * bool(dots)
    return (
        f'<svg width="{_SIDE}" height="{_SIDE // 2}" viewBox="0 -3 100 106" preserveAspectRatio="none">'
        f'<path d="{path}" {style}/>{marks}</svg>'
    )


def _picture(shares: np.ndarray) -> str:
    from PIL import Image

    bands = [np.interp(np.nan_to_num(shares), np.linspace(0, 1, len(_COLOURS)), band) for band in _COLOURS.T]
    file = io.BytesIO()
    Image.fromarray(np.dstack([*bands, 255 * np.isfinite(shares)])[::-1].astype(np.uint8)).save(file, "png")
    height, width = (max(8, round(_SIDE * count / max(shares.shape))) for count in shares.shape)
    return (
        f'<img alt="" width="{width}" height="{height}" style="image-rendering: pixelated" '
        f'src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'
    )


def _figure(name: str, preview: np.ndarray) -> str:
    values = np.where(np.isfinite(preview), preview, np.nan).astype(float)
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    shares = (values - low) / (high - low) if high > low else 0.5 + 0 * values
    drawing = _picture(shares) if values.ndim == 2 else _curve(shares) if values.ndim else ""
    span = f"{low:.4g}" + f" to {high:.4g}" * bool(high > low)
    return f"<div>{drawing}<br><b>{html.escape(name)}</b>: {span}</div>"


def card(title: str, facts: Mapping[str, str], species: Sequence[str], preview: Callable[[str], np.ndarray]) -> str:
    """All that it is given stays text."""
    cell = 'style="text-align: left"'
    rows = (
        f"<tr><th {cell}>{html.escape(key)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for key, text in facts.items()
        if text
    )
    figures = (_figure(name, preview(name)) for name in species[:_MOST_SPECIES])
    return (
        f"<div><b>{html.escape(title)}</b><table>{''.join(rows)}</table>"
        f'<div style="display: flex; flex-wrap: wrap; gap: 1em">{"".join(figures)}</div></div>'
    )


def is_in_notebook() -> bool:
    """IPython is not imported for the asking. In a terminal, its shell has no kernel."""
    ipython: Any = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class Bar:
    """It appears once the work has taken a while, and goes when that ends. It needs no widgets."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _SECONDS_TO_SHOW
        self._display: Any = None

    def show(self, share: float, text: str) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_TO_REDRAW
        forms = {"text/html": f'<progress value="{share:.3f}"></progress> {html.escape(text)}', "text/plain": text}
        if self._display:
            self._display.update(forms, raw=True)
        else:
            from IPython.display import display

            self._display = display(forms, raw=True, display_id=True)

    def close(self) -> None:
        if self._display:
            self._display.update({"text/html": "", "text/plain": ""}, raw=True)
            self._display = None
