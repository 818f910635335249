"""How a species moves: the D, the D_uv and the w of ∇·(D ∇u + Σ D_uv ∇v − w u). Axes are in array order."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpird.config import schema
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node, constant, total, where
from mpird.lattice.geometry import AXES
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded

Matrix = tuple[tuple[Node, ...], ...]


@dataclass(frozen=True)
class Transport:
    diffusion: float | Node
    """A number, or a graph if it varies. For a tensor it is the largest entry, or if that is no number, the trace."""
    diagonal: tuple[float, ...]
    """A constant diagonal tensor's entries as shares of the largest, which are all 1 for a scalar."""
    tensor: Matrix | None
    """Any other tensor."""
    is_changing: bool
    """Whether D depends on species or time."""
    velocity: tuple[Node, ...]
    cross: Mapping[str, Node]

    @property
    def drifts(self) -> bool:
        return bool(self.velocity or self.cross)

    @property
    def is_general(self) -> bool:
        """Whether it needs more than links of fixed strength."""
        return self.tensor is not None or self.is_changing or self.drifts

    def along(self, axis: int) -> Node:
        """D_aa."""
        if self.tensor:
            return self.tensor[axis][axis]
        return self.diffusion if isinstance(self.diffusion, Node) else constant(self.diffusion * self.diagonal[axis])

    @property
    def graphs(self) -> dict[str, list[Node]]:
        """By the last part of their key."""
        own = [entry for row in self.tensor for entry in row] if self.tensor else [self.diffusion]
        named = {"diffusion": [graph for graph in own if isinstance(graph, Node)], "velocity": list(self.velocity)}
        named |= {f"cross_diffusion.{name}": [graph] for name, graph in self.cross.items()}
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


def _diffusion(
    section: schema.SpeciesSection, key: str, scope: Scope
) -> tuple[float | Node, tuple[float, ...], Matrix | None]:
    alike = (1.0,) * scope.dimension
    if isinstance(section.diffusion, schema.Tensor):
        tensor = _tensor(section.diffusion, key, scope)
        if scope.dimension > 1:
            trace = total(row[axis] for axis, row in enumerate(tensor))
            if not all(scope.is_constant(entry) for row in tensor for entry in row):
                return trace, alike, tensor
            values = np.array([[scope.value(entry, key) for entry in row] for row in tensor])
            largest = float(np.abs(values).max())
            if (least := np.linalg.eigvalsh(values)[0]) < -1e-12 * largest:
                raise InputError(negative_diffusion(key, least))
            # cos(π/2) is not quite 0.
            if np.abs(np.triu(values, 1)).max() > 1e-14 * largest:
                return trace, alike, tensor
            return largest, tuple((np.maximum(values.diagonal(), 0) / largest).tolist()) if largest else alike, None
        graph = tensor[0][0]
    else:
        graph = _coefficient(section.diffusion, key, scope)
    if not scope.is_constant(graph):
        return graph, alike, None
    if (value := scope.value(graph, key)) < 0:
        raise InputError(f"{key}: is {value:g}, but cannot be negative. Use 0 for a species that stays put.")
    return value, alike, None


def read_transport(section: schema.SpeciesSection, name: str, scope: Scope) -> Transport:
    key, cross = f"species.{name}", {}
    diffusion, diagonal, tensor = _diffusion(section, f"{key}.diffusion", scope)
    for other, given in (section.cross_diffusion or {}).items():
        if scope.species_named(other, f"{key}.cross_diffusion") == name:
            raise InputError(f"{key}.cross_diffusion.{other}: is the species itself. Put that term under `diffusion`.")
        if (graph := _coefficient(given, f"{key}.cross_diffusion.{other}", scope)) is not ZERO:
            cross[other] = graph
    velocity = () if section.velocity is None else _vector(section.velocity, f"{key}.velocity", scope)
    is_changing = isinstance(diffusion, Node) and not scope.variables(diffusion).isdisjoint({"t", *scope.species})
    is_changing |= any(scope.variables(entry) & {"t", *scope.species} for row in tensor or () for entry in row)
    is_still = all(part is ZERO for part in velocity)
    return Transport(diffusion, diagonal, tensor, is_changing, () if is_still else velocity, cross)
