"""The time loop's public face: stepping in memory, steering, and showing in a notebook."""

from mpird.simulation.simulation import Simulation

__all__ = ["Simulation"]
