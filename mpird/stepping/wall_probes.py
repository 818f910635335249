"""Probes that lie on a wall, or between it and the nearest cell centres."""

import itertools
from collections.abc import Mapping

import numpy as np

from mpird.expressions.graph import Node, constant, substitute
from mpird.model.sampling import sample_at
from mpird.space.numbers import END_OFFSET, FLUX_OFFSET, LENGTH, VALUE_OFFSET
from mpird.space.walls.cut import CutWall
from mpird.space.walls.flat import Side
from mpird.stepping.meter import Meter
from mpird.stepping.probes import Probes, gather
from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.probes import SurfaceProbes

# In cells. A wall's place is known about this well, so a probe that is nearer is on it. One further out has no value.
_ON_THE_WALL, _FURTHEST_OUT = 0.05, 0.75


class _Window:
    """The 4^d cells around a probe, and the points of a curved wall among them. Lengths count the least spacing."""

    def __init__(self, solver: Solver, position: np.ndarray, piece: CutWall, name: str) -> None:
        self._solver, lattice = solver, solver.plan.lattice
        place = (position - lattice.origin) / lattice.spacings - 0.5
        cells = np.floor(place).astype(int) + np.array(list(itertools.product(range(-1, 3), repeat=len(place))))
        cells = cells[((cells >= 0) & (cells < lattice.shape) | lattice.periodic).all(axis=1)]
        self._cells, self._centres = cells % lattice.shape, (cells - place) / lattice.fineness
        has_piece, *vectors = (self.of(solver.domains.static(node)) for node in piece.outline(name))
        self._is_shown = self.of(np.asarray(solver.domains.shown(name))) != 0
        self.is_needed = not self._is_shown[(np.abs(cells - place) < 1 - 1e-9).all(axis=1)].all()
        self._points = self._centres + np.array(vectors[: len(place)]).T
        self._normals = np.array(vectors[len(place) :]).T
        self._depths = (self._points * self._normals).sum(axis=1)
        """From the probe to each cell's plane of the wall."""
        feet = self._centres + (self._depths - (self._centres * self._normals).sum(axis=1))[:, None] * self._normals
        self._nearness = (has_piece != 0) / (0.25 + (feet**2).sum(axis=1)) ** 2
        self.nearness = float(self._nearness.max())

    def of(self, field: np.ndarray) -> np.ndarray:
        return gather(field, self._cells, self._solver.block, self._solver.communicator)

    def value(self, in_cells: np.ndarray, on_wall: np.ndarray) -> float:
        """A straight line is fitted along the wall to its values, and then one away from it to the cells'."""
        # The wall's other side, or the other wall of a corner, has no say.
        weights = self._nearness * (self._normals @ self._normals[self._nearness.argmax()] > 0.5)
        if not weights.any():
            return float(on_wall[self._nearness.argmax()])
        normal = weights @ self._normals / np.linalg.norm(weights @ self._normals)
        depth = float(np.average(self._depths, weights=weights**2))
        # A cell that is centred outside takes a while to reach the wall's value, which the others have at once.
        weights = weights * np.where(self._is_shown, 1, 1e-6)
        known, along = np.where(weights > 0, on_wall, 0), np.eye(len(normal)) - np.outer(normal, normal)
        middle, mean = np.average(self._points, axis=0, weights=weights), np.average(known, weights=weights)
        roots = np.sqrt(weights / weights.sum())
        # Points that are too close together tell nothing of the slope.
        matrix = np.vstack([roots[:, None] * ((self._points - middle) @ along), 0.01 * np.eye(len(normal))])
        slope = along @ np.linalg.lstsq(matrix, np.append(roots * (known - mean), np.zeros(len(normal))))[0]
        value, depths = float(mean - slope @ middle), depth - self._centres @ normal
        if depth < _ON_THE_WALL:
            return value if depth > -_FURTHEST_OUT else np.nan
        weights = self._is_shown * np.maximum(depths, 0) / (0.25 + (self._centres**2).sum(axis=1)) ** 2
        excess = in_cells - (value + self._centres @ slope)
        return value + depth * float(weights @ excess / (weights @ depths)) if weights.any() else value


