"""Numbers over the whole lattice, as `series.values` has them: integrals, means, what crosses walls, and leads."""

import re
from collections.abc import Mapping, Sequence

from mpird.config.schema import Config
from mpird.errors import InputError, suggest
from mpird.expressions.graph import Node, walk
from mpird.expressions.parser import OVER_LATTICE
from mpird.lattice.geometry import AXES
from mpird.model.boundaries import SIDES, given_faces, kind_of
from mpird.model.lines import line_of
from mpird.model.membranes import Membrane
from mpird.model.scope import RANDOM, SUM, Scope
from mpird.model.surfaces import Surface, common_surface


def check_column_name(name: str, key: str) -> None:
    if not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"{key}: the name heads a column, so use only letters, digits, _ and -.")


def _check_inflow(node: Node, key: str, config: Config, membranes: Sequence[Membrane], scope: Scope) -> None:
    name, through = node.detail
    scope.species_named(name, key)
    walls = [f"{axis}_{side}" for axis in AXES[: scope.dimension] for side in SIDES]
    walls += ["wall"] * (config.lattice.domain is not None or config.species[name].domain is not None)
    walls = walls if config.species[name].surface is None else []
    walls += [other for one in membranes if name in one.signs for other in one.signs if other != name]
    if through is not None and through not in walls:
        raise InputError(
            f"{key}: {name} has no wall '{through}'. Name a side, a domain's wall, or a species across a membrane. "
            + suggest(through, walls)
        )


def _check_ecg(node: Node, key: str, config: Config, scope: Scope) -> None:
    name = scope.species_named(node.detail, key)
    if config.species[name].surface is not None:
        raise InputError(f"{key}: ecg() is of a species in a volume, and {name} lives on a surface.")
    if config.lattice.symmetry:
        raise InputError(
            f"{key}: ecg() cannot be used with lattice.symmetry, as its point breaks the symmetry. Use a 3D lattice."
        )
    if not config.species[name].diffusion:
        raise InputError(f"{key}: {name} does not diffuse, so its ecg() is always 0. Give it a `diffusion`.")
    for (axis, _), (given, side_key) in given_faces(config, name).items():
        if config.lattice.shape[AXES.index(axis)] == 1 and kind_of(given) in ("value", "flux"):
            raise InputError(
                f"{key}: {side_key} drives a current along {axis}, where ecg() needs two cells to find a slope. Give "
                f"lattice.shape more cells along {axis}."
            )
    for axis, coordinate in zip(AXES, node.operands, strict=True):
        if not scope.is_constant(coordinate) or any(part.operation in OVER_LATTICE for part in walk([coordinate])):
            raise InputError(f"{key}: the {axis} of ecg() must be a constant. Use numbers and constant parameters.")
        scope.value(coordinate, key)


def _check_integral(node: Node, key: str, surfaces: Mapping[str, Surface], scope: Scope) -> None:
    own = walk(node.operands, stop=lambda part: part.operation in OVER_LATTICE)
    used = [part.detail for part in own if part.operation == "symbol" and part.detail in scope.species]
    if common_surface(used, surfaces, key) and (strangers := [name for name in used if name not in surfaces]):
        raise InputError(
            f"{key}: {node.operation}() is taken over a surface or over a volume, but holds {strangers[0]} and "
            f"{next(name for name in used if name in surfaces)}. Give each its own, or use inflow() for what binds."
        )


def read_values(
    config: Config, membranes: Sequence[Membrane], surfaces: Mapping[str, Surface], scope: Scope
) -> dict[str, Node]:
    """The pools' own columns come first."""
    values = {name: line_of(name) for name in scope.pools}
    for name, node in scope.sums.items():
        if node.operation == "inflow":
            _check_inflow(node, scope.sum_keys[name], config, membranes, scope)
        else:
            _check_integral(node, scope.sum_keys[name], surfaces, scope)
    for name, given in ((config.series and config.series.values) or {}).items():
        key = f"series.values.{name}"
        check_column_name(name, key)
        if name == "time":
            raise InputError(f"{key}: the first column has that name. Choose another.")
        if name in scope.pools and str(given).strip() != name:
            raise InputError(f"{key}: the column of the pool {name} has that name. Choose another.")
        graph = values[name] = scope.graph(given, key, space=True, time=True, species=True, over_lattice=True)
        leaves = (node for node in walk([graph], stop=lambda node: node.operation in OVER_LATTICE) if not node.operands)
        for variable in sorted({variable for leaf in leaves for variable in scope.variables(leaf)} - {"t", SUM}):
            what = "a random parameter" if variable == RANDOM else variable
            raise InputError(
                f"{key}: must be one number, but {what} differs from cell to cell. Put it within total(…) or mean(…)."
            )
        for node in walk([graph]):
            if node.operation == "inflow":
                _check_inflow(node, key, config, membranes, scope)
            elif node.operation == "ecg":
                _check_ecg(node, key, config, scope)
            elif node.operation in OVER_LATTICE:
                _check_integral(node, key, surfaces, scope)
    return values
