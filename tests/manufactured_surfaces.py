"""Manufactured solutions for species on surfaces, by the calculus of `manufactured.py`.

A value on a surface belongs to the point that is nearest to its cell's centre. That point is found here by iteration on
the shape's formula, and not from mpird's geometry.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tests.manufactured import END, METHODS, SIDE, T, X, Y, Z, cos, dot, evaluated, made, sin, slope, sqrt, written

# s is alone; has a D that varies; reacts with a slower species; binds u; does so without diffusing; has u in its own
# reaction; is in the law of u's wall; binds a u that has fibres; and is a gate between u inside and v outside.
KINDS = ("alone", "varying", "pair", "binding", "anchored", "sensing", "catalyst", "fibres", "gate")
SHAPES = ("ellipse", "sphere", "torus", "ring", "side")


class SurfaceEntry(NamedTuple):
    kind: str
    geometry: str
    """One of `SHAPES`. A ring is the ellipse with cylindrical symmetry, and the side is x_high of a square."""
    method: str = "euler"

    def __str__(self):
        return f"surface, {', '.join(self)}"

    @property
    def problem(self):
        return SurfaceProblem(self)

    @property
    def pairs(self):
        return [(20, 52), (32, 80)] if self.geometry in ("sphere", "torus") else [(20, 80), (40, 160), (80, 320)]


SURFACES = [
    SurfaceEntry(kind, shape, method)
    for kind, shape, method in itertools.product(KINDS, SHAPES, (*METHODS, "steady"))
    if (kind, shape) != ("gate", "side")
]


class SurfaceProblem:
    def __init__(self, entry):
        self.entry, self.parameters = entry, {}
        self.axes = [X, Y, Z][: 3 if entry.geometry in ("sphere", "torus") else 2]
        self.origin = [0.6 if entry.geometry == "ring" else -SIDE / 2, -SIDE / 2, -SIDE / 2][: len(self.axes)]
        x, y, z = X - (self.origin[0] + SIDE / 2 + 0.0313), Y + 0.0171, (Z - 0.0227) * (len(self.axes) == 3)
        tube = sqrt(x * x + y * y) - 0.68
        ellipse = 0.5 * (x * x + 1.6 * y * y + 0.3 * x * y) - 0.5
        levels = {"sphere": x * x + y * y + z * z - 1, "torus": tube * tube + z * z - 0.14, "side": X - SIDE / 2}
        self.level = levels.get(entry.geometry, ellipse)
        size = sqrt(dot(self.gradient(self.level), self.gradient(self.level))) if entry.geometry != "side" else 1
        self.normal = [part / size for part in self.gradient(self.level)]
        t, wave = T * (entry.method != "steady"), Y * (2 * np.pi / SIDE)
        self.exact = {"s": 1 + 0.4 * sin(1.5 * x + wave - z + 2 * t) + 0.2 * cos(2 * z + x - t)}
        self.diffusions = {"s": {"anchored": 0, "varying": 0.6 + 0.3 * sin(x - wave)}.get(entry.kind, 0.7)}
        if entry.kind == "pair":
            self.exact["r"], self.diffusions["r"] = 0.8 + 0.3 * cos(x - wave + z + t), 0.05
        elif entry.kind not in ("alone", "varying"):
            self.exact["u"] = 2 + 0.5 * sin(1.3 * x + 0.4 + 0.8 * z - 2 * t) + 0.25 * cos(wave + 0.7 * x + t)
        if entry.kind == "gate":
            self.exact["v"] = 1.5 + 0.4 * cos(x - 0.3 - 0.6 * z + 3 * t) + 0.2 * sin(wave - 0.5 * x)
        fibre, count = [0.8, 0.5, 0.3], range(len(self.axes))
        share = 0.6 * (entry.kind == "fibres")
        self.matrix = [[(1 - share) * (a == b) + share * fibre[a] * fibre[b] for b in count] for a in count]

    def gradient(self, f):
        return [slope(f, axis) for axis in self.axes]

    def text(self, f):
        return written(f, self.parameters)

    def _along(self, vector):
        return [part - n * dot(self.normal, vector) for part, n in zip(vector, self.normal, strict=True)]

    def _flux(self, name):
        own = self.gradient(self.exact[name])
        if name in self.diffusions:
            return [self.diffusions[name] * part for part in self._along(own)]
        return [dot(row, own) for row in self.matrix]

    def _spreading(self, name):
        flux = self._flux(name)
        rows = map(self.gradient, flux)
        rows = map(self._along, rows) if name in self.diffusions else rows
        return sum(row[axis] for axis, row in enumerate(rows)) + (flux[0] / X if self.entry.geometry == "ring" else 0)

    def _law(self, values):
        """What goes from u to the surface, or through it."""
        if self.entry.kind == "gate":
            return 2 * values["s"] * (values["u"] - values["v"])
        return 2 * values["u"] * (2 - values["s"]) - 3 * values["s"]

    def _species(self, name, extra):
        exact = self.exact[name]
        reaction = slope(exact, T) - self._spreading(name) - (made(name) - exact) + extra
        start = exact + 0.2 * cos(X) * (self.entry.method == "steady")
        return {"initial": self.text(start), "reaction": self.text(reaction)}

    def _volume(self, name, unmatched):
        """`unmatched` is the flux that must enter by the wall's own law."""
        is_side, pairs = (
            self.entry.geometry == "side",
            itertools.combinations_with_replacement(range(len(self.axes)), 2),
        )
        entries = {"xyz"[a] + "xyz"[b]: self.matrix[a][b] for a, b in pairs}
        section = self._species(name, 0) | {"diffusion": entries if self.entry.kind == "fibres" else 1}
        sides = {"x_low": {"value": self.text(self.exact[name])}} if is_side else {}
        sides |= {"value": self.text(self.exact[name]), "wall": "zero-flux"} if name == "v" else {}
        if self.entry.kind == "gate":
            return section | {
                "boundary": sides or "zero-flux",
                "domain": f"{self.text(self.level)} {'<>'[name == 'v']} 0",
            }
        return section | {"boundary": sides | {"x_high" if is_side else "wall": {"flux": self.text(unmatched)}}}

    def config(self, cells):
        kind, count, inside = self.entry.kind, len(self.axes), f"{self.text(self.level)} < 0"
        lattice = {"shape": [cells] * count, "size": [SIDE] * count, "origin": self.origin}
        lattice |= {"side": {"boundary": {"y": "periodic"}}, "ring": {"symmetry": "cylindrical"}}.get(
            self.entry.geometry, {}
        )
        is_walled = "u" in self.exact and kind != "gate" and self.entry.geometry != "side"
        lattice |= {"domain": inside} if is_walled else {}
        surface = "x_high" if self.entry.geometry == "side" else "wall" if is_walled else inside
        symbols, extras, config = {name: made(name) for name in self.exact}, {"s": 0, "r": 0}, {"species": {}}
        if kind == "pair":
            config["reactions"] = [{"equation": "2 s <-> r", "rate": 2, "reverse_rate": 3}]
            speed = 2 * self.exact["s"] * self.exact["s"] - 3 * self.exact["r"]
            extras = {"s": 2 * speed, "r": -1 * speed}
        elif "u" in self.exact:
            law, exact_law = self._law(symbols), self._law(self.exact)
            entering, is_bound = dot(self._flux("u"), self.normal), kind in ("binding", "anchored", "fibres")
            extras["s"] = -1 * exact_law if is_bound else (law - exact_law) * (kind == "sensing")
            own = entering + (exact_law if is_bound else (exact_law - law) * (kind == "catalyst"))
            config["species"] = {name: self._volume(name, own) for name in self.exact if name in "uv"}
            config |= {"membranes": [{"from": "u", "to": "s", "flux": self.text(law)}]} if is_bound else {}
            if kind == "gate":
                # What v gains beyond that comes from the surface's species, which is made good in its reaction.
                lacking = -1 * dot(self._flux("v"), self.normal) + entering
                config["membranes"] = [
                    {"from": "u", "to": "v", "flux": self.text(law - exact_law - entering)},
                    {"from": "s", "to": "v", "flux": self.text(lacking + symbols["s"] - self.exact["s"])},
                ]
                extras["s"] = lacking
        for name, diffusion in self.diffusions.items():
            config["species"][name] = self._species(name, extras[name]) | {
                "diffusion": self.text(diffusion),
                "surface": surface,
            }
        scheme = {"method": self.entry.method, "tolerance": 2e-5}
        return config | {
            "lattice": lattice,
            "scheme": scheme,
            "parameters": dict(self.parameters),
            "time": {"end": END},
        }

    def _nearest(self, centres):
        points = centres
        for _ in range(30):
            known = dict(zip(self.axes, points, strict=True))
            level, *slopes = (evaluated(f, known) + 0 * points[0] for f in (self.level, *self.gradient(self.level)))
            slopes = np.array(slopes)
            points = centres - slopes * (level + ((centres - points) * slopes).sum(axis=0)) / (slopes**2).sum(axis=0)
        return points

    def errors(self, solver, fields):
        lattice, found = solver.plan.lattice, {}
        centres = np.array(np.meshgrid(*map(lattice.centres, range(lattice.dimension)), indexing="ij")[::-1])
        for name, exact in self.exact.items():
            shown = solver.domains.shown(name)
            shown = np.ones(lattice.shape, bool) if shown is None else shown != 0
            places = self._nearest(centres[:, shown]) if name in self.diffusions else centres[:, shown]
            known = dict(zip(self.axes, places, strict=True)) | {T: END}
            found[name] = np.abs(fields[name][shown] - evaluated(exact, known)).max()
        return found
