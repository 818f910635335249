"""What a stage measures of transport that may outgrow its step, as graphs for a kernel."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpird.expressions.graph import ZERO, Node, larger, total, where
from mpird.space import step_limit
from mpird.space.calibration import Calibration
from mpird.space.capacities import inverse_capacity
from mpird.space.cells import state
from mpird.space.fluxes.drift import Drift
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.fluxes.flux import FieldOf, Flux
from mpird.space.induced import induced_rates
from mpird.space.numbers import number
from mpird.space.shapes.fields import BodyFields
from mpird.space.statics import Statics

# The weight of a cell's links over its mass, in 1/length².
LINKS = number("links_weight")
# A D may be negative by this share of the largest, as where a stencil overshoots. It then counts as 0.
ALLOWED_NEGATIVE = 0.02


def constant_emptying(species: int) -> Node:
    """Of a species' diffusion that does not change."""
    return number(f"emptying.{species}")


class TransportRates(NamedTuple):
    emptying: Node
    """The fastest rate at which any species can leave a cell."""
    crossing: Node
    """The same for flows, less what diffusion smooths away. A step of many stages must be shorter than 1 over it."""
    negative: Node
    """Minus the least D."""
    largest: Node
    """The largest of the D that may go negative."""


def transport_rates(
    calibration: Calibration,
    fluxes: Sequence[Sequence[Flux]],
    fields: FieldOf,
    bodies: Mapping[str, BodyFields],
    statics: Statics,
) -> TransportRates:
    system, values = calibration.system, {name: state(field) for name, field in fields.items()}

    def in_kernel(graph: Node, name: str) -> Node:
        return where(bodies[name].inside, FaceFlux.at(statics.for_neighbours([graph]), values)[0], 0)

    inverses = {one.name: inverse_capacity(one, calibration, bodies[one.name], statics) for one in system.stepped}
    induced = induced_rates(system, system.balances.all_local, step_limit.finest_ripple(system, calibration.lattice))
    through_balances = total(0.5 * in_kernel(rate, name) * inverses[name] for name, rate in induced.items())
    emptying, crossing = [], [ZERO]
    for place, ((name, field), own) in enumerate(zip(fields.items(), fluxes, strict=True)):
        if name not in inverses:
            continue
        rates = [
            flux.emptying_rate(field, fields) if isinstance(flux, FaceFlux) else constant_emptying(place)
            for flux in own
        ]
        coupled = (in_kernel(one.excess, name) for one in step_limit.couplings(system) if name in one.names)
        emptying.append(total(rates) + LINKS * total(coupled) + (through_balances if name in induced else ZERO))
        if own and isinstance(own[-1], Drift):
            crossing.append(where(rates[-1], rates[-1] * (rates[-1] / total(rates)), 0))
    signed = [in_kernel(graph, key.split(".")[1]) for key, graph in step_limit.least_diffusions(system)]
    sizes = [*signed, *(in_kernel(one.mean, one.names[0]) for one in step_limit.couplings(system))]
    groups = emptying, crossing, [-graph for graph in signed], sizes
    return TransportRates(
        *(functools.reduce(larger, [one for one in group if one is not ZERO] or [ZERO]) for group in groups)
    )
