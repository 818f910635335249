"""The pairs of features that are known to fall short of second order. A run that has one says so."""

from collections.abc import Iterator

from mpird.expressions.graph import symbols
from mpird.model.system import System

_MEND = "Run `mpird verify` to see the error, and refine if it is too large."


def first_order_warnings(system: System) -> Iterator[str]:
    """A full tensor puts its species' value on a curved wall at another point than its partner's."""
    tensors = {species.name for species in system.species if species.transport.tensor}
    for species in system.species:
        coupled = {species.name} | {name for name in symbols(species.wall.amount) if name in system.names}
        if len(coupled) > 1 and coupled & tensors:
            yield f"{species.wall.key}: a flux that joins two species is first order beside a full tensor. {_MEND}"
    for membrane in system.membranes:
        if tensors & {membrane.giver, membrane.taker}:
            yield f"{membrane.key}: beside a full tensor, its order can be 1.5 where it follows an axis. {_MEND}"
