"""Cells that overhang a wall: their centres lie a distance c beyond it.

The value at such a centre would be an extrapolation, u = w + c F/D. Beside an absorbing wall that is negative, and it
feeds back with the wrong sign, so that no step is stable. So the cell holds the wall's own value w. Its links, which
assume values at the centres, then miss the flux that the difference c F/D would drive. That is put back:

    a face also carries   (what the stencil sends through it, for the field c/D) × F.

D drops out, so this is a share of the wall's flux which goes straight to the cells further in. It is conserved, and it
makes the scheme exact for a solution that is linear near the wall. Here `weights` gives each face's share.
"""

import functools
import itertools
from collections.abc import Mapping

from mpird.expressions.graph import ZERO, Node, constant, larger, substitute, total, where
from mpird.model.species import Species
from mpird.model.system import System
from mpird.model.transport import Matrix
from mpird.space.cells import beside, divergence
from mpird.space.fluxes.faces import Faces
from mpird.space.fluxes.links import inflows
from mpird.space.fluxes.tensor import Tensor
from mpird.space.step_limit import at_start

# Fibres that run along a wall would otherwise give it no depth at all.
_LEAST_ACROSS = 0.02


def shape_of_diffusion(species: Species, system: System) -> Matrix:
    """The species' D over its mean eigenvalue, as graphs of position. One that changes is taken at a usual state."""
    transport, axes = species.transport, range(system.scope.dimension)
    if not transport.tensor or transport.is_isotropic:
        usual = sum(transport.diagonal) / len(axes)
        return tuple(tuple(constant(transport.diagonal[a] / usual * (a == b)) for b in axes) for a in axes)
    entries = [entry for row in transport.tensor for entry in row]
    shape = [constant(a == b) for a in axes for b in axes]
    start = at_start(system)
    # D may be 0 at the start, and then larger values say what shape it will have.
    raised = [{name: 1 + 2 * Node("abs", value) for name, value in start.items()}] if transport.is_changing else []
    for state in (*raised, start):
        own = substitute(entries, state | {"t": ZERO})
        mean = total(own[:: len(axes) + 1]) / len(axes)
        shape = [where(mean > 0, entry / mean, other) for entry, other in zip(own, shape, strict=True)]
    return tuple(tuple(shape[a * len(axes) + b] for b in axes) for a in axes)


def across_wall(shape: Matrix, normal: list[Node]) -> tuple[Node, list[Node]]:
    """n·Dn, and the direction Dn/(n·Dn), along which a value changes by the flux through the wall alone."""
    pushed = [total(entry * part for entry, part in zip(row, normal, strict=True)) for row in shape]
    across = larger(total(one * part for one, part in zip(pushed, normal, strict=True)), _LEAST_ACROSS)
    return across, [one / across for one in pushed]


def weights(faces: Faces, shape: Matrix, overhang: Node) -> dict[int, Node]:
    """For the face above a cell along each axis: the area of wall whose flux comes in by it, per cell's volume."""
    if faces.species.transport.tensor or (faces.species.transport.conducted and not faces.species.diffuses):
        return Tensor(faces.setting, shape).inflows_of(overhang, {})
    ratios = {axis: shape[own][own] / faces.spacing(axis) ** 2 for own, axis in enumerate(faces.axes)}
    # The squares are weighed as the stencil does, which scales the fastest axis to 1.
    fastest = functools.reduce(larger, ratios.values())
    # Half of a square's twist goes by the faces of each of its axes, so that neither axis is special.
    pairs = itertools.permutations(faces.axes, 2)
    squares = {
        (a, b): 0.5 * ratios[a] * ratios[b] / fastest * faces.body.square(min(a, b), max(a, b)) for a, b in pairs
    }
    return inflows(overhang, {axis: ratio * faces.body.face(axis) for axis, ratio in ratios.items()}, squares)


def passed_on(shares: Mapping[int, Node], overhang: Node, flux: Node) -> Node:
    """What a cell gains, for a flux that is known only in the overhanging cells.

    A face takes the mean flux of those among the cells that its stencil reads, weighed by their overhangs.
    """
    carried, own = {}, where(overhang, overhang * flux, 0)
    for axis, share in shares.items():
        sums = []
        for graph in (own, overhang):
            layer = graph + total(beside(graph, other, way) for other in shares if other != axis for way in (-1, 1))
            sums.append(layer + beside(layer, axis))
        carried[axis] = where(share, where(sums[1], share * (sums[0] / sums[1]), 0), 0)
    return divergence(carried)
