"""Cheaper ways than many more cells to lower a fit's error in space. Each is tried before it is advised."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, symbols, walk
from mpird.methods.plan import Plan

# An edge this near a face, in cells, is on it.
_ON_A_FACE = 0.01
_SAMPLES_IN_A_CELL = 16


class Alternative(NamedTuple):
    changes: dict[str, Any]
    """To the config."""
    cause: str
    """A sentence on what it mends, or nothing."""
    words: str


def _edges(plan: Plan) -> list[tuple[str, int, float]]:
    """The sharp edges that lie across one axis: each one's key, its axis, and how far along that it is, from 0 to 1."""
    lattice, scope, found = plan.lattice, plan.system.scope, []
    for species in plan.system.species:
        own = {"initial": species.initial, "reaction": species.reaction, "diffusion": species.diffusion}
        for word, node in ((word, node) for word, one in own.items() if isinstance(one, Node) for node in walk([one])):
            used = symbols(node) - scope.constants.keys() if node.operation in ("less", "less_equal") else set()
            if len(used) == 1 and (name := used.pop()) in lattice.axes:
                axis = lattice.axes.index(name)
                shares = np.linspace(0, 1, _SAMPLES_IN_A_CELL * lattice.shape[axis] + 1)
                places = lattice.origin[axis] + shares * lattice.shape[axis] * lattice.spacings[axis]
                (gaps,) = evaluate([node.operands[0] - node.operands[1]], scope.constants | {name: places})
                for n in np.flatnonzero((gaps[:-1] < 0) != (gaps[1:] < 0)):
                    share = shares[n] + shares[1] * gaps[n] / (gaps[n] - gaps[n + 1])
                    found.append((f"species.{species.name}.{word}", axis, float(share)))
    return found


def _aligned(plan: Plan) -> Alternative | None:
    """The next finer lattice, up to twice as fine, that has a face at every edge.

    A cell takes the value at its centre, so an edge within it moves to a face. That is an error of first order.
    """
    lattice, edges, common = plan.lattice, _edges(plan), math.gcd(*plan.lattice.shape)

    def cutting(factor: float) -> list[str]:
        places = ((key, share * lattice.shape[axis] * factor) for key, axis, share in edges)
        return [key for key, cells in places if abs(cells - round(cells)) > _ON_A_FACE]

    count = next((count for count in range(common, 2 * common + 1) if not cutting(count / common)), common)
    if count == common:
        return None
    changes: dict[str, Any] = {"lattice.shape": [own // common * count for own in plan.config.lattice.shape]}
    if plan.config.lattice.size is None:
        changes["lattice.spacing"] = lattice.spacing_key(count / common)
    if plan.config.time.step is not None and plan.is_calibrated:
        changes["time.step"] = plan.step * (common / count) ** 2
    words = " with ".join(f"{key} = {value}" for key, value in changes.items())
    return Alternative(changes, f"An edge in {cutting(1)[0]} cuts a cell. ", f"{words}, which puts it on a face")


def alternatives(plans: Sequence[Plan]) -> list[Alternative]:
    """Those that might help, given each data set's plan."""
    first = plans[0]
    found = [_aligned(first)] if all(plan.lattice == first.lattice for plan in plans) else []
    if first.config.scheme.method == "euler":
        found.append(Alternative({"scheme.method": "strang"}, "", 'scheme.method = "strang"'))
    return [one for one in found if one]
