"""One rank of a job of 100,000 costs what a rank of a small job does, if their blocks are alike."""

import cProfile
import math
import pstats
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
import trimesh

import mpird
from mpird.auditing.inputs import input_warnings
from mpird.auditing.stiffness import stiffness_warning
from mpird.kernels import engine
from mpird.lattice.geometry import Lattice
from mpird.methods.plan import make_plan
from mpird.parallel.balance import even_cuts, most_work
from mpird.parallel.grid import ProcessGrid
from mpird.running.outputs import plan_outputs
from mpird.stepping import solver as solver_module
from mpird.stepping.factory import make_solver
from mpird.stepping.regions import Region
from mpird.studies.verifying import restriction
from tests.support import bytes_read, peak_bytes

GRIDS = {1: ([5], [100_000]), 2: ([5, 5], [400, 250]), 3: ([3, 3, 3], [50, 50, 40])}


class OneOfMany:
    """Stands in for a communicator. It has no call that takes or gives something for each rank."""

    def __init__(self, rank, size):
        self.rank, self.size = rank, size

    def Allreduce(self, _, values, operation):
        # The others find their shares of the map of work full, which makes the blocks equal.
        if values.size > 1000:
            values[...] = 1

    def allreduce(self, value, op=None):
        return value

    def bcast(self, value):
        # Rank 0 has no warnings to tell of.
        return [] if value is None else value

    def Dup(self):
        return self


@pytest.fixture(autouse=True)
def _no_messages(monkeypatch):
    monkeypatch.setattr(engine, "Exchange", lambda *_: None)
    monkeypatch.setattr(solver_module, "place_on_node", lambda _: (0, 1))


def cost_of_set_up(config, rank):
    """The bytes read, the peak memory and the Python calls, up to the first step."""
    config, profile = mpird.load(config), cProfile.Profile()
    communicator = OneOfMany(rank, math.prod(config.lattice.process_grid))

    def set_up():
        plan = make_plan(config, communicator)
        regions = plan_outputs(plan).regions
        solver = make_solver(plan, communicator)
        solver.initialise()
        for name, graph in regions.items():
            Region(graph, f"series.regions.{name}", plan.system, plan.lattice, solver.block, plan.system.inside)
        stiffness_warning(solver.method, solver.block, solver.state, communicator)
        input_warnings(plan, solver.block, communicator, solver.domains.survey)
        live = solver.domains.live("u")
        assert live is None or 0.1 < np.mean(live != 0) < 0.9, "the block should have a wall"

    before = bytes_read()
    peak = peak_bytes(lambda: profile.runcall(set_up))
    return np.array([bytes_read() - before, peak, pstats.Stats(profile).total_calls])


def job(counts, side, **lattice):
    lattice |= {"shape": [count * side for count in counts], "spacing": 1, "process_grid": counts}
    return {"species": {"u": {"diffusion": 1, "reaction": "-u^2"}}, "lattice": lattice, "time": {"steps": 1}}


