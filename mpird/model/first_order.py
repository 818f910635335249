"""The pairs of features that are known to fall short of second order. A run that has one says so."""

from collections.abc import Iterator

from mpird.expressions.graph import Node, symbols
from mpird.model.system import System

_MEND = "Run `mpird verify` to see the error, and refine if it is too large."


def first_order_warnings(system: System) -> Iterator[str]:
    yield from _unlike_tensors(system)
    yield from _tensors_that_carry(system)
    yield from _membranes_at_fixed_sides(system)


def order_notes(system: System) -> Iterator[str]:
    """These approach second order only slowly, with errors that are no larger than usual."""
    for membrane in system.membranes:
        if any(system.named(name).transport.drifts for name in membrane.signs):
            yield f"If {membrane.key} is fast, the flow beside it can lower the order to about 1.6."
    for one in system.species if system.scope.dimension == 3 else ():
        has_membrane = any(one.name in membrane.signs for membrane in system.membranes)
        is_open = one.domain is not None and (one.wall.kind == "value" or has_membrane)
        if is_open and (isinstance(one.diffusion, Node) and not system.scope.is_constant(one.diffusion)):
            yield f"As its D varies, {one.name} may have an order of about 1.6 at its curved walls on a coarse lattice."


def _membranes_at_fixed_sides(system: System) -> Iterator[str]:
    """A tensor needs the slope along a wall, which the cell in the corner of two walls has to first order only."""
    for membrane in system.membranes:
        ends = (one for one in map(system.named, membrane.signs) if not one.transport.is_isotropic)
        if any(one.transport.tensor and any(side.kind == "value" for side in one.boundary.values()) for one in ends):
            yield (
                f"{membrane.key} joins species with fibres and a fixed value on a side of the lattice. If it meets "
                f"that side, the cells in the corner are first order. {_MEND}"
            )


def _tensors_that_carry(system: System) -> Iterator[str]:
    """A cell beyond a wall hands its flux on by the species' own D. Only a D_uv that is fixed gets its own share."""
    for one in system.species:
        has_membrane = any(one.name in membrane.signs for membrane in system.membranes)
        for other, cross in one.transport.carried.items() if has_membrane or not one.wall.is_plain else ():
            if not cross.is_scalar:
                yield (
                    f"species.{one.name}.cross_diffusion.{other} is a tensor that depends on species or time. Beside a "
                    f"curved wall that {one.name} can cross, it is first order. {_MEND}"
                )


def _unlike_tensors(system: System) -> Iterator[str]:
    """Species whose tensors differ reach a curved wall at different points, and a fast flux feels the gap."""
    joined = {one.wall.key: {one.name, *symbols(one.wall.amount)} for one in system.species if one.moves}
    joined |= {one.key: set(one.signs) for one in system.membranes}
    for key, names in joined.items():
        transports = [one.transport for one in system.species if one.name in names and one.moves]
        if len({(None if one.is_isotropic else one.tensor, one.diagonal) for one in transports}) > 1:
            yield (
                f"{key} joins species whose diffusion differs with direction in different ways. If that flux is faster "
                f"than diffusion across a cell, it is first order. {_MEND}"
            )
