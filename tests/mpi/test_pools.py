"""Pools have the same bits on any ranks, and fail on all of them."""

import pytest

import mpird
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone
from tests.mpi.test_identical_bits import assert_all
from tests.stepping.test_pools import bead, binder, exchanging, pool
from tests.support import merged

pytestmark = pytest.mark.mpi(min_size=8)
BRIEF = {"time": {"end": 0.02}, "scheme": {"tolerance": 1e-2}}
CASES = {
    "two baths": merged(exchanging("two baths")[0], **BRIEF),
    "a lined wall": merged(exchanging("lined membrane")[0], **BRIEF),
    "a tiny pool, and a mean": merged(
        binder(1e-9, method="adaptive"), species={"w": {"initial": "x", "reaction": "mean(w*s) - w"}}, **BRIEF
    ),
    "a steady bath": merged(bead(12, 5, "steady"), scheme={"tolerance": 0.1}),
}


def bits(config, communicator, threads=1):
    with mpird.Simulation(config, communicator, threads) as simulation:
        simulation.advance()
        gathered = [simulation.gather(name) for name in simulation.species]
    return None if communicator.rank else [values.tobytes() for values in gathered]


@pytest.mark.filterwarnings("ignore:mpird")
@pytest.mark.parametrize("name", CASES)
def test_the_bits_are_those_of_one_rank(world, first_ranks, name):
    expected, number = on_root(world, lambda: bits(CASES[name], Alone())), list(CASES).index(name)
    with first_ranks(2 + number % 2) as communicator:
        found = communicator and bits(CASES[name], communicator, threads=1 + (number == 0))
    assert_all(world, [world.rank > 0 or found == expected])


def test_all_ranks_learn_that_a_pool_has_no_value(first_ranks):
    config = merged(binder(method="adaptive"), species={"q": pool(0, reaction="log(q - 1)")})
    with first_ranks(2) as communicator:
        if communicator:
            with pytest.raises(mpird.RunError, match=r"species\.q\.reaction"):
                bits(config, communicator)
