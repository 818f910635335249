"""The problems in `MEDIA` for Devito, on mpird's discretisation, and for py-pde, on its own."""

import functools
import itertools

import numpy as np

from tools.benchmark.problem import ACROSS, CHI, SPACING, Case


def moved(expression, grid, offset):
    pairs = zip(grid.dimensions, offset, strict=True)
    return expression.subs({dimension: dimension + int(cells) * dimension.spacing for dimension, cells in pairs})


def _phase(case: Case) -> np.ndarray:
    return 0.3 * SPACING * sum(index + 0.5 for index in np.ogrid[tuple(map(slice, case.shape[::-1]))])


def _tensor(case: Case) -> np.ndarray:
    """With axes (a, b, *cells), in array order."""
    phase, count = _phase(case), len(case.shape)
    fibre = np.array([np.cos(phase), np.sin(phase), np.full(phase.shape, 0.5)][:count][::-1])
    return (1 - ACROSS) * fibre * fibre[:, None] / (fibre**2).sum(axis=0) + ACROSS * np.eye(count)[..., *[None] * count]


class Equations:
    """With `stores`, a flux that is costly to compute goes into an array, so that its two cells share it."""

    def __init__(self, case: Case, grid, fields: list, stores: bool) -> None:
        import devito

        self.devito, self.case, self.grid, self.stores = devito, case, grid, stores
        self.units, self.all, self._names = np.eye(grid.dim, dtype=int), [], (f"f{n}" for n in itertools.count())
        build = {"varying D": self._medium, "tensor": self._fibres, "Keller-Segel": self._chemotaxis}[case.setting]
        values = build(*fields)
        self.all += [devito.Eq(field.forward, value) for field, value in zip(fields, values, strict=True)]

    def _array(self, values=0.0):
        function = self.devito.Function(name=next(self._names), grid=self.grid, space_order=2)
        function.data[:] = values
        return function

    def _stored(self, expression):
        function = self._array()
        # Without the time dimension, an equation between plain functions would leave the time loop.
        self.all.append(self.devito.Eq(function, expression, implicit_dims=self.grid.time_dim))
        return function

    def _at(self, expression, axis: int, cells: int = 1):
        return moved(expression, self.grid, cells * self.units[axis])

    def _rise(self, expression, axis: int):
        return self._at(expression, axis) - expression

    def _gain(self, inflows: list):
        inflows = [*map(self._stored, inflows)] if self.stores else inflows
        return sum(inflow - self._at(inflow, axis, -1) for axis, inflow in enumerate(inflows))

    def _medium(self, u) -> list:
        d, axes = 0.6 + 0.4 * np.sin(_phase(self.case)), range(self.grid.dim)
        faces = [2 / (1 / d + 1 / np.roll(d, -1, axis)) for axis in axes]
        inflows = [self._array(faces[axis]) * self._rise(u, axis) for axis in axes]
        for a, b in itertools.combinations(axes, 2):
            pairs = np.minimum(d, np.roll(d, -1, a))
            twist = self._array(np.minimum(pairs, np.roll(pairs, -1, b)) / 6) * self._rise(self._rise(u, b), a)
            inflows[b] += twist - self._at(twist, a, -1)
        return [u + self.case.step * (self._gain(inflows) / SPACING**2 + u * (1 - u))]

    def _fibres(self, u) -> list:
        tensor, axes, inflows = _tensor(self.case), range(self.grid.dim), []
        faces = [self._array(2 / (1 / tensor[a, a] + 1 / np.roll(tensor[a, a], -1, a))) for a in axes]
        pairs = itertools.combinations(axes, 2)
        leanings = {(a, b): self._array(tensor[a, b] / tensor[a, a] / tensor[b, b]) for a, b in pairs}
        direct = [faces[a] * self._rise(u, a) for a in axes]
        for a in axes:
            others = (b for b in axes if b != a)
            drive = sum(leanings[min(a, b), max(a, b)] * (direct[b] + self._at(direct[b], b, -1)) for b in others)
            inflows.append(direct[a] + 0.25 * faces[a] * (drive + self._at(drive, a)))
        return [u + self.case.step * (self._gain(inflows) / SPACING**2 + u * (1 - u))]

    def _carried(self, u, v, axis: int):
        """Upwards through a face, with Koren's limiter."""
        most, least, rise = self.devito.Max, self.devito.Min, self._rise(u, axis)

        def limited(behind):
            smooth = (behind + 2 * rise) * (1 / 6)
            return most(least(least(behind, rise), smooth), least(most(most(behind, rise), smooth), 0.0))

        speed = CHI / SPACING * self._rise(v, axis)
        below, above = u + limited(self._at(rise, axis, -1)), self._at(u, axis) - limited(self._at(rise, axis))
        return most(speed, 0.0) * below + least(speed, 0.0) * above

    def _chemotaxis(self, u, v) -> list:
        step = self.case.step

        def diffused(field):
            whole = sum(weight * sum(moved(field, self.grid, o) for o in own) for weight, own in self.case.shells)
            return field + 6 * step / SPACING**2 * (whole - field)

        def stage(u, v) -> list:
            gain = self._gain([self._carried(u, v, axis) for axis in range(self.grid.dim)])
            return [diffused(u) - step / SPACING * gain, diffused(v) + step * (u - v)]

        second = stage(*map(self._stored, stage(u, v)))
        return [0.5 * (start + end) for start, end in zip((u, v), second, strict=True)]


def for_py_pde(case: Case, grid):
    import pde

    if case.setting == "Keller-Segel":
        return pde.PDE({"u": f"laplace(u) - {CHI}*divergence(u*gradient(v))", "v": "laplace(v) + u - v"})
    equation = functools.partial(pde.PDE, bc={"derivative": 0})
    if case.setting == "tensor":
        tensor = pde.Tensor2Field(grid, _tensor(case))
        return equation({"u": "divergence(dot(D, gradient(u))) + u*(1 - u)"}, consts={"D": tensor})
    medium = pde.ScalarField(grid, 0.6 + 0.4 * np.sin(_phase(case)))
    return equation({"u": "divergence(D*gradient(u)) + u*(1 - u)"}, consts={"D": medium})
