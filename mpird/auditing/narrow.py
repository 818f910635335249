"""Features of an expression that are narrower than a cell, which its values at the centres miss or overstate."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, constant, largest_parts, replace, substitute, symbols
from mpird.expressions.intervals import enclose
from mpird.lattice.geometry import Block, Lattice
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.stepping.surfaces.placing import on_side, surface_at

# The share by which the cells may misjudge a feature's total.
_ALLOWED = 0.2
_MOST_FEATURES, _MOST_BOXES, _MOST_HALVINGS, _MOST_CELLS = 24, 20_000, 90, 1 << 22
# Their operands are features in their own right, which a larger one beside them would hide.
_COMBINING = ("add", "subtract", "negative", "multiply", "where", "minimum", "maximum", "not_equal")


class _Feature(NamedTuple):
    background: float
    total: float
    """Of its distance from the background, over the axes that it depends on."""
    height: float
    low: np.ndarray
    high: np.ndarray
    """The corners of a box around all of it that matters."""


def _graphs(plan: Plan) -> Iterator[tuple[str, Node]]:
    """Every expression of the config that may depend on position, with its key."""
    system = plan.system
    for species in system.species:
        # A point source is narrow on purpose, and its cells get its exact amount.
        (reaction,) = replace([species.reaction], {source.density: ZERO for source in system.sources})
        own = {"initial": species.initial, "reaction": reaction, "diffusion": species.diffusion}
        yield from ((f"species.{species.name}.{word}", graph) for word, graph in own.items() if isinstance(graph, Node))
    for change in system.changes:
        yield from ((f"{change.key}.region", change.region), (change.key, change.value))
    yield from ((one.flux_key, one.flux) for one in system.crossings)
    for species in (species for species in system.species if species.moves):
        yield species.wall.key, species.wall.amount
        for (name, side), condition in species.boundary.items():
            axis = plan.lattice.axes.index(name)
            place = plan.lattice.origin[axis] + side * plan.lattice.shape[axis] * plan.lattice.spacings[axis]
            yield condition.key, substitute([condition.amount], {name: constant(place)})[0]
    yield from [("lattice.mask", system.mask)] if system.mask is not None else []


def _features(plan: Plan) -> dict[Node, str]:
    """The parts of those expressions that depend on position alone, with their keys. Each may be a narrow feature."""
    scope, axes = plan.system.scope, set(plan.lattice.axes)
    found: dict[Node, str] = {}
    for key, given in _graphs(plan):
        graph = on_side(given, surface_at(key, plan.system), plan.lattice)
        if len(found) < _MOST_FEATURES and not axes.isdisjoint(scope.variables(graph)):
            pending = largest_parts([graph], lambda node: scope.adds_no_variation(node) or node.detail in axes)
            while pending and len(found) < _MOST_FEATURES:
                node = pending.pop()
                if node.operands and scope.variables(node) and node not in found:
                    found[node] = key
                    pending += node.operands if node.operation in _COMBINING else ()
    return found


# The cases of a sweep mostly have the same features.
@functools.lru_cache(2 * _MOST_FEATURES)
def _integrate(
    graph: Node, axes: tuple[str, ...], lattice: Lattice, used: tuple[tuple[str, float], ...]
) -> _Feature | None:
    """Integrate a graph's distance from its median, or give None if that does not settle.

    Sampling can miss a spike altogether, but interval arithmetic cannot: it bounds the graph over each box. The boxes
    with the largest (upper − lower bound) × volume are halved, until those doubts sum to a quarter of the integral.
    """
    constants, numbers = dict(used), [lattice.axes.index(axis) for axis in axes]
    origin, sides = (
        np.take(lattice.origin, numbers),
        np.take(lattice.spacings, numbers) * np.take(lattice.shape, numbers),
    )
    count = round(1000 ** (1 / len(axes)))
    low = origin + sides / count * np.indices([count] * len(axes)).reshape(len(axes), -1).T
    high, background = low + sides / count, None
    for _ in range(_MOST_HALVINGS):
        # Off the middle, where a symmetric feature would be met too often.
        (values,) = evaluate([graph], constants | dict(zip(axes, (low + 0.47 * (high - low)).T, strict=True)))
        ranges = {name: (value, value) for name, value in constants.items()}
        ((least, most),) = enclose([graph], ranges | dict(zip(axes, zip(low.T, high.T, strict=True), strict=True)))
        background = float(np.median(values)) if background is None else background
        volumes, sizes = (high - low).prod(axis=1), np.abs(values - background)
        doubts, total = np.nan_to_num((most - least) * volumes, nan=math.inf), float(sizes @ volumes)
        if not math.isfinite(total) or len(low) > _MOST_BOXES or not (total or doubts.any()):
            return None
        if doubts.sum() <= 0.25 * total:
            matter = np.maximum(most - background, background - least) > 1e-3 * sizes.max()
            return _Feature(background, total, float(sizes.max()), low[matter].min(axis=0), high[matter].max(axis=0))
        cut = np.flatnonzero(doubts >= min(doubts.max() / 4, np.mean(doubts)))
        along = (high - low)[cut].argmax(axis=1)
        middles, second_low, second_high = (low + high)[cut, along] / 2, low[cut], high[cut]
        high[cut, along] = second_low[np.arange(len(cut)), along] = middles
        low, high = np.vstack([low, second_low]), np.vstack([high, second_high])
    return None


def _misjudged(graph: Node, plan: Plan) -> float | None:
    """The total that the cells see as a share of the true one, if that is far from 1."""
    lattice, scope = plan.lattice, plan.system.scope
    axes = tuple(axis for axis in lattice.axes if axis in scope.variables(graph))
    used = tuple((name, scope.constants[name]) for name in sorted(symbols(graph)) if name in scope.constants)
    with np.errstate(all="ignore"):
        feature = _integrate(graph, axes, lattice, used)
    # Wider than a few cells in any direction, or a tail of something that lies outside the lattice.
    volume = math.prod(lattice.spacings[lattice.axes.index(axis)] for axis in axes)
    widest = volume * 8 * max(lattice.shape) ** (len(axes) - 1)
    if not feature or feature.total > widest * feature.height or (graph.operation == "exp" and feature.height < 1e-6):
        return None
    start, shape = [0] * lattice.dimension, [1] * lattice.dimension
    for axis, low, high in zip(map(lattice.axes.index, axes), feature.low, feature.high, strict=True):
        start[axis] = max(0, math.floor((low - lattice.origin[axis]) / lattice.spacings[axis]))
        shape[axis] = (
            min(lattice.shape[axis], math.ceil((high - lattice.origin[axis]) / lattice.spacings[axis])) - start[axis]
        )
    if math.prod(shape) > _MOST_CELLS:
        return None
    slabs = sample([Node("abs", graph - feature.background)], plan.system, lattice, Block(tuple(start), tuple(shape)))
    share = sum(float(values.sum()) for _, (values,) in slabs) * volume / feature.total
    return share if abs(share - 1) > _ALLOWED else None


def narrow_features(plan: Plan) -> list[str]:
    """A warning for each key that has a feature whose total the cells misjudge by more than a fifth."""
    warnings: dict[str, str] = {}
    for graph, key in _features(plan).items():
        if key not in warnings and (share := _misjudged(graph, plan)) is not None:
            point = ", or give an amount at a point under [[sources]]" if key.endswith(".reaction") else ""
            warnings[key] = (
                f"{key} has a feature too narrow for cells of {plan.lattice.spacing:.3g}: their centres see "
                f"{share:.0%} of it. Widen it, or refine the lattice{point}."
            )
    return list(warnings.values())
