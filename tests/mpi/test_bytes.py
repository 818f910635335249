"""What writing and reading ask of the file system, by the kernel's own count."""

import errno
import math
import os
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from mpird.errors import RunError
from mpird.lattice.geometry import Lattice
from mpird.parallel.grid import ProcessGrid
from mpird.storage import files, pieces
from mpird.storage.checkpoints import Record, read_checkpoint, write_checkpoint
from mpird.storage.collective import Arrays
from mpird.storage.frames import Selection, write_frame

pytestmark = pytest.mark.mpi(min_size=8)
COUNTS = Path("/proc/self/io")
RECORD = Record("", {}, {}, 0, 0.0, {}, 0, 0)
# The shape, and where the blocks begin along each axis.
GRIDS = {
    "y and x": ((901, 803), ((0, 200, 450, 700, 901), (0, 400, 803))),
    "x alone": ((150, 803), ((0, 150), (0, 90, 200, 300, 400, 500, 600, 700, 803))),
    "z and y": ((83, 91, 97), ((0, 10, 40, 60, 83), (0, 30, 91), (0, 97))),
    "z, y and x": ((5, 310, 301), ((0, 2, 5), (0, 200, 310), (0, 101, 301))),
}
# Limits that make these small blocks go as large ones do: the cells in a call, and in a long stretch.
WAYS = {"one call": (1 << 22, 1 << 14), "many calls": (20_000, 1 << 30), "plain calls": (10_000, 1)}


def case(world, name):
    shape, cuts = GRIDS[name]
    lattice = Lattice(shape, 1.0, (0.0,) * len(shape), (False,) * len(shape))
    block = ProcessGrid(lattice, tuple(len(own) - 1 for own in cuts), cuts=cuts).block(world.rank)
    return lattice, block, np.arange(math.prod(shape), dtype=float).reshape(shape)


def choose(monkeypatch, way):
    monkeypatch.setattr(pieces, "MOST_CELLS_IN_A_CALL", WAYS[way][0])
    monkeypatch.setattr(pieces, "LONG_STRETCH_CELLS", WAYS[way][1])


def read_and_written(action, *arguments):
    """The bytes, on this rank."""
    if not COUNTS.exists():
        pytest.skip("needs Linux's counts of bytes")
    before = np.array(COUNTS.read_text().split()[1:4:2], int)
    action(*arguments)
    return np.array(COUNTS.read_text().split()[1:4:2], int) - before


def holds(world, path, expected):
    def compare():
        with h5py.File(path) as file:
            return np.array_equal(file["u"][:], expected, equal_nan=True)

    return world.bcast(world.rank == 0 and compare())


@pytest.mark.parametrize(
    ("grid", "way"),
    [
        ("y and x", "one call"),
        ("z and y", "one call"),
        ("x alone", "many calls"),
        ("z, y and x", "many calls"),
        ("z and y", "plain calls"),
    ],
)
def test_a_checkpoint_is_written_once_and_read_once(world, folder, writer, monkeypatch, grid, way):
    choose(monkeypatch, way)
    (lattice, block, whole), path = case(world, grid), folder / "checkpoint.h5"
    own, restored = whole[block.slices], np.zeros(block.shape)
    counts = read_and_written(write_checkpoint, path, Arrays(lattice.shape, block, {"u": own}), RECORD, world)
    # What is read is the check before the file gets its name.
    assert all(1 <= count / whole.nbytes < 1.2 for count in world.allreduce(counts))
    assert holds(world, path, whole)
    read, _ = read_and_written(read_checkpoint, path, Arrays(lattice.shape, block, {"u": restored}), world)
    assert world.allreduce(read / own.nbytes, op=max) < 1.2
    assert world.allreduce(np.array_equal(restored, own), op=min)


@pytest.mark.parametrize("way", WAYS)
def test_a_frame_that_some_ranks_have_no_part_in_is_written_once(world, folder, writer, monkeypatch, way):
    choose(monkeypatch, way)
    (lattice, block, whole), path = case(world, "y and x"), folder / "frame.h5"
    selection, own = Selection(lattice, ("u",), (range(0, 650), range(0, 803, 2))), whole[block.slices].astype("f")
    counts = read_and_written(write_frame, path, selection, block, {"u": own}, lambda _: own % 7, 0.0, {}, world)
    expected = np.where(whole % 7, whole, np.nan)[:650, ::2].astype("f")
    assert 1 <= world.allreduce(counts)[1] / expected.nbytes < 1.2 and holds(world, path, expected)


def test_long_stretches_are_written_once_where_space_cannot_be_reserved(world, folder, monkeypatch):
    monkeypatch.setattr(files, "_reserve", lambda *_: False)
    monkeypatch.setattr(pieces, "LONG_STRETCH_CELLS", 5000)
    lattice, block, whole = case(world, "z and y")
    arrays = Arrays(lattice.shape, block, {"u": whole[block.slices]})
    counts = read_and_written(write_checkpoint, folder / "checkpoint.h5", arrays, RECORD, world)
    assert 1 <= world.allreduce(counts)[1] / whole.nbytes < 1.2


def test_a_node_syncs_a_file_once_and_a_rank_opens_it_once(world, folder):
    lattice, block, whole = case(world, "x alone")
    arrays = Arrays(lattice.shape, block, {"u": whole[block.slices]})
    # The second half stands for another node.
    with (
        mock.patch("mpird.parallel.nodes.place_on_node", return_value=(world.rank % 4, 4)),
        mock.patch("os.fsync", wraps=os.fsync) as syncing,
        mock.patch("os.open", wraps=os.open) as opening,
    ):
        write_checkpoint(folder / "checkpoint.h5", arrays, RECORD, ranks := world.Dup())
    ranks.Free()
    counts = world.allgather((opening.call_count, syncing.call_count))
    assert counts[1:] == [(1, int(rank == 4)) for rank in range(1, 8)]


@pytest.mark.parametrize(
    ("fault", "reason"), [("full", "No space left"), ("lost", "reads back wrong"), ("short", None)]
)
def test_a_fault_in_one_ranks_plain_writes(world, folder, monkeypatch, fault, reason):
    choose(monkeypatch, "plain calls")
    (lattice, block, whole), path, write = case(world, "x alone"), folder / "checkpoint.h5", os.pwrite
    faults = {
        "full": OSError(errno.ENOSPC, "full"),
        "lost": lambda descriptor, data, offset: len(data),
        "short": lambda descriptor, data, offset: write(descriptor, data[:301], offset),
    }
    if world.rank == 5:
        monkeypatch.setattr(os, "pwrite", mock.Mock(side_effect=faults[fault]))
    arguments = path, Arrays(lattice.shape, block, {"u": whole[block.slices]}), RECORD, world
    if reason:
        with pytest.raises(RunError, match=reason):
            write_checkpoint(*arguments)
        assert world.bcast(os.listdir(folder)) == []
    else:
        write_checkpoint(*arguments)
        assert holds(world, path, whole)
