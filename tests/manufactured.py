"""Problems that are made to have a chosen solution: for each transport, against each kind of wall.

A smooth solution is picked first. The source that it needs, and the fluxes that it has on the walls, are then worked
out by the few rules of calculus below, which share nothing with mpird's. Each step of that becomes a parameter of the
config.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.studies.verifying.verification import verify

TRANSPORTS = ("scalar", "varying", "tensor", "nonlinear", "cross", "flow")
# u has a capacity; has a tensor D_uv; is in balance; rides on its partner, which is in balance; and is a bidomain with
# it.
WITH_CAPACITIES = ("capacity", "cross tensor", "balance", "riding", "bidomain")
WALLS = ("value", "zero flux", "Robin", "nonlinear", "two species", "membrane")
GEOMETRIES = ("flat", "curved", "periodic")
METHODS = ("euler", "strang", "adaptive")
SIDE, END = 2.4, 0.02


class Formula:
    """An operation on other formulas or on numbers. `made` returns the same object for the same formula."""

    def __init__(self, operation, *parts):
        self.operation, self.parts, self.name = operation, parts, f"p{next(_numbers)}" if parts else operation

    def __add__(self, other):
        return self if other == 0 else made("+", self, other)

    def __mul__(self, other):
        return 0 if other == 0 else self if other == 1 else made("*", self, other)

    def __truediv__(self, other):
        return made("/", self, other)

    def __rtruediv__(self, other):
        return other and made("/", other, self)

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return -1 * self + other

    __radd__, __rmul__ = __add__, __mul__


_numbers, made = itertools.count(), functools.cache(Formula)
X, Y, Z, T = map(made, "xyzt")
sin, cos, exp, sqrt = (functools.partial(made, name) for name in ("sin", "cos", "exp", "sqrt"))


@functools.cache
def slope(f, by):
    if not isinstance(f, Formula) or not f.parts:
        return int(f is by)
    a, b = f.parts[0], f.parts[-1]
    match f.operation:
        case "+":
            return slope(a, by) + slope(b, by)
        case "*":
            return slope(a, by) * b + a * slope(b, by)
        case "/":
            return (slope(a, by) - f * slope(b, by)) / b
    return {"sin": cos(a), "cos": -1 * sin(a), "exp": f, "sqrt": 0.5 / f}[f.operation] * slope(a, by)


def written(f, parameters):
    """The formula's name in a config. All that it needs is added to the parameters."""
    if not isinstance(f, Formula):
        return f"({f!r})"
    if f.parts and f.name not in parameters:
        parts = [written(part, parameters) for part in f.parts]
        parameters[f.name] = f.operation.join(parts) if parts[1:] else f"{f.operation}({parts[0]})"
    return f.name


def evaluated(f, known):
    if isinstance(f, Formula) and f not in known:
        function = getattr(np, {"+": "add", "*": "multiply", "/": "divide"}.get(f.operation, f.operation))
        known[f] = function(*(evaluated(part, known) for part in f.parts))
    return known[f] if isinstance(f, Formula) else f


def dot(one, other):
    return sum(a * b for a, b in zip(one, other, strict=True))


class Entry(NamedTuple):
    transport: str
    wall: str
    geometry: str
    """One of `GEOMETRIES`, or "ball" for 3D, or "ring" for the same ellipse with cylindrical symmetry."""
    method: str = "euler"
    is_fast: bool = False

    def __str__(self):
        return ", ".join([*self[:4], "fast" if self.is_fast else "slow"])

    @property
    def problem(self):
        return Problem(self)

    @property
    def pairs(self):
        """Of coarse and fine counts of cells."""
        return [(12, 36), (22, 56)] if self.geometry == "ball" else [(16, 64), (40, 104), (64, 160), (80, 256)]


