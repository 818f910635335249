"""What reads and sets species on surfaces gives the same bits on any ranks."""

import numpy as np
import pytest

import mpird
from mpird.parallel.world import Alone
from tests import surface_cases as cases
from tests.support import merged, outputs, run_here
from tests.surface_cases import on_ball, on_side

pytestmark = pytest.mark.mpi(min_size=8)


@pytest.mark.parametrize(
    ("config", "grid"),
    [(on_ball(2, 21, 0.01), [2, 2]), (on_ball(3, 13, 0.01), [2, 1, 2]), (on_side(2, 13, 0.002), [2, 2])],
    ids=["circle", "sphere", "side"],
)
def test_probes_regions_and_a_start_from_a_frame(first_ranks, folder, config, grid):
    is_side, dimension = config["species"]["s"]["surface"] == "x_high", len(grid)
    points = np.array([[3, 0], [3, 0.52]]) if is_side else cases.near_ball(dimension, 6, 0.1)
    series = {"probes": cases.probes_at(points), "regions": {"part": "y + 0.1*x > 0.43"}}
    with first_ranks(4) as communicator:
        if not communicator:
            return
        if communicator.rank == 0:
            finer = merged(config, lattice={"shape": [count + 4 for count in config["lattice"]["shape"]]})
            run_here(finer, folder / "first.run")
        communicator.Barrier()
        start = {"s": {"initial": {"file": str(folder / "first.run" / "frames" / "000001.h5")}}}
        config = merged(cases.bound(config), species=start, series=series)
        shared = merged(config, lattice={"process_grid": grid}, output={"directory": str(folder / "shared.run")})
        mpird.run(shared, communicator, quiet=True)
        if communicator.rank == 0:
            assert np.isfinite(run_here(config, folder / "alone.run").series["s@p1"]).all()
            assert outputs(folder / "shared.run") == outputs(folder / "alone.run")


def test_setting_a_species_and_switching_its_diffusion_on(first_ranks):
    config = merged(cases.bound(on_ball(2, 21, 0.02, diffusion="D")), parameters={"D": 0})

    def steered(communicator):
        with mpird.Simulation(config, communicator) as simulation:
            simulation.advance(0.005).parameters["D"] = 0.5
            simulation["s"] = simulation.advance(0.01)["s"] ** 2
            return simulation.advance().gather("s")

    with first_ranks(4) as communicator:
        if communicator and (shared := steered(communicator)) is not None:
            np.testing.assert_array_equal(shared, steered(Alone()))


@pytest.mark.parametrize("config", [on_ball(2, 17, 0.02), on_side(2, 10, 0.005)], ids=["circle", "side"])
def test_verify(first_ranks, config):
    with first_ranks(6) as communicator:
        if communicator:
            shared = mpird.verify(config, communicator, quiet=True)["species"]
            if communicator.rank == 0:
                assert shared == mpird.verify(config, Alone(), quiet=True)["species"] and shared["s"]["error"]
