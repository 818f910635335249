"""No tile size, thread count or vector width may change a bit."""

import functools
import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpird
from mpird.kernels.machine import Caches
from mpird.kernels.records import MEET, MIRROR, NEIGHBOUR, WRAP
from mpird.kernels.tiling import WHOLE, Geometry, Schedule, Tiling, choose_tiling
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from tests.support import brusselator, feature_cases, solve

SHAPES = {1: [403], 2: [77, 61], 3: [37, 26, 29]}
PLAIN = Tiling(1, (WHOLE,) * 3)
CASES = [(dimension, name) for dimension in SHAPES for name in feature_cases(dimension)]


def case(dimension, name):
    # These take many more levels than the others in the same time.
    end = (
        0.04 if name == "transport" and dimension == 3 else 0.12 if name.startswith(("adaptive", "transport")) else 0.33
    )
    return brusselator(SHAPES[dimension], time={"steps": None, "end": end}, **feature_cases(dimension)[name])


@functools.cache
def untiled(dimension, name):
    """From the interpreter, which shares none of the tuned kernels' loops."""
    with mock.patch.dict(os.environ, MPIRD_KERNELS="interpreted"):
        return solve(case(dimension, name), tiling=PLAIN)[1].tobytes()


@pytest.mark.parametrize(
    ("dimension", "name"), [pytest.param(*one, marks=pytest.mark.slow if one[0] > 1 else ()) for one in CASES]
)
@settings(max_examples=6)
@given(
    depth=st.integers(1, 9),
    tile=st.tuples(*[st.sampled_from([1, 2, 3, 8, 17, 40, WHOLE])] * 3),
    threads=st.integers(1, 3),
)
def test_tiles_and_threads(tuned, dimension, name, depth, tile, threads):
    tiled = solve(case(dimension, name), threads=threads, tiling=Tiling(depth, tile, grain=16))[1]
    assert tiled.tobytes() == untiled(dimension, name)


@pytest.mark.slow
@pytest.mark.parametrize("bits", ["128", "256", "512"])
@pytest.mark.parametrize(
    ("dimension", "name"), [(1, "lawson"), (2, "euler N=3"), (2, "events"), (3, "strang"), (3, "medium")]
)
def test_vector_widths(dimension, name, bits, monkeypatch):
    expected = untiled(dimension, name)
    monkeypatch.setenv("MPIRD_VECTOR_BITS", bits)
    for kind in ("interpreted", "tuned"):
        monkeypatch.setenv("MPIRD_KERNELS", kind)
        assert solve(case(dimension, name), tiling=Tiling(4, (2, 5, 24)))[1].tobytes() == expected


@settings(max_examples=300)
@given(
    size=st.tuples(*[st.integers(1, 70)] * 3),
    halo=st.integers(0, 4),
    faces=st.tuples(
        *[st.sampled_from([(MIRROR, MIRROR), (WRAP, WRAP), (NEIGHBOUR, MIRROR), (NEIGHBOUR, NEIGHBOUR)])] * 3
    ),
    depth=st.integers(1, 17),
    threads=st.sampled_from([1, 1, 1, 2, 3, 5]),
)
def test_a_round_does_each_cell_once_a_level_and_finds_its_inputs(size, halo, faces, depth, threads):
    geometry = Geometry(size, (halo,) * 3, 4, faces)
    schedule = Schedule(geometry, Tiling(depth, (3, 9, 16), grain=1), threads)
    levels = np.zeros(geometry.extent, int)
    tables = [np.split(table, np.flatnonzero(table["action"] == MEET)) for table in schedule.round(schedule.depth)]
    # Between two meetings, any order of the threads must do.
    for sweep in (sweep for phase in zip(*tables, strict=True) for own in phase[:: 1 - depth % 2 * 2] for sweep in own):
        for rise in range(sweep["levels"]):
            low, high = sweep["low"] + rise * sweep["low_slope"], sweep["high"] + rise * sweep["high_slope"]
            if np.all(low < high):
                assert np.all(low >= 0) and np.all(high <= geometry.extent)
                level, box = sweep["level"] + rise, tuple(map(slice, low, high))
                assert np.all(levels[box] == level)
                # With two buffers, a level lasts until the one after next is written.
                around = levels[tuple(map(slice, np.maximum(low - geometry.reach, 0), high + geometry.reach))]
                assert level <= around.min() and around.max() <= level + 1
                levels[box] += 1
    assert np.all(levels == schedule.depth)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[5000], [530, 70], [9, 67, 66], [520, 3, 65]], ids=str)
@pytest.mark.parametrize("depth", [13, 16])
def test_deep_rims_and_prefetching(tuned, shape, depth, monkeypatch):
    config = brusselator(shape, lattice={"boundary": "periodic"}, time={"steps": 37})
    expected = solve(config, tiling=PLAIN)[1].tobytes()
    monkeypatch.setattr("mpird.kernels.library.CELLS_NEAR_AT_HAND", 0)
    monkeypatch.setattr("mpird.kernels.engine._MOST_QUEUED_ROWS", 16)
    assert solve(config, tiling=Tiling(depth, (2, 6, 128)))[1].tobytes() == expected


@pytest.mark.parametrize(("dimension", "name"), [(2, "walls"), (2, "lawson"), (3, "medium"), (3, "events")])
def test_batches_and_looks_between_them(dimension, name):
    with make_solver(make_plan(mpird.load(case(dimension, name))), Alone()) as solver:
        solver.initialise()
        for time in (0.1, 0.2, solver.plan.end):
            while not solver.approach(time, 3):
                pass
            values = solver.look(time)
        assert np.array(list(values.values())).tobytes() == untiled(dimension, name)


def test_tiles_follow_the_caches():
    geometry = Geometry((1, 8192, 8192), (0, 1, 1), 8, ((MIRROR, MIRROR),) * 3)
    small, large = (choose_tiling(geometry, 32, Caches(32 << 10, size, 2 * size)) for size in (256 << 10, 2 << 20))
    assert small.tile[2] * 4 < large.tile[2] < 8192
