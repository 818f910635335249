import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpird import InputError
from mpird.lattice.geometry import Lattice
from mpird.parallel.grid import ProcessGrid, choose_grid
from mpird.parallel.halo import messages


def lattice(shape, periodic=False):
    return Lattice(tuple(shape), 1.0, (0.0,) * len(shape), (periodic,) * len(shape))


@settings(max_examples=200)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=3), st.integers(0, 4), st.integers(1, 40), st.booleans())
def test_blocks_tile_the_lattice_or_the_refusal_names_a_count_that_works(shape, halo, ranks, periodic):
    try:
        grid = choose_grid(lattice(shape, periodic), halo, ranks)
    except InputError as error:
        ranks = int(re.search(r"Run on (\d+)", str(error))[1])
        grid = choose_grid(lattice(shape, periodic), halo, ranks)
    covered = np.zeros(shape, int)
    for rank in range(ranks):
        block = grid.block(rank)
        covered[block.slices] += 1
        assert all(cells >= halo or count == 1 for cells, count in zip(block.shape, grid.counts, strict=True))
        for message in messages(grid, rank, halo):
            (reply,) = (other for other in messages(grid, message.rank, halo) if other.tag == message.reply_tag)
            assert (reply.rank, reply.shape) == (rank, message.shape)
    assert np.all(covered == 1)


@pytest.mark.parametrize(
    ("shape", "ranks", "counts"), [((256,) * 3, 4, (2, 2, 1)), ((4096,) * 2, 2, (2, 1)), ((16, 10**5), 8, (1, 8))]
)
def test_the_grid_suits_the_shape_and_spares_x(shape, ranks, counts):
    assert choose_grid(lattice(shape), 1, ranks).counts == counts


def test_large_blocks_leave_z_whole_for_a_wave_unless_the_work_is_uneven():
    cube = lattice((512,) * 3)
    grid = choose_grid(cube, 1, 64)
    assert grid.counts[0] == 1 and grid.runs_as_wave(1)
    assert not choose_grid(cube, 1, 64, grid.counts[::-1], np.ones((8, 8, 8))).runs_as_wave(1)
    assert not choose_grid(cube, 1, 2).runs_as_wave(1)


def test_a_ranks_set_up_does_not_visit_the_other_ranks(monkeypatch):
    visited, block = set(), ProcessGrid.block
    monkeypatch.setattr(ProcessGrid, "block", lambda grid, rank: (visited.add(rank), block(grid, rank))[1])
    grid = choose_grid(lattice((8000,) * 3, True), 3, 100_000, [40, 50, 50])
    assert len(messages(grid, 54_321, 3)) == 26 and visited == {54_321}
