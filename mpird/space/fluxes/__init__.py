"""The ways in which a species moves between cells, a file for each kind.

A kind is a function that gives a species its `Flux`, or None if the species has nothing of that kind.
"""

from mpird.space.fluxes import conduction, drift, laplacian, links, masked, nonlinear, surface, tensor, uniform

KINDS = tuple(kind.flux_of for kind in (uniform, laplacian, masked, links, nonlinear, tensor, conduction, drift))
KINDS_ON_SURFACES = (surface.flux_of,)
