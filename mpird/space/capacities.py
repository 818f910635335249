"""A species' capacity c, as a kernel sees it."""

import numpy as np

from mpird.expressions.graph import ONE, Node
from mpird.model.species import Species
from mpird.space.calibration import Calibration
from mpird.space.cells import static
from mpird.space.numbers import LAG, LEAST_SPACING, number
from mpird.space.shapes.cutout import Cutout
from mpird.space.shapes.fields import BodyFields
from mpird.space.statics import Statics


def balance_diffusion(species: int) -> Node:
    """The largest D of a species in balance, by its place in the config."""
    return number(f"balance_diffusion.{species}")


def inverse_capacity(species: Species, calibration: Calibration, body: BodyFields, statics: Statics) -> Node:
    """1/c, which turns what a species gains into its rate of change.

    A species in balance gains nothing in all, so any c would do. Its walls act as over a time LAG, and it is given the
    c at which it would diffuse across a cell in about that time.
    """
    system, capacity = calibration.system, species.transport.capacity
    if species.is_balanced:
        diffusion = balance_diffusion(system.names.index(species.name))
        return LEAST_SPACING * LEAST_SPACING / (6 * diffusion * LAG) if species.diffuses else ONE
    if system.scope.is_constant(capacity):
        return ONE / capacity

    def compute(cutout: Cutout) -> np.ndarray:
        # A sliver may have no neighbour inside to take a capacity from.
        values = cutout.from_inside(capacity, capacity, body.body.extent)
        return 1 / np.where(values > 0, values, calibration.largest_capacities[species.name])

    return static(statics.computed((body.body, "inverse capacity", capacity), compute))
