"""Writing the page, a frame at a time.

A page holds page.html with its style and scripts, an element of text for each frame of each field, and a description
in JSON. Nothing from a run enters it in any other way, and the scripts only ever show the description as text.
"""

import base64
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import tomli_w

from mpird.errors import InputError
from mpird.storage import files
from mpird.storage.reader import Run, StoredMaps, surface_given
from mpird.studies.plotting import histories
from mpird.studies.plotting.page.budget import NUMBER_BYTES, VALUE_BYTES, Sample, fit_samples
from mpird.studies.plotting.pictures import Scene
from mpird.studies.plotting.thinning import is_sparse, read_thinned

USUAL_MEGABYTES = 20.0
_FOLDER = Path(__file__).parent
# Each uses only those before it.
_SCRIPTS = ("numbers.js", "run.js", "panel.js", "drawing.js", "fields.js", "series.js", "main.js")
_MOST_SERIES_POINTS, _SERIES_SHARE = 4000, 0.2
# For the notes on thinning, and for what describes a field or a column besides its numbers.
_BYTES_OF_NOTES, _BYTES_OF_AN_ENTRY = 2000, 140


def _json(value: Any) -> str:
    """With no `<`, it cannot end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _listed(values: Any) -> list[float | None]:
    """JSON has only finite numbers."""
    return [value if math.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def _rounded(values: np.ndarray) -> np.ndarray:
    """To the nearest double whose last bytes are zero."""
    dropped = 8 * (8 - VALUE_BYTES)
    bits = (np.where(np.isnan(values), np.nan, values).view(np.uint64) + (1 << dropped - 1)) >> dropped << dropped
    return bits.view(float)


def _write_field(file: TextIO, number: int, name: str, sample: Sample) -> dict[str, Any]:
    run, cuts, limits = sample.scene.run, sample.scene.cuts, []
    is_thinned = any(cells.step > 1 for cells in sample.cells.values())
    gathers = is_thinned and is_sparse(
        run, name, read_thinned(run, name, sample.frames[-1], sample.cells, cuts, gathers=False)
    )
    for place, frame in enumerate(sample.frames):
        values = _rounded(read_thinned(run, name, frame, sample.cells, cuts, gathers)).ravel()
        finite = values[np.isfinite(values)]
        limits.append([float(finite.min()), float(finite.max())] if finite.size else None)
        packed = values.astype(">f8").view(np.uint8).reshape(-1, 8)[:, :VALUE_BYTES].tobytes()
        file.write(
            f'<script type="text/plain" id="values-{number}-{place}">{base64.b64encode(packed).decode()}</script>\n'
        )
    is_surface = surface_given(run, name) is not None
    return {"name": name, "number": number, "limits": limits, "isGathered": gathers, "isSurface": is_surface}


def _describe_group(file: TextIO, first_number: int, sample: Sample) -> dict[str, Any]:
    run = sample.scene.run
    # A run may itself have stored only a slice.
    cuts = {axis: 0 for axis in run.coordinates if axis not in sample.cells} | dict(sample.scene.cuts)
    return {
        "isMaps": isinstance(run, StoredMaps),
        "times": _listed(run.times[sample.frames]),
        # From x on, so that the first varies fastest in a frame's values.
        "axes": [
            {"name": axis, "centres": _listed(run.coordinates[axis][cells])}
            for axis, cells in reversed(sample.cells.items())
        ],
        "cuts": {axis: float(run.coordinates[axis][cell]) for axis, cell in cuts.items()},
        "fields": [_write_field(file, n, name, sample) for n, name in enumerate(sample.scene.species, first_number)],
    }


def _left_out(sample: Sample) -> list[str]:
    run, kept = sample.scene.run, list(reversed(sample.cells.items()))
    notes = [f"{len(sample.frames)} of {len(run.times)} frames"] * (len(sample.frames) < len(run.times))
    if any(cells.step > 1 for _, cells in kept):
        own = " × ".join(str(len(cells)) for _, cells in kept)
        whole = " × ".join(str(len(run.coordinates[axis])) for axis, _ in kept)
        notes.append(f"{own} of {'the maps’ ' * isinstance(run, StoredMaps)}{whole} cells")
    return notes


def _describe_run(run: Run, megabytes: float, rate: float) -> tuple[dict[str, Any], list[str]]:
    """All but the fields, and what is left out of it."""
    summary, (names, rows) = run.summary, histories.series_size(run.directory)
    most = int(min(_MOST_SERIES_POINTS, max(4, _SERIES_SHARE * 1e6 * megabytes / (2 * NUMBER_BYTES * len(names)))))
    series = histories.thinned_series(run.directory, most)
    description = {
        "name": run.directory.name.removesuffix(".run"),
        "status": summary.get("status"),
        "error": summary.get("error"),
        "warnings": histories.warnings_of(run.directory),
        "config": tomli_w.dumps(run.config),
        "isSteady": run.config.get("scheme", {}).get("method") == "steady",
        "stride": run.config.get("output", {}).get("stride", 1),
        "latticeShape": run.config.get("lattice", {}).get("shape", []),
        "framesPerSecond": rate,
        "valueBytes": VALUE_BYTES,
        "series": [
            {"name": name, "times": _listed(points[:, 0]), "values": _listed(points[:, 1])}
            for name, points in series.items()
        ],
    }
    kept = max(map(len, series.values()), default=0)
    return description, [f"up to {kept} of the series’ {rows} rows, with its extremes"] * (rows > most)


def _template() -> list[str]:
    """What comes before a run's data, and what comes after."""

    def text(name: str) -> str:
        return (_FOLDER / name).read_text(encoding="utf-8")

    page = text("page.html").replace("<!-- style -->", f"<style>\n{text('page.css')}</style>")
    scripts = "\n".join(map(text, _SCRIPTS))
    return page.replace("<!-- scripts -->", f'<script type="module">\n{scripts}</script>').split("<!-- data -->")


def write_page(run: Run, scenes: Sequence[Scene], path: Path, megabytes: float, rate: float) -> str:
    """Write a page of at most so many million bytes. Returns a sentence on how it was thinned, if it was."""
    (before, after), (description, left_out) = _template(), _describe_run(run, megabytes, rate)
    fixed = len((before + after + _json(description)).encode()) + _BYTES_OF_NOTES
    fixed += sum(len(_json(name)) + _BYTES_OF_AN_ENTRY for scene in scenes for name in scene.species)
    if not (samples := fit_samples(scenes, 1e6 * megabytes - fixed)):
        raise InputError(f"--size: {megabytes:g} MB cannot hold even one coarse frame. Raise it, or choose --species.")
    left_out = [*(note for sample in samples for note in _left_out(sample)), *left_out]
    thinning = f"Thinned for a page of at most {megabytes:g} MB, to {'; '.join(left_out)}." * bool(left_out)
    partial = files.partial_path(path)
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(before)
            groups: list[dict[str, Any]] = []
            for sample in samples:
                groups.append(_describe_group(file, sum(len(group["fields"]) for group in groups), sample))
            text = _json(description | {"groups": groups, "thinning": thinning})
            file.write(f'<script type="application/json" id="description">{text}</script>{after}')
        files.put_in_place(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        files.discard(partial)
    return thinning
