from types import SimpleNamespace

import pytest

from mpird.lattice.geometry import Lattice
from mpird.parallel.grid import choose_grid
from mpird.storage.pieces import MOST_CELLS_IN_A_CALL, choose_pieces


@pytest.mark.parametrize("shape", [(10**11,), (10**5, 10**5), (10**6, 10**6), (1000,) * 3, (5000,) * 3], ids=str)
def test_one_rank_of_100_000_makes_few_calls_with_a_small_buffer(shape):
    lattice = Lattice(shape, 1.0, (0.0,) * len(shape), (False,) * len(shape))
    block = choose_grid(lattice, 1, 100_000).block(54_321)
    # All blocks are alike, so a maximum over the ranks changes nothing.
    ranks = SimpleNamespace(size=100_000, rank=54_321, Allreduce=lambda *_: None)
    pieces = choose_pieces(shape, block, True, ranks)
    parts = [stretch.overlap(block).cells for stretch in pieces]
    assert sum(parts) == block.cells and len(parts) <= 1 + block.cells // 10_000
    assert max(parts) <= pieces.most_piece_cells <= min(block.cells, MOST_CELLS_IN_A_CALL)
