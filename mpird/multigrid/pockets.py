"""The pockets of a network: the parts that no link joins, such as the closed pores of a rock.

Merging goes on until each pocket is one node. Sums then go up through the levels, and come down again, in an order that
does not depend on the ranks.
"""

import numpy as np

from mpird.multigrid.merging import merged
from mpird.multigrid.network import Network
from mpird.parallel.agreement import any_of


class Pockets:
    """Every method is collective. An array has a column for each of the network's nodes."""

    def __init__(self, network: Network) -> None:
        self._transfers, self._are_last = [], [np.diff(network.starts) == 0]
        while any_of(network.atlas.communicator, bool(len(network.targets))):
            network, transfer, _ = merged(network, 0.0)
            self._transfers.append(transfer)
            self._are_last.append(np.diff(network.starts) == 0)

    def _spread(self, levels: list[np.ndarray]) -> np.ndarray:
        """Give each node the value of its last ancestor. The levels are overwritten."""
        for values, is_last in zip(levels, self._are_last, strict=True):
            values *= is_last
        for depth in reversed(range(len(self._transfers))):
            self._transfers[depth].prolong(levels[depth + 1], levels[depth])
        return levels[0]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum over its pocket."""
        levels = [np.array(values, float, order="C")]
        for transfer, is_last in zip(self._transfers, self._are_last[1:], strict=True):
            levels.append(np.empty((len(values), len(is_last))))
            transfer.restrict(*levels[-2:])
        return self._spread(levels)
