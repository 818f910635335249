"""How a species moves: all but the f of c ∂u/∂t = ∇·(D ∇u + Σ D_uv ∇v − w u) + f. Axes are in array order."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mpird.config import schema
from mpird.errors import InputError
from mpird.expressions.graph import ONE, ZERO, Node, constant, total, where
from mpird.lattice.geometry import AXES
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded

Matrix = tuple[tuple[Node, ...], ...]


def _scalar(graph: Node, dimension: int) -> Matrix:
    return tuple(tuple(graph if a == b else ZERO for b in range(dimension)) for a in range(dimension))


def entries_of(matrix: Matrix) -> list[Node]:
    return [entry for row in matrix for entry in row]


def trace_of(matrix: Matrix) -> Node:
    return total(row[axis] for axis, row in enumerate(matrix))


@dataclass(frozen=True)
class Cross:
    """A D_uv."""

    matrix: Matrix
    is_conducted: bool
    """Whether it is fixed in time, and acts on v as a diffusion would. If not, it carries u along as a flow does."""

    @property
    def is_scalar(self) -> bool:
        return self.matrix == _scalar(self.matrix[0][0], len(self.matrix))


@dataclass(frozen=True)
class Transport:
    diffusion: float | Node
    """A number, or a graph if it varies. For a tensor it is the largest entry, or if that is no number, the trace."""
    diagonal: tuple[float, ...]
    """A constant diagonal tensor's entries as shares of the largest, which are all 1 for a scalar."""
    tensor: Matrix | None
    """Any other tensor. Any D at all is one, beside a capacity or a conducted term, so that all act face by face."""
    is_changing: bool
    """Whether D depends on species or time."""
    velocity: tuple[Node, ...]
    cross: Mapping[str, Cross]
    capacity: Node
    """It is ZERO for a species in balance."""
    is_plain: bool = False
    """Whether ghosts and the calibrated step serve it, in spite of a balance. `balances.py` says when."""

    @property
    def carried(self) -> dict[str, Cross]:
        return {name: one for name, one in self.cross.items() if not one.is_conducted}

    @property
    def conducted(self) -> dict[str, Cross]:
        return {name: one for name, one in self.cross.items() if one.is_conducted}

    @property
    def drifts(self) -> bool:
        return bool(self.velocity or self.carried)

    @property
    def is_general(self) -> bool:
        """Whether it needs more than links of fixed strength."""
        has_more = self.tensor or self.is_changing or self.velocity or self.cross or self.capacity is ZERO
        return bool(has_more) and not self.is_plain

    def along(self, axis: int) -> Node:
        """D_aa."""
        if self.tensor:
            return self.tensor[axis][axis]
        return self.diffusion if isinstance(self.diffusion, Node) else constant(self.diffusion * self.diagonal[axis])

    @property
    def matrix(self) -> Matrix:
        """D, whatever its kind."""
        axes = range(len(self.diagonal))
        return self.tensor or tuple(tuple(self.along(a) if a == b else ZERO for b in axes) for a in axes)

    @property
    def is_isotropic(self) -> bool:
        return self.matrix == _scalar(self.along(0), len(self.diagonal))

    @property
    def graphs(self) -> dict[str, list[Node]]:
        """By the last part of their key."""
        own = entries_of(self.tensor) if self.tensor else [self.diffusion]
        named = {"diffusion": [graph for graph in own if isinstance(graph, Node)], "velocity": list(self.velocity)}
        for name, one in self.cross.items():
            named[f"cross_diffusion.{name}"] = [one.matrix[0][0]] if one.is_scalar else entries_of(one.matrix)
        named["capacity"] = [] if self.capacity is ONE else [self.capacity]
        return {word: graphs for word, graphs in named.items() if graphs}


def _coefficient(given: float | str | schema.Source, key: str, scope: Scope) -> Node:
    graph = scope.graph(given, key, space=True, time=True, species=True, random=True)
    return (
        ZERO if scope.is_constant(graph) and not scope.value(graph, key) else with_roots_guarded(graph, scope.species)
    )


def _vector(given: list[float | str | schema.Source], key: str, scope: Scope) -> tuple[Node, ...]:
    if len(given) != scope.dimension:
        raise InputError(f"{key}: needs {scope.dimension} component(s), as lattice.shape has, not {len(given)}.")
    return tuple(_coefficient(one, f"{key}[{n}]", scope) for n, one in enumerate(given, 1))[::-1]


def _tensor(given: schema.Tensor, key: str, scope: Scope) -> Matrix:
    count = scope.dimension
    if given.direction is not None:
        along, across = (_coefficient(getattr(given, word), f"{key}.{word}", scope) for word in ("along", "across"))
        fibre = _vector(given.direction, f"{key}.direction", scope)
        square = total(part * part for part in fibre)
        if scope.is_constant(square) and not scope.value(square, key):
            raise InputError(f"{key}.direction: is zero, and so points nowhere. Give it a length.")
        # Where a file has no fibre, all directions are across.
        excess = where(square, (along - across) / square, 0)
        return tuple(
            tuple(excess * (fibre[min(a, b)] * fibre[max(a, b)]) + (across if a == b else ZERO) for b in range(count))
            for a in range(count)
        )
    axes, entries = AXES[:count][::-1], {}
    for word in given.model_dump(exclude_none=True):
        if not set(word) <= set(axes):
            raise InputError(f"{key}.{word}: the lattice has no {word[-1]} axis. Remove the key.")
        entries[word] = entries[word[::-1]] = _coefficient(getattr(given, word), f"{key}.{word}", scope)
    return tuple(tuple(entries.get(a + b, ZERO) for b in axes) for a in axes)


