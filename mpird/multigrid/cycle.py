"""The V-cycle below the lattice: smooth, correct from the next coarser level, and smooth again."""

from collections.abc import Sequence

import numpy as np

from mpird.kernels.routines import Doubles, Indices, routine
from mpird.multigrid.direct import Direct, is_small
from mpird.multigrid.merging import WEAK, merged
from mpird.multigrid.network import Network, Pair
from mpird.multigrid.transfer import Transfer

# A level that keeps more than this share of the nodes has too many weak links to respect them all.
_MOST_KEPT = 0.97
# Given when a routine is compiled.
SPECIES = PAIRS = BLOCKS = 0


def _invert(
    count: int, starts: Indices, weights: Doubles, pairs: Indices, blocks: Doubles, block_pairs: Indices,
    inverses: Doubles,
) -> None:  # fmt: skip
    """For each node, the inverse of B_i + Σ_j W_ij, by Gauss-Jordan elimination in place."""
    for node in range(count):
        first = node * SPECIES * SPECIES
        for entry in range(SPECIES * SPECIES):
            inverses[first + entry] = 0.0
        for pair in range(BLOCKS):
            inverses[first + block_pairs[2 * pair] * SPECIES + block_pairs[2 * pair + 1]] = blocks[pair * count + node]
        for link in range(starts[node], starts[node + 1]):
            for pair in range(PAIRS):
                inverses[first + pairs[2 * pair] * SPECIES + pairs[2 * pair + 1]] += weights[link * PAIRS + pair]
        for pivot in range(SPECIES):
            top = first + pivot * SPECIES
            # A species that lives in none of the node's cells has a row of zeros.
            inverse = 1 / inverses[top + pivot] if inverses[top + pivot] != 0 else 0.0
            inverses[top + pivot] = 1.0
            for column in range(SPECIES):
                inverses[top + column] *= inverse
            for row in range(SPECIES):
                factor = inverses[first + row * SPECIES + pivot]
                if row != pivot and factor != 0:
                    inverses[first + row * SPECIES + pivot] = 0.0
                    for column in range(SPECIES):
                        inverses[first + row * SPECIES + column] -= factor * inverses[top + column]


def _find_defects(
    count: int, stride: int, starts: Indices, targets: Indices, weights: Doubles, pairs: Indices, blocks: Doubles,
    block_pairs: Indices, right: Doubles, values: Doubles, defects: Doubles,
) -> None:  # fmt: skip
    """b_i − B_i x_i − Σ_j W_ij (x_i − x_j)."""
    for place in range(SPECIES * count):
        defects[place] = right[place]
    for pair in range(BLOCKS):
        row, column = block_pairs[2 * pair] * count, block_pairs[2 * pair + 1] * stride
        for node in range(count):
            defects[row + node] -= blocks[pair * count + node] * values[column + node]
    for pair in range(PAIRS):
        row, column = pairs[2 * pair] * count, pairs[2 * pair + 1] * stride
        for node in range(count):
            own, gain = values[column + node], 0.0
            for link in range(starts[node], starts[node + 1]):
                gain += weights[link * PAIRS + pair] * (values[column + targets[link]] - own)
            defects[row + node] += gain


def _relax(count: int, stride: int, inverses: Doubles, values: Doubles, defects: Doubles, weight: float) -> None:
    """Jacobi's step: each node's values rise by the weight times what would remove its own defects."""
    for row in range(SPECIES):
        for node in range(count):
            change = 0.0
            for column in range(SPECIES):
                change += inverses[(node * SPECIES + row) * SPECIES + column] * defects[column * count + node]
            values[row * stride + node] += weight * change


