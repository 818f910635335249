"""What the cells lose of the surfaces that species live on. It is a part of the `Survey`."""

import functools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, larger, smaller, substitute, symbols
from mpird.lattice.geometry import AXES
from mpird.model.surfaces import Surface
from mpird.space.calibration import Calibration
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.cutting import above, below
from mpird.space.shapes.knowing import known_to_be_inside
from mpird.space.shapes.sheets import on_sheet, sheet_of
from mpird.space.step_limit import at_start

Sums = Counter[tuple[str, str]]
_FEWEST_CROWDED_CELLS, _ALLOWED = 6, 0.03
# An expression jumps in the surface if it halves from this many cells on one side to as many on the other.
_ASIDE = 0.1
# What holds on this share of a surface is more than a crossing.
_MUCH = 0.25


class SurfaceSurvey:
    def __init__(self, calibration: Calibration, end: float) -> None:
        self._lattice, self._system = calibration.lattice, calibration.system
        names = {surface: name for name, surface in reversed(self._system.surfaces.items())}
        self.keys = {surface: f"species.{name}.surface" for surface, name in names.items()}
        self._lags = {one.surface: _lag(one.surface, calibration, end) for one in self._system.bindings if one.surface}

    def _of_position(self, surface: Surface) -> Iterator[tuple[str, Node]]:
        for one in (one for one in self._system.species if one.surface == surface and not one.tallies):
            for word, graph in (("diffusion", one.diffusion), ("reaction", one.reaction), ("initial", one.initial)):
                if isinstance(graph, Node) and not surface.side and not symbols(graph).isdisjoint(AXES):
                    own = graph if word == "initial" else known_to_be_inside(graph, one, self._system)
                    yield f"species.{one.name}.{word}", substitute([own], at_start(self._system) | {"t": ZERO})[0]

    def add(self, cutout: Cutout, is_own: np.ndarray, surface: Surface, sums: Sums) -> None:
        sheet, key = sheet_of(cutout, surface), self.keys[surface]
        own = is_own.flat[sheet.cells]
        areas = sheet.areas.flat[sheet.cells] * own
        sums[key, "surface"] += areas.sum()
        if any(one.moves and one.surface == surface for one in self._system.species):
            sums[key, "crowded cells"] += int((sheet.is_crowded & own).sum())
            sums[key, "bent surface"] += (areas * sheet.bends).sum()
        if (lag := self._lags.get(surface)) is not None:
            sums[key, "lagging surface"] += (areas * np.nan_to_num(on_sheet(cutout, surface, lag))).sum()
        if self._system.mask is not None and not surface.side:
            is_out = ~cutout.centres(self._system.mask)
            is_beside = np.any([shift(is_out, axis) for axis in range(is_out.ndim) for shift in (above, below)], axis=0)
            sums[key, "masked surface"] += areas[is_beside.flat[sheet.cells]].sum()
        for name, graph in self._of_position(surface):
            near, far = (np.nan_to_num(on_sheet(cutout, surface, graph, way)) for way in (-_ASIDE, _ASIDE))
            sums[name, "weight"] += (sizes := areas * np.maximum(np.abs(near), np.abs(far))).sum()
            sums[name, "jumping weight"] += sizes[areas * np.abs(near - far) > sizes / 2].sum()

    def warnings(self, sums: Sums, key: str) -> Iterator[str]:
        spacing, widest = self._lattice.spacing, max(self._lattice.spacings)
        if sums[key, "crowded cells"] >= _FEWEST_CROWDED_CELLS:
            yield (
                f"{key} comes within about two cells of itself, so diffusion may jump across the gap. Use a "
                f"spacing of {widest / 2:.2g} or less."
            )
        if (bend := sums[key, "bent surface"] / (sums[key, "surface"] or 1)) > _ALLOWED:
            yield (
                f"{key} bends too sharply for cells of {widest:.3g}, so its area and the diffusion along it may be "
                f"{bend:.0%} off, or more. Use a spacing of {widest * 0.7 * _ALLOWED / bend:.2g} or less."
            )
        if (lag := sums[key, "lagging surface"] / (sums[key, "surface"] or 1)) > _ALLOWED:
            yield (
                f"{key} has species that change faster than anything diffuses across a cell, so their totals may "
                f"lag by {min(lag, 1):.0%}. Use a spacing of {spacing * math.sqrt(_ALLOWED / lag / 2):.2g} or less."
            )
        if sums[key, "masked surface"] > _MUCH * sums[key, "surface"]:
            yield (
                f"{key} runs along the edge of lattice.mask, which takes whole cells of it away. Use lattice.domain in "
                "place of the mask."
            )
        if sums[key, "jumping weight"] > _MUCH * sums[key, "weight"]:
            yield (
                f"{key} jumps just where the surface lies, so chance decides which value each cell gets. Let the value "
                "that is meant reach past the surface on both sides."
            )


def _lag(surface: Surface, calibration: Calibration, end: float) -> Node:
    """On a surface where something binds, the share by which amounts may lag behind their kinetics.

    A share β of their masses (`sheets.masses_on`) only follows by diffusion, within Δx²/6D for the largest D. That is
    set against the fastest rate at the start. One that is far faster than the run is long is soon over.
    """
    system, largest = calibration.system, calibration.largest_diffusion
    own = [one for one in system.species if one.surface == surface and one.moves]
    if not (own and largest and end):
        return ZERO
    graphs = [one.flux for one in system.bindings if one.surface == surface]
    rates = (
        one.diffusion / largest * smaller(Node("abs", slope), 2 / end)
        for one in own
        for slope in derivatives([one.reaction, *graphs], one.name)
    )
    lag = functools.reduce(larger, rates) * (calibration.lattice.spacing**2 / (6 * largest))
    return substitute([lag], at_start(system) | {"t": ZERO})[0]