class WallProbes:
    """The species at some positions, which have a column for each axis in array order. Its methods are collective."""

    def __init__(self, solver: Solver, positions: np.ndarray) -> None:
        self._solver, self._positions = solver, positions
        self._probes = Probes(solver.plan.lattice, solver.block, positions, 2)
        surfaces = dict.fromkeys(solver.plan.system.surfaces.values() if len(positions) else ())
        self._on_surfaces = {surface: SurfaceProbes(solver, surface, positions) for surface in surfaces}
        self._graphs: list[Node] = []
        self._sides: list[tuple[Side, str, np.ndarray]] = []
        self._windows: list[tuple[str, dict[int, _Window]]] = []
        readings = [one for one in solver.method.wall_values.items() if one[0][1] not in solver.plan.system.surfaces]
        nearest: dict[tuple[str, int], tuple[float, _Window, Node]] = {}
        for (piece, name), graph in readings:
            if isinstance(piece, Side) and (shares := self._shares(piece)).any():
                self._sides.append((piece, name, shares))
                self._graphs.append(graph)
        for (piece, name), graph in readings:
            for number, position in enumerate(positions) if isinstance(piece, CutWall) else ():
                window = _Window(solver, position, piece, name)  # type: ignore[arg-type]
                if window.is_needed and window.nearness > nearest.get((name, number), (0.0,))[0]:
                    nearest[name, number] = window.nearness, window, graph
        for name, graph in dict.fromkeys((name, graph) for (name, _), (*_, graph) in nearest.items()):
            chosen = nearest.items()
            self._windows.append((name, {n: one[1] for (own, n), one in chosen if own == name and one[2] is graph}))
            self._graphs.append(graph)

    def _shares(self, side: Side) -> np.ndarray:
        """How far each probe is on its way from the last centres to a side."""
        lattice = self._solver.plan.lattice
        axis = lattice.axes.index(side.axis)
        if lattice.symmetry and side.label == "x_low" and not lattice.origin[axis]:
            return np.zeros(len(self._positions))
        cells = (self._positions[:, axis] - lattice.origin[axis]) / lattice.spacings[axis]
        return np.clip(1 - 2 * (lattice.shape[axis] - cells if side.side else cells), 0, 1)

    def _fixed_value(self, side: Side, name: str, position: np.ndarray, time: float) -> float:
        plan, lattice = self._solver.plan, self._solver.plan.lattice
        axis, places = lattice.axes.index(side.axis), dict(zip(lattice.axes, position, strict=True))
        places[side.axis] = lattice.origin[axis] + side.side * lattice.shape[axis] * lattice.spacings[axis]
        given = plan.system.named(name).boundary[side.axis, side.side].amount
        (graph,) = substitute([given], {own: constant(place) for own, place in places.items()})
        cell = [lattice.cell_at(own, place, "") for own, place in enumerate(position)]
        return sample_at(graph, plan.system, lattice, cell, time)

    def __call__(self, fields: Mapping[str, np.ndarray], time: float) -> dict[str, np.ndarray]:
        solver = self._solver

        def probed(field: np.ndarray, name: str) -> np.ndarray:
            if surface := solver.plan.system.surfaces.get(name):
                return self._on_surfaces[surface](field, solver)
            return self._probes(field, solver.domains.shown(name), solver.communicator)

        in_cells = {name: probed(field, name) for name, field in fields.items()}
        if not self._graphs:
            return in_cells
        at_once = dict.fromkeys((LENGTH, VALUE_OFFSET, FLUX_OFFSET, END_OFFSET), 0.0)
        on_walls = Meter(solver).read(self._graphs, solver.method.for_inflows()[1] | at_once, fields, time)
        results = {name: values.copy() for name, values in in_cells.items()}
        for (side, name, shares), field in zip(self._sides, on_walls, strict=False):
            if name not in side.laws.values:
                results[name] += np.where(shares > 0, shares * (probed(field, name) - in_cells[name]), 0)
        for (name, windows), field in zip(self._windows, on_walls, strict=True):
            for number, window in windows.items():
                results[name][number] = window.value(window.of(fields[name]), window.of(field))
        # In a corner, a fixed value has the last word.
        for side, name, shares in self._sides:
            for number in np.flatnonzero(shares).tolist() if name in side.laws.values else ():
                value = self._fixed_value(side, name, self._positions[number], time)
                results[name][number] += shares[number] * (value - results[name][number])
        return results