def negative_diffusion(key: str, value: float, where_and_when: str = "") -> str:
    return (
        f"{key}: is {value:g} in some direction{where_and_when}, but cannot be negative, as the problem is then "
        "ill-posed. In a tensor, xy² must not exceed xx·yy. Use 0 for a species that stays put, or guard with "
        "max(0, …)."
    )


def constant_diagonal(matrix: Matrix, scope: Scope, key: str) -> np.ndarray | None:
    """The diagonal of a tensor that is constant and has no other entries."""
    if not all(map(scope.is_constant, entries_of(matrix))):
        return None
    values = np.array([[scope.value(entry, key) for entry in row] for row in matrix])
    # cos(π/2) is not quite 0.
    return None if np.abs(np.triu(values, 1)).max() > 1e-14 * np.abs(values).max() else values.diagonal()


def _matrix(given: float | str | schema.Source | schema.Tensor, key: str, scope: Scope) -> Matrix:
    if not isinstance(given, schema.Tensor):
        return _scalar(_coefficient(given, key, scope), scope.dimension)
    matrix = _tensor(given, key, scope)
    if (diagonal := constant_diagonal(matrix, scope, key)) is None:
        return matrix
    return tuple(
        tuple(one if a == b and diagonal[a] else ZERO for b, one in enumerate(row)) for a, row in enumerate(matrix)
    )


def _diffusion(
    matrix: Matrix, is_tensor: bool, key: str, scope: Scope
) -> tuple[float | Node, tuple[float, ...], Matrix | None]:
    """The first three fields of a `Transport`."""
    alike = (1.0,) * scope.dimension
    if is_tensor and scope.dimension > 1:
        if not all(map(scope.is_constant, entries_of(matrix))):
            return trace_of(matrix), alike, matrix
        values = np.array([[scope.value(entry, key) for entry in row] for row in matrix])
        largest = float(np.abs(values).max())
        if (least := np.linalg.eigvalsh(values)[0]) < -1e-12 * largest:
            raise InputError(negative_diffusion(key, least))
        if constant_diagonal(matrix, scope, key) is None:
            return trace_of(matrix), alike, matrix
        return largest, tuple((np.maximum(values.diagonal(), 0) / largest).tolist()) if largest else alike, None
    if not scope.is_constant(graph := matrix[0][0]):
        return graph, alike, None
    if (value := scope.value(graph, key)) < 0:
        raise InputError(f"{key}: is {value:g}, but cannot be negative. Use 0 for a species that stays put.")
    return value, alike, None


def _changes(matrix: Matrix, scope: Scope) -> bool:
    return any(scope.variables(entry) & {"t", *scope.species} for entry in entries_of(matrix))


def read_capacity(section: schema.SpeciesSection, name: str, scope: Scope) -> Node:
    key = f"species.{name}.capacity"
    graph = ONE if section.capacity is None else scope.graph(section.capacity, key, space=True, random=True)
    if not scope.is_constant(graph):
        return graph
    if (value := scope.value(graph, key)) < 0:
        raise InputError(f"{key}: is {value:g}, but cannot be negative. Use 0 for a species in balance.")
    return graph if value else ZERO


def _cross(section: schema.SpeciesSection, name: str, scope: Scope, balanced: Collection[str]) -> dict[str, Cross]:
    key, cross = f"species.{name}.cross_diffusion", {}
    for other, given in (section.cross_diffusion or {}).items():
        if scope.species_named(other, key) == name:
            raise InputError(f"{key}.{other}: is the species itself. Put that term under `diffusion`.")
        matrix = _matrix(given, f"{key}.{other}", scope)
        if any(entry is not ZERO for entry in entries_of(matrix)):
            may_conduct = isinstance(given, schema.Tensor) or name in balanced or other in balanced
            cross[other] = Cross(matrix, may_conduct and not _changes(matrix, scope))
    return cross


def read_transport(
    section: schema.SpeciesSection, name: str, scope: Scope, capacities: Mapping[str, Node], is_plain: bool = False
) -> Transport:
    key = f"species.{name}"
    matrix = _matrix(section.diffusion, f"{key}.diffusion", scope)
    is_tensor = isinstance(section.diffusion, schema.Tensor)
    diffusion, diagonal, tensor = _diffusion(matrix, is_tensor, f"{key}.diffusion", scope)
    cross = _cross(section, name, scope, [other for other, one in capacities.items() if one is ZERO])
    conducts = any(one.is_conducted for one in cross.values()) and not is_plain
    if diffusion != 0 and (conducts or capacities[name] is not ONE):
        diffusion, diagonal, tensor = trace_of(matrix), (1.0,) * scope.dimension, matrix
    velocity = () if section.velocity is None else _vector(section.velocity, f"{key}.velocity", scope)
    velocity = () if all(part is ZERO for part in velocity) else velocity
    return Transport(diffusion, diagonal, tensor, _changes(matrix, scope), velocity, cross, capacities[name], is_plain)
