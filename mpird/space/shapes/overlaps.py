"""Reactions in cells that a wall cuts, and between species that live in different places."""

from collections.abc import Mapping

from mpird.expressions.graph import ONE, ZERO, Node, replace, symbol, walk, where
from mpird.model.sources import PER_VOLUME
from mpird.model.species import Species
from mpird.model.system import System
from mpird.space.shapes.fields import BodyFields
from mpird.space.shapes.knowing import as_known, known_to_be_inside
from mpird.space.shapes.surface_fields import SurfaceFields


def in_body(graph: Node, species: Species, system: System, bodies: Mapping[str, BodyFields]) -> Node:
    """A species from another domain counts in the share of a cell that it fills, and is 0 in the rest."""
    own = bodies[species.name]
    if isinstance(own, SurfaceFields):
        return own.placed([known_to_be_inside(graph, species, system)])[0]
    (graph,) = replace([graph], {PER_VOLUME: own.per_volume})
    if not system.domain_keys or graph is ZERO:
        return graph
    # A point source is laid on the cells whose centres are inside.
    known = as_known(species.own_domain, ONE) | as_known(system.domain, ONE)
    (graph,) = replace([graph], {source.density: source.density for source in system.sources} | known)
    domains = dict.fromkeys(one.own_domain for one in system.species if one.own_domain is not None)
    for domain in domains:
        # One domain may be part of another's graph, as in `not nucleus`, and must not count twice.
        others = {other: other for other in domains if other is not domain}
        strangers = [one.name for one in system.species if one.own_domain is domain]
        absent = dict.fromkeys(map(symbol, strangers), ZERO) | as_known(domain, ZERO)
        if domain is not species.own_domain and not absent.keys().isdisjoint(walk([graph], others.__contains__)):
            other = bodies[strangers[0]].body
            share = own.load(("overlap", other), lambda cutout, other=other: cutout.overlap(own.body, other))  # type: ignore[misc]
            within, without = (replace([graph], others | changes)[0] for changes in (as_known(domain, ONE), absent))
            graph = where(Node("equal", share, 1), within, where(share, without + share * (within - without), without))
    volumes = (body for body in bodies.values() if not isinstance(body, SurfaceFields))
    return graph if all(body is own for body in volumes) or own.inside is ONE else where(own.inside, graph, 0)