MATRIX = [Entry(*one) for one in itertools.product(TRANSPORTS, WALLS, GEOMETRIES, METHODS, (False, True))]
MATRIX += [Entry(*one) for one in itertools.product(WITH_CAPACITIES, WALLS, GEOMETRIES, METHODS, (False, True))]
MATRIX += [
    Entry(*one, "steady", is_fast)
    for *one, is_fast in itertools.product((*TRANSPORTS, *WITH_CAPACITIES), WALLS, GEOMETRIES, (False, True))
]
SAMPLES = [
    Entry(transport, WALLS[(number + shift) % 6], geometry, METHODS[number % 3])
    for number, transport in enumerate((*TRANSPORTS, *WITH_CAPACITIES))
    for geometry, shift in (("ball", 2), ("ball", 5), ("ring", 0), ("ring", 3))
]


class Problem:
    """u has the entry's transport and v plain diffusion, but across a membrane both have it, and v is the slower."""

    def __init__(self, entry):
        self.entry, self.parameters = entry, {}
        self.axes = [X, Y, Z][: 3 if entry.geometry == "ball" else 2]
        self.origin = [0.6 if entry.geometry == "ring" else -SIDE / 2, -SIDE / 2, -SIDE / 2][: len(self.axes)]
        self.x, self.y = X - (self.origin[0] + SIDE / 2), Y * (math.tau / SIDE)
        x, y, z = self.x, self.y, Z * (entry.geometry == "ball")
        self.outer, self.inner = self._levels()
        t = T * (entry.method != "steady")
        self.exact = {
            "u": 2 + 0.5 * sin(1.3 * x + 0.4 + 0.8 * z - 2 * t) + 0.25 * cos(y + 0.7 * x + t),
            "v": 1.5 + 0.4 * cos(x - 0.3 - 0.6 * z + 3 * t) + 0.2 * sin(y - 0.5 * x),
        }
        self.partner = "v"
        if entry.wall == "membrane" and entry.transport in ("cross", "cross tensor", "riding", "bidomain"):
            self.partner, self.exact["s"] = "s", 1 + 0.4 * sin(x + y + z + t)
        self.balanced = {"balance": "u", "riding": self.partner, "bidomain": self.partner}.get(entry.transport)
        if entry.wall == "zero flux" and entry.transport != "bidomain":
            for name in "vu":
                self._give_flux(name, self.outer, 0)
        if entry.wall == "membrane":
            self._give_flux("v", self.inner, dot(self.flux("u"), self.gradient(self.inner)))

    def _levels(self):
        """Functions that are negative within the wall, and within the membrane."""
        x, y, z = self.x - 0.0313, Y + 0.0171, (Z - 0.0227) * (self.entry.geometry == "ball")
        match self.entry.geometry:
            case "flat":
                return (self.x * self.x - SIDE**2 / 4) / SIDE, self.x - 0.137
            case "periodic":
                return 0.5 * (x - 0.15 * sin(self.y)) * (x - 0.15 * sin(self.y)) - 0.45, x - 0.15 * cos(self.y)
        return 0.5 * (x * x + 1.3 * y * y + z * z + 0.3 * x * y) - 0.52, x * x + y * y + z * z - 0.33

    def gradient(self, f):
        return [slope(f, axis) for axis in self.axes]

    def coefficients(self, name, values):
        """D as a matrix, the D_uv by partner, and the velocity."""
        is_general = name == "u" or (name == "v" and self.entry.wall == "membrane")
        kind, count, size = self.entry.transport * is_general, len(self.axes), 1 if name == "u" else 0.4
        scalar = {
            "varying": size * (0.7 + 0.3 * sin(self.x + self.y)),
            "nonlinear": size * (0.15 + 0.1 * values[name] * values[name]),
        }.get("varying" if kind in ("capacity", "balance") else kind, size)
        fibre = [cos(0.5 + 0.3 * self.x), sin(0.5 + 0.3 * self.x) + 0.2 * sin(self.y), 0.4][:count]
        matrix = [[scalar * (a == b) for b in range(count)] for a in range(count)]

        def tensor(across, excess):
            return [[across * (a == b) + excess * fibre[a] * fibre[b] for b in range(count)] for a in range(count)]

        matrix = tensor(0.3 * size, 0.6 * size) if kind in ("tensor", "bidomain") else matrix
        own = {"cross": tensor(-0.4 * values[name], 0), "cross tensor": tensor(0.1, 0.25), "bidomain": matrix}
        own["riding"] = own["cross"]
        cross = {self.partner: own[kind]} if kind in own and name == "u" else {}
        if name == self.balanced and self.entry.transport == "bidomain":
            # Across a membrane, u lives in only a part of its space.
            matrix, cross = tensor(0.9, 0.8), {"u": tensor(0.3, 0.6)} if name == "v" else {}
        velocity = [1 + 0.4 * sin(self.y), 0.7 * self.x - 0.3, 0.5][:count] if kind == "flow" else [0] * count
        return matrix, cross, velocity

    def flux(self, name):
        """D∇u + Σ D_uv ∇v − w u."""
        (matrix, cross, velocity), own = self.coefficients(name, self.exact), self.exact[name]
        return [
            dot(row, self.gradient(own))
            + sum(dot(d[axis], self.gradient(self.exact[other])) for other, d in cross.items())
            - w * own
            for axis, (row, w) in enumerate(zip(matrix, velocity, strict=True))
        ]

    def _give_flux(self, name, level, wanted):
        """Add level × ψ to a species. On the level's zero that changes only its slope, to give the `wanted` flux."""
        normal, matrix = self.gradient(level), self.coefficients(name, self.exact)[0]
        across = dot(normal, [dot(row, normal) for row in matrix])
        change = (wanted - dot(self.flux(name), normal)) / (across + 2 * level * level)
        self.exact = self.exact | {name: self.exact[name] + level * change}

    def entering(self, name, level):
        normal = self.gradient(level)
        return dot(self.flux(name), normal) / sqrt(dot(normal, normal))

    def text(self, f):
        return written(f, self.parameters)

    def _wall(self, name, errors):
        entry, own, exact = self.entry, made(name), self.exact[name]
        if entry.wall in ("value", "membrane"):
            return {"value": self.text(exact)}
        if entry.wall == "zero flux":
            # A bidomain's two fluxes cannot be made to vanish one after the other, so they are given as they are.
            return (
                {"flux": self.text(self.entering(name, self.outer))} if entry.transport == "bidomain" else "zero-flux"
            )
        conversion = made("u") * made("u") - self.exact["u"] * self.exact["u"] - 2 * errors["v"]
        law = {
            "Robin": -1 * errors[name],
            "nonlinear": exact * exact / (1 + exact) - own * own / (1 + own),
            "two species": 0.3 * conversion * (-1 if name == "u" else 0.5),
        }[entry.wall]
        return {"flux": self.text(self.entering(name, self.outer) + (300 if entry.is_fast else 3) * law)}

    def _coefficient(self, matrix):
        if matrix[0][1] == 0:
            return self.text(matrix[0][0])
        pairs = itertools.combinations_with_replacement(range(len(matrix)), 2)
        return {"xyz"[a] + "xyz"[b]: self.text(matrix[a][b]) for a, b in pairs}

    def _species(self, name):
        entry, exact, text = self.entry, self.exact[name], self.text
        errors = {own: made(own) - value for own, value in self.exact.items()}
        flux = self.flux(name)
        spreading = sum(map(slope, flux, self.axes)) + (flux[0] / X if entry.geometry == "ring" else 0)
        other = errors["v" if name == "u" else "u"] * (entry.wall != "membrane")
        capacity = 0.6 + 0.3 * cos(self.x - self.y) if entry.transport == "capacity" else int(name != self.balanced)
        reaction = capacity * slope(exact, T) - spreading + (100 if entry.is_fast else 1) * (0.5 * other - errors[name])
        matrix, cross, velocity = self.coefficients(name, {own: made(own) for own in self.exact})
        section = {"initial": text(exact), "reaction": text(reaction), "diffusion": self._coefficient(matrix)}
        section |= {"capacity": text(capacity)} if capacity != 1 else {}
        section |= {"initial": text(exact + 0.2 * cos(self.x))} if capacity == 0 or entry.method == "steady" else {}
        section |= {"cross_diffusion": {own: self._coefficient(d) for own, d in cross.items()}} if cross else {}
        section |= {"velocity": [*map(text, velocity)]} if any(velocity) else {}
        section["boundary"] = {"x" if entry.geometry == "flat" else "wall": self._wall(name, errors)}
        section["boundary"] |= {"y": {"value": text(exact)}} if entry.geometry == "flat" else {}
        if entry.wall == "membrane":
            section["domain"] = f"{text(self.inner)} {'>' if name == 'v' else '<'} 0"
            section["boundary"] |= {"wall": {"value": text(exact)}}
        return section

    def config(self, cells):
        entry, count = self.entry, len(self.axes)
        lattice = {"shape": [cells] * count, "size": [SIDE] * count, "origin": self.origin}
        lattice |= {"domain": f"{self.text(self.outer)} < 0"} if entry.geometry != "flat" else {}
        lattice |= {"periodic": {"boundary": {"y": "periodic"}}, "ring": {"symmetry": "cylindrical"}}.get(
            entry.geometry, {}
        )
        scheme = {"method": entry.method, "tolerance": 2e-5}
        scheme |= {"kinetics": "implicit", "tolerance": 1e-4} if entry.is_fast and entry.method == "strang" else {}
        config = {"species": {name: self._species(name) for name in self.exact}, "lattice": lattice, "scheme": scheme}
        if entry.wall == "membrane":
            gap = made("u") - self.exact["u"] - (made("v") - self.exact["v"])
            flux = (300 if entry.is_fast else 3) * gap - self.entering("u", self.inner)
            config["membranes"] = [{"from": "u", "to": "v", "flux": self.text(flux)}]
        return config | {"parameters": dict(self.parameters), "time": {"end": END}}

    def errors(self, solver, fields):
        """Each species' largest, over all the cells that it shows."""
        lattice = solver.plan.lattice
        places = np.meshgrid(*map(lattice.centres, range(lattice.dimension)), indexing="ij")[::-1]
        known = dict(zip(self.axes, places, strict=True)) | {T: END}
        errors = {name: np.abs(fields[name] - evaluated(exact, known)) for name, exact in self.exact.items()}
        shown = {name: solver.domains.shown(name) for name in errors}
        return {name: own[... if shown[name] is None else shown[name] != 0].max() for name, own in errors.items()}


