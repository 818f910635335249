import numpy as np
import pytest

import mpird
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone
from tests.support import brusselator

pytestmark = pytest.mark.mpi(min_size=8)
VALUES = 1 + np.random.default_rng(0).random((18, 22))
WALL = {"domain": "hypot(x - 0.4, y - 2.2) < 1.9 or x > 4.9", "boundary": {"x": "periodic", "wall": {"flux": "k - u"}}}
CASES = {
    "lawson": {"scheme": {"method": "lawson"}, "maps": {"up": {"species": "u", "rises_through": 1.5}}},
    "adaptive": {"scheme": {"method": "adaptive", "tolerance": 0.01}, "lattice": {"boundary": {"y": {"value": "k"}}}},
    "shape": {"lattice": WALL},
}


def steered(case, communicator):
    config = mpird.load(brusselator([22, 18], parameters={"k": 1}, time={"steps": None, "end": 1}, **CASES[case]))
    with mpird.Simulation(
        mpird.load(config, {"species.u.diffusion": "k", "species.v.initial": VALUES}), communicator
    ) as simulation:
        simulation.advance(0.011)["u"] *= VALUES[simulation.block] / 1.5
        simulation.parameters["k"] = 1.5
        simulation.advance(0.023)["v"] = VALUES
        simulation.advance(0.04)["v"] = simulation.gather("u")
        simulation.advance(0.06)
    return [simulation.gather(name) for name in ("u", "v", *CASES[case].get("maps", ()))]


@pytest.mark.parametrize("case", CASES)
def test_steering_gives_the_same_bits_on_any_ranks(world, first_ranks, case):
    expected, found = on_root(world, lambda: steered(case, Alone())), [None]
    with first_ranks(4) as communicator:
        found = steered(case, communicator) if communicator else found
    is_right = all(one is None for one in found) if world.rank else np.array_equal(found, expected, equal_nan=True)
    assert all(world.allgather(is_right))


def test_what_one_rank_gets_wrong_is_refused_on_all(world):
    config = brusselator([8], parameters={"w": 0}, species={"u": {"velocity": ["w"]}})
    with mpird.Simulation(config, world) as simulation:
        is_last = world.rank == world.size - 1
        for wrong, message in ((np.ones(3), r"\(3,\).*\(8,\), or \(1,\)"), (np.inf, "is inf"), (None, "gave None")):
            with pytest.raises(mpird.InputError, match=message):
                simulation["u"] = wrong if is_last else 1
        with pytest.raises(mpird.InputError, match="different values"):
            simulation.parameters["A"] = 1 + is_last
        with pytest.raises(mpird.InputError, match="thinner than the halo of 2"):
            simulation.parameters["w"] = 1
        assert np.isfinite(simulation.advance()["u"]).all()
