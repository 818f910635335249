import numpy as np
import pytest

import mpird
from mpird.kernels.library import Library
from mpird.kernels.tiling import Pieces, Tiling
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone
from tests.generated import drawn
from tests.support import brusselator, feature_cases, merged, random_shape, solve

pytestmark = pytest.mark.mpi(min_size=8)
SHAPES = {1: [211], 2: [45, 37], 3: [19, 17, 15]}


def alone(world, config):
    return on_root(world, lambda: solve(config)[1])


def assert_all(world, truths):
    assert all(world.allgather(all(truths))), truths


def matches(config, communicator, expected, **options):
    if communicator is None:
        return True
    block, values = solve(config, communicator, **options)
    return values.tobytes() == expected[(slice(None), *block.slices)].tobytes()


@pytest.mark.parametrize(("dimension", "name"), [(d, name) for d in SHAPES for name in feature_cases(d)])
def test_any_rank_count(world, first_ranks, dimension, name):
    config = brusselator(SHAPES[dimension], time={"steps": None, "end": 0.15}, **feature_cases(dimension)[name])
    expected, truths = alone(world, config), []
    # Each feature meets every count of ranks, in one dimension or another.
    for ranks in {1: (3, 8), 2: (2, 4, 6), 3: (3, 4)}[dimension]:
        with first_ranks(ranks) as communicator:
            truths.append(matches(config, communicator, expected))
    assert_all(world, truths)


@pytest.mark.parametrize("name", feature_cases(3))
@pytest.mark.parametrize(
    ("shape", "grid"), [([70, 33, 35], [2, 2, 2]), ([149, 61], [4, 2]), ([8, 8, 9], [2, 2, 2])], ids=str
)
def test_any_process_grid_with_time_tiles_and_threads(world, shape, grid, name):
    config = brusselator(shape, time={"steps": None, "end": 0.12}, **feature_cases(len(shape))[name])
    cut = merged(config, lattice={"process_grid": grid})
    assert_all(world, [matches(cut, world, alone(world, config), threads=2, tiling=Tiling(4, (3, 5, 16), grain=16))])


@pytest.mark.parametrize("name", ["euler", "classic single", "strang", "walls", "adaptive"])
@pytest.mark.parametrize(("shape", "grid"), [([70, 67, 66], [1, 2, 2]), ([531, 131], [2, 2])], ids=str)
def test_rims_that_are_tiled_in_time(tuned, world, first_ranks, shape, grid, name):
    config = brusselator(shape, time={"steps": None, "end": 27 / 96}, **feature_cases(len(shape))[name])
    expected, cut = alone(world, config), merged(config, lattice={"process_grid": grid})
    with first_ranks(4) as communicator:
        truth = matches(cut, communicator, expected, tiling=Tiling(16, (2, 6, 128)))
    assert_all(world, [truth])


@pytest.mark.parametrize(("number", "name"), list(enumerate(feature_cases(3))))
def test_a_wave_through_all_ranks(world, first_ranks, number, name):
    config = brusselator([19, 17, 43], time={"steps": None, "end": 0.12}, **feature_cases(3)[name])
    expected, grid = alone(world, config), ([2, 2, 1], [1, 3, 1], [3, 1, 1])[number % 3]
    cut, tiling = merged(config, lattice={"process_grid": grid}), Tiling(1, (2, 5, 16), pieces=Pieces(2 + number, 7))
    with first_ranks(grid[0] * grid[1]) as communicator:
        truth = matches(cut, communicator, expected, threads=1 + number % 2, tiling=tiling)
    assert_all(world, [truth])


@pytest.mark.parametrize("seed", range(6))
def test_generated_configs(world, first_ranks, seed):
    expected = alone(world, drawn(seed).config)
    with first_ranks(3 + seed % 2) as communicator:
        truth = matches(drawn(seed).config, communicator, expected)
    assert_all(world, [truth])