class _Level:
    def __init__(self, network: Network, species: int, block_pairs: Sequence[Pair]) -> None:
        count, stride = len(network.keys), len(network.keys) + len(network.far)
        self.blocks, self.values = np.zeros((len(block_pairs), count)), np.zeros((species, stride))
        self.right, self.defects = np.zeros((2, species, count))
        self._route, self._far = network.far_route(), self.values[:, count:]
        sizes = {"SPECIES": species, "PAIRS": len(network.pairs), "BLOCKS": len(block_pairs)}
        matrix = network.weights, np.array(network.pairs, np.int32), self.blocks, np.array(block_pairs, np.int32)
        inverses, vectors = np.zeros((count, species, species)), (self.right, self.values, self.defects)
        self.invert = routine(_invert, **sizes).bound(count, network.starts, *matrix, inverses)
        self._find = routine(_find_defects, **sizes).bound(
            count, stride, network.starts, network.targets, *matrix, *vectors
        )
        relax = routine(_relax, **sizes)
        self._start, self._relax = (
            relax.bound(count, stride, inverses, self.values, own) for own in (self.right, self.defects)
        )

    def find_defects(self) -> None:
        self._route.fetch(self.values, self._far)
        self._find()

    def start(self, weight: float) -> None:
        """The first sweep. From values of 0, the defects are the right-hand side."""
        self.values.fill(0)
        self._start(weight)

    def smooth(self, weights: Sequence[float]) -> None:
        for weight in weights:
            self.find_defects()
            self._relax(weight)


class Coarse:
    """All the levels below a network. Every method is collective, and its arrays are that network's."""

    def __init__(
        self,
        network: Network,
        block_pairs: Sequence[Pair],
        weights: Sequence[float],
        places: np.ndarray,
        fixed: Sequence[int],
    ) -> None:
        """`weights` are those of the sweeps before and after a correction. `merged` has the last two."""
        atlas, species = network.atlas, 1 + max(map(max, network.pairs))
        self._weights, self._transfers, self._levels = weights, list[Transfer](), list[_Level]()
        self._easings: list[dict[int, np.ndarray]] = []
        nodes, weak = atlas.communicator.allreduce(len(network.keys)), WEAK
        while True:
            network, transfer, easings = merged(network, weak, None if self._transfers else places, fixed)
            self._easings.append({block_pairs.index((own, own)): easings[own] for own in fixed})
            self._transfers.append(transfer)
            before, nodes = nodes, atlas.communicator.allreduce(len(network.keys))
            if is_small(atlas.shape, atlas.grid.lattice.periodic, network.level, nodes * species):
                break
            weak = WEAK if nodes < _MOST_KEPT * before else weak * WEAK**4 if weak > 1e-12 else 0.0
            self._levels.append(_Level(network, species, block_pairs))
        self._direct, count = Direct(network, species, block_pairs), len(network.keys)
        self._blocks, self._right = np.zeros((len(block_pairs), count)), np.zeros((species, count))

    def set_blocks(self, blocks: np.ndarray) -> None:
        targets = [*(level.blocks for level in self._levels), self._blocks]
        for transfer, easings, coarse in zip(self._transfers, self._easings, targets, strict=True):
            transfer.restrict(blocks, coarse)
            for row, easing in easings.items():
                coarse[row] -= easing
            blocks = coarse
        for level in self._levels:
            level.invert()
        self._direct.set_blocks(self._blocks)

    def correct(self, defects: np.ndarray, values: np.ndarray, conserves: bool = False, depth: int = 0) -> None:
        """Add to the values what the coarser levels make of their defects.

        A sweep changes the sum of the defects, and only a coarser level brings that back to zero. So a cycle that
        `conserves` has no sweep after it. It is the rougher one.
        """
        transfer = self._transfers[depth]
        if depth == len(self._levels):
            transfer.restrict(defects, self._right)
            transfer.prolong(np.ascontiguousarray(self._direct.solve(self._right)), values)
            return
        level, weights = self._levels[depth], (1.0,) if conserves else self._weights
        transfer.restrict(defects, level.right)
        level.start(weights[0])
        level.smooth(weights[1:])
        level.find_defects()
        self.correct(level.defects, level.values, conserves, depth + 1)
        level.smooth(() if conserves else weights)
        transfer.prolong(level.values, values)
