"""Solves have the same bits on any ranks, and fail on all of them."""

import contextlib

import pytest

import mpird
from tests.generated import drawn
from tests.mpi.test_identical_bits import alone, assert_all, matches
from tests.space.test_surfaces import cell
from tests.stepping.test_balances import bidomain, cahn_hilliard
from tests.stepping.test_steady_states import brusselator, steady
from tests.support import merged, one_species, solve

pytestmark = pytest.mark.mpi(min_size=8)
GRAINS = "where(random() < 0.4, 1e6, 1)"
CASES = {
    "grains in a shape": steady(
        [75, 61],
        lattice={"domain": "sin(9*x)*sin(7*y) < 0.6", "boundary": {"y": "periodic"}},
        u={"diffusion": GRAINS, "reaction": "-20*u/(1 + u)", "boundary": {"x_low": {"value": 1}}},
    ),
    "pockets in 3D": steady(
        [21, 19, 17],
        lattice={"mask": "random() > 0.5"},
        u={"diffusion": 1, "initial": "random()", "reaction": "v - u"},
        v={"initial": "x", "reaction": "u - v"},
    ),
    "a bidomain": bidomain([47, 45], [11, 10], 0.4, (1, 0.2), (3, 2), "exp(-(x^2 + y^2)/16)", "strang"),
    "implicit steps on a line": one_species(
        [1500], 1, 3, {"method": "adaptive", "tolerance": 0.1}, reaction="-u^2", boundary={"x_low": {"flux": 1}}
    ),
    "a chemical potential": merged(cahn_hilliard(37, 30, "euler"), series=None),
    "binding on a sphere": merged(cell(17, 3, 30), time={"end": 0.02}, scheme={"method": "adaptive"}),
    "a generated surface": drawn(34).config,
    "a generated one": merged(drawn(25).config, time={"end": 0.003}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bits_are_those_of_one_rank(world, first_ranks, name):
    expected, number = alone(world, CASES[name]), list(CASES).index(name)
    with first_ranks(2 + number % 3) as communicator:
        truth = matches(CASES[name], communicator, expected, threads=1 + (number == 0))
    assert_all(world, [truth])


def test_all_ranks_learn_that_a_balance_has_no_solution(first_ranks):
    config = one_species([40, 40], 1, 1, {"method": "adaptive"}, capacity=0, reaction="x < 0.1")
    with first_ranks(3) as communicator:
        if communicator:
            with pytest.raises(mpird.RunError, match="has no solution"):
                solve(config, communicator)


def test_two_ranks_find_the_same_instability(first_ranks):
    with first_ranks(2) as communicator:
        if communicator:
            found = mpird.Simulation(brusselator([64], 4.0, 8), communicator)
            with pytest.warns(RuntimeWarning, match="unstable") if communicator.rank == 0 else contextlib.nullcontext():
                found.advance()