class Verdict(NamedTuple):
    order: float
    cells: tuple[int, int]
    error: float
    """On the finer of the two lattices."""
    estimate: float
    """`verify`'s, over the true error."""

    @property
    def passes(self):
        return self.order >= 1.7 and 1 / 3 < self.estimate < 3

    def __str__(self):
        return f"order {self.order:.2f} on {self.cells}, error {self.error:.1e}, estimate {self.estimate:.2f}"


def judged(entry):
    """The order is taken over a wide refinement, as the largest error wobbles with the wall's place in its cells.

    An entry whose errors have not yet settled to their order is taken again on finer lattices.
    """
    problem, pairs = entry.problem, entry.pairs

    @functools.cache
    def error(cells):
        with make_solver(make_plan(mpird.load(problem.config(cells))), Alone()) as solver:
            solver.initialise()
            return max(problem.errors(solver, solver.solve(END)).values())

    verdicts = verify(make_plan(mpird.load(problem.config(pairs[0][0]))), Alone(), 1, id).species.values()
    estimate = max((one.error for one in verdicts if one.error is not None), default=math.nan) / error(pairs[0][0])
    for coarse, fine in pairs:
        if (order := math.log(error(coarse) / error(fine), fine / coarse)) >= 1.7:
            break
    return Verdict(order, (coarse, fine), error(fine), estimate)
