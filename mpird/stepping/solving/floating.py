"""A balance with no fixed value and no sink leaves a constant open, in each pocket of its space. That makes its mean 0.

Its gains must then add up to 0 in the pocket. What they miss by is spread evenly over it, and is reported.
"""

import numpy as np

from mpird.multigrid.network import Network
from mpird.multigrid.pockets import Pockets
from mpird.parallel.agreement import any_of, largest_of

# Sinks that are weaker than this share of the links count as none. A pocket with none is given that much, in the rough
# model alone, so that this has an inverse.
_LEAST_SINK = 1e-12


class Floating:
    """For one species, given the network of its own links. Arrays are over the block. Every method is collective."""

    def __init__(self, network: Network, masses: np.ndarray) -> None:
        self._communicator, self._pockets = network.atlas.communicator, Pockets(network)
        self._masses, nodes = masses.ravel().copy(), np.repeat(np.arange(masses.size), np.diff(network.starts))
        links = np.bincount(nodes, np.abs(network.weights[:, 0]), masses.size)
        self._whole_masses, self._whole_links = self._pockets.sums(np.array([self._masses, links]))
        self._shares = np.zeros(masses.size)
        """1 over its pocket's mass, in each cell that floats."""
        self.floats = False
        """Whether any pocket does."""

    def tie(self, blocks: np.ndarray) -> None:
        """Find the pockets that float, and give them a sink."""
        (sinks,) = self._pockets.sums(np.abs(blocks).reshape(1, -1))
        floats = (sinks <= _LEAST_SINK * self._whole_links) & (self._masses > 0)
        self._shares = np.divide(1, self._whole_masses, out=np.zeros(len(floats)), where=floats)
        self.floats = any_of(self._communicator, bool(floats.any()))
        blocks += (_LEAST_SINK * self._whole_links * self._shares * self._masses).reshape(blocks.shape)

    def centre(self, values: np.ndarray) -> None:
        if self.floats:
            (sums,) = self._pockets.sums(self._masses * values.reshape(1, -1))
            values -= (self._shares * sums).reshape(values.shape)

    def excess(self, gains: np.ndarray) -> np.ndarray:
        """Each cell's share of what its pocket gains in all."""
        (net,) = self._pockets.sums(gains.reshape(1, -1))
        return (net * self._shares * self._masses).reshape(gains.shape)

    def imbalance(self, gains: np.ndarray, sources: np.ndarray) -> float:
        net, gross = self._pockets.sums(np.array([gains.ravel(), sources.ravel()]))
        counted = (self._shares > 0) & (gross > 0)
        return float(largest_of(self._communicator, np.abs(net[counted] / gross[counted]).max(initial=0)[None])[0])
