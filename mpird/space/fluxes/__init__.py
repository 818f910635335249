"""The ways in which a species moves between cells, a file for each kind.

A kind is a function that gives a species its `Flux`, or None if the species has nothing of that kind.
"""

from mpird.space.fluxes import laplacian, links, uniform

KINDS = (uniform.flux_of, laplacian.flux_of, links.flux_of)
