"""The pairs of features that are known to fall short of second order. A run that has one says so."""

from collections.abc import Iterator

from mpird.expressions.graph import symbols
from mpird.model.system import System


def first_order_warnings(system: System) -> Iterator[str]:
    """Species whose tensors differ reach a curved wall at different points, and a fast flux feels the gap."""
    joined = {one.wall.key: {one.name, *symbols(one.wall.amount)} for one in system.species if one.moves}
    joined |= {one.key: {one.giver, one.taker} for one in system.membranes}
    for key, names in joined.items():
        transports = [one.transport for one in system.species if one.name in names and one.moves]
        if len({(one.tensor, one.diagonal) for one in transports}) > 1:
            yield (
                f"{key} joins species whose diffusion differs with direction in different ways. If that flux is faster "
                "than diffusion across a cell, it is first order. Run `mpird verify` to see the error, and refine if "
                "it is too large."
            )