def test_all_ranks_change_to_the_tuned_kernel_when_one_finds_that_it_pays(world, monkeypatch):
    config = brusselator([45, 37], time={"steps": 300}, species={"v": {"reaction": "u - 1.0625*v"}})
    expected, asked = alone(world, config), []
    monkeypatch.setattr(Library, "has_tuned", lambda *_: False)
    monkeypatch.setattr(Library, "repays_tuning", lambda *_: asked.append(1) or (len(asked) > 1 and world.rank == 5))
    truth = matches(config, world, expected)
    assert_all(world, [truth, len(asked) == 2])


@pytest.mark.parametrize("seed", range(9))
def test_random_shapes(world, first_ranks, seed):
    expected, truths = alone(world, random_shape(seed)), []
    for ranks in (3, 8):
        with first_ranks(ranks) as communicator:
            truths.append(matches(random_shape(seed), communicator, expected))
    assert_all(world, truths)


@pytest.mark.parametrize("route", ["mpi", "mpi4py"])
@pytest.mark.parametrize(("shape", "name"), [([19, 17, 15], "medium"), ([45, 37], "adaptive"), ([9000, 8], "euler")])
def test_every_route_of_the_halo(world, monkeypatch, route, shape, name):
    config = brusselator(shape, time={"steps": None, "end": 0.15}, **feature_cases(len(shape))[name])
    cut = merged(config, lattice={"process_grid": [2, 4] if len(shape) == 2 else [2, 2, 2]})
    monkeypatch.setenv("MPIRD_EXCHANGE", route)
    assert_all(world, [matches(cut, world, alone(world, config), threads=2)])


def test_a_closed_simulation_can_be_read_and_closed_but_not_advanced(world):
    with mpird.Simulation(brusselator([80]), world) as simulation:
        before = simulation.advance(0.05)["u"]
        simulation.close()
    with pytest.raises(mpird.InputError, match="is closed"):
        simulation.advance()
    assert_all(world, [np.array_equal(simulation["u"], before)])


def test_blocks_thinner_than_the_halo_are_refused_on_every_rank(world):
    with pytest.raises(mpird.InputError, match="Run on 6 rank"):
        mpird.Simulation(brusselator([20], scheme={"N": 3}), world)


@pytest.mark.parametrize(
    ("species", "error", "words"),
    [
        ({"initial": "1/(ix - 70)"}, mpird.InputError, r"cell \[70\]"),
        ({"reaction": "where(ix == 70 and t > 0.05, log(-u), 0)"}, mpird.RunError, "u is not finite"),
    ],
)
def test_a_fault_on_one_rank_is_raised_on_all(world, species, error, words):
    with pytest.raises(error, match=words):
        mpird.Simulation(brusselator([80], species={"u": species}), world).advance()


def test_a_crawl_is_named_alike_on_any_ranks(world, monkeypatch):
    monkeypatch.setattr("mpird.stepping.crawl._STRETCH", 100)
    monkeypatch.setattr("mpird.stepping.crawl._MOST_STRETCHES", 2)
    config = brusselator([80], species={"u": {"reaction": "1 - 50*(u > 0)*(ix > 60)"}}, scheme={"method": "adaptive"})
    messages = []
    for communicator in (Alone(), world):
        with pytest.raises(mpird.RunError, match="u is stuck at a switch") as caught:
            mpird.Simulation(config | {"time": {"end": 1000}}, communicator).advance()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("name", ["euler", "product N=3 periodic", "medium"])
def test_kernels_tied_to_their_strides(tuned, world, monkeypatch, name):
    config = brusselator(SHAPES[3], **feature_cases(3)[name])
    expected = alone(world, config)
    monkeypatch.setattr("mpird.kernels.library.CELLS_WORTH_A_KERNEL", 0)
    monkeypatch.setattr("mpird.kernels.library.CELLS_NEAR_AT_HAND", 0)
    assert_all(world, [matches(config, world, expected)])
