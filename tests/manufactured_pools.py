"""Manufactured solutions with a pool, on the shapes of `manufactured_surfaces.py`.

The lattice's equations hold the pool's departure from its exact solution, and the pool's holds theirs. So an error on
either side passes to the other.
"""

import copy
import itertools
from typing import NamedTuple

from tests.manufactured import END, METHODS, T, cos, dot, evaluated, made, sin, slope
from tests.manufactured_surfaces import SurfaceEntry, SurfaceProblem

# The pool exchanges with a volume; with a surface; is in the flux of a wall; and is in the value of one. Last, a mean
# stands in the reaction itself.
KINDS = ("volume", "surface", "flux", "value", "nonlocal")


class PoolEntry(NamedTuple):
    kind: str
    geometry: str
    method: str = "euler"

    def __str__(self):
        return f"pool, {', '.join(self)}"

    @property
    def problem(self):
        return PoolProblem(self)

    @property
    def pairs(self):
        return SurfaceEntry(*self).pairs + [(28, 112)] * (self.geometry != "ellipse")


POOLS = [PoolEntry(*one) for one in itertools.product(KINDS, ("ellipse", "sphere", "torus"), (*METHODS, "steady"))]


class PoolProblem(SurfaceProblem):
    def __init__(self, entry):
        super().__init__(SurfaceEntry("alone" if entry.kind == "surface" else "catalyst", *entry[1:]))
        self.kind, t = entry.kind, T * (entry.method != "steady")
        self.pool = 1.5 + 0.5 * sin(20 * t + 0.3) + 0.1 * cos(7 * t)

    def config(self, cells):
        config, name = super().config(cells), "s" if self.kind == "surface" else "u"
        section = config["species"][name]
        if name == "u":
            # The surface's species goes, with all that was written for it.
            self.parameters.clear()
            self.text(self.level)
            section = self._species("u", 0) | {"diffusion": 1}
        config["species"] = {name: section}
        exact, off = self.exact[name], made("p") - self.pool
        if name == "u":
            entering = dot(self._flux("u"), self.normal) + (3 * off if self.kind == "flux" else 0)
            wall = {"value": self.text(exact + off)} if self.kind == "value" else {"flux": self.text(entering)}
            section["boundary"] = {"wall": wall}
        if self.kind == "nonlocal":
            section["reaction"] += f" - 5*u*mean({self.text(made('u') - exact)})"
            return config | {"parameters": dict(self.parameters)}
        own = self.text(slope(self.pool, T) - off)
        if self.kind in ("volume", "surface"):
            exchange = self.text(4 * (made("p") * (3 - made(name)) - self.pool * (3 - exact)))
            section["reaction"] += f" + {exchange}"
            own += f" - total({exchange})/2"
        else:
            # By Gauss's theorem, what truly enters is the integral of the exact solution's diffusion.
            own += f" - (inflow(u, wall) - total({self.text(self._spreading('u'))}))/2"
        start = float(evaluated(self.pool, {T: 0.0}))
        config["species"]["p"] = {"well_mixed": True, "initial": start, "reaction": own}
        return config | {"parameters": dict(self.parameters)}

    def errors(self, solver, fields):
        shown, exact = copy.copy(self), float(evaluated(self.pool, {T: END}))
        shown.exact = {name: self.exact[name] for name in fields}
        pools = {name: abs(value - exact) for name, value in solver.pools.items()}
        return SurfaceProblem.errors(shown, solver, fields) | pools