def sparse_file(path, shape, corner, side):
    """Zeros that take no room on the disk, but for half of one block."""
    rows = np.indices([side] * (len(shape) - 1) + [1]).reshape(len(shape), -1) + corner[:, None]
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("u", shape, "u1", fill_time="never")
            dataset[(0,) * len(shape)] = 0
            offset = dataset.id.get_offset()
    elif path.suffix == ".tif":
        offset, _ = tifffile.imwrite(path, shape=shape, dtype="u1", bigtiff=True, returnoffset=True)
        rows[-2] = shape[-2] - 1 - rows[-2]
    else:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
            offset = file.tell()
    with path.open("r+b") as file:
        file.truncate(max(path.stat().st_size, offset + math.prod(shape)))
        for start in np.ravel_multi_index(tuple(rows), shape):
            file.seek(offset + start)
            file.write(b"\1" * (side // 2))
    return {"file": path}


@pytest.mark.parametrize(
    ("key", "suffix", "dimension", "side"),
    [
        ("mask", "npy", 3, 32),
        ("mask", "tif", 2, 256),
        ("domain", "h5", 2, 256),
        ("periodic domain", "npy", 2, 256),
        ("domain", "npy", 1, 65536),
        ("diffusion", "npy", 3, 32),
        ("region", "npy", 2, 256),
    ],
)
def test_a_rank_reads_and_holds_only_its_share_of_a_file(tmp_path, key, suffix, dimension, side):
    costs = []
    # The first of these imports and compiles what the others need.
    for counts in (GRIDS[dimension][0], *GRIDS[dimension]):
        place = [count - 1 if "periodic" in key else count // 2 for count in counts[::-1]]
        shape = tuple(count * side for count in counts[::-1])
        path = tmp_path / f"a.{suffix}"
        source, config = sparse_file(path, shape, np.multiply(place, side), side), job(counts, side)
        if key == "diffusion":
            config["species"]["u"]["diffusion"] = source
        elif key == "region":
            config["series"] = {"regions": {"half": source}}
        else:
            config["lattice"] |= {key.split()[-1]: source, "boundary": "periodic" if "periodic" in key else "zero-flux"}
        costs.append(cost_of_set_up(config, int(np.ravel_multi_index(place, counts[::-1]))))
        path.unlink()
    _, small, large = costs
    assert side**dimension <= large[0] <= 2 * side**dimension
    # Listing the ways to factor 100,000 takes some thousand calls. A loop over the ranks would take far more.
    # A lattice that is cut by its work lists the cuts along each axis, and a line has one for each rank.
    assert np.all(large <= 1.2 * small + [0, 40 * max(counts), 10_000]), costs


@pytest.mark.parametrize("key", ["mask", "domain"])
def test_a_rank_works_only_on_its_part_of_a_surface(tmp_path, key):
    costs, side = [], 22
    for counts in (GRIDS[3][0], *GRIDS[3]):
        # The ball is as wide as the lattice, and its wall passes through the middle of this rank's block.
        radius = side * counts[0] / 2
        ball = trimesh.creation.icosphere(2, radius)
        corner = ball.vertices[np.argmin(ball.vertices.sum(axis=1))]
        ball.apply_translation(side * 1.5 - corner).export(tmp_path / "a.stl")
        rank = int(np.ravel_multi_index((1, 1, 1), counts[::-1]))
        costs.append(cost_of_set_up(job(counts, side, **{key: {"file": tmp_path / "a.stl"}}), rank))
    assert np.all(costs[-1] <= 1.5 * costs[-2]), costs


def test_the_heaviest_block_is_found_without_listing_the_blocks():
    work = np.random.default_rng(0).random((4, 5, 6)) ** 4
    cells = np.kron(work, np.full((9, 8, 7), 1 / (9 * 8 * 7)))
    for counts in ((1, 2, 3), (17, 1, 5), (9, 23, 30)):
        cuts, sums = even_cuts(work, cells.shape, counts, 1), cells
        for axis, own in enumerate(cuts):
            sums = np.add.reduceat(sums, own[:-1], axis)
        assert most_work(work, cuts) == pytest.approx(sums.max(), rel=1e-12)
    cuts = even_cuts(work, (4096,) * 3, (100,) * 3, 1)
    assert peak_bytes(lambda: most_work(work, cuts)) < 100**3


def test_verify_talks_only_to_the_ranks_nearby(monkeypatch):
    counts, rank, talked, looked = (40, 50, 50), 52_525, [], []
    fine, coarse = (
        ProcessGrid(Lattice(tuple(side * n for n in counts), 8 / side, (0, 0, 0), (True,) * 3), counts)
        for side in (16, 8)
    )
    communicator = SimpleNamespace(
        rank=rank,
        isend=lambda parcel, other, tag: talked.append(other) or SimpleNamespace(wait=lambda: None),
        recv=lambda source, tag: talked.append(source) or ([[0]] * 3, 0.0),
    )
    solver = SimpleNamespace(block=fine.block(rank), grid=fine, communicator=communicator, plan=fine)
    usual = ProcessGrid.block
    monkeypatch.setattr(ProcessGrid, "block", lambda *arguments: looked.append(1) or usual(*arguments))

    def rule(axis, targets):
        assert len(targets) < 20
        return (2 * targets[:, None] + np.arange(-1, 3)) % fine.lattice.shape[axis], [np.full((len(targets), 4), 0.25)]

    (sums,) = restriction._sums(solver, np.ones((16,) * 3), rule, coarse).values()
    assert (sums[1:-1, 1:-1, 1:-1] == 1).all()
    assert len(talked) == 2 * len(set(talked)) == 2 * 26 and len(looked) < 300
