import numpy as np
import pytest
import tifffile

import mpird
from mpird.errors import InputError
from mpird.examples import FOLDER
from mpird.examples.measurements import MEASUREMENTS
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.world import Alone
from mpird.stepping.work import grid_for
from mpird.studies.fitting import teams
from mpird.studies.verifying.verification import verify
from tests.support import brusselator, feature_cases, merged, one_species, outputs, run_here, simulate

pytestmark = pytest.mark.mpi(min_size=8)


def on_first(world, question):
    return world.bcast(question() if world.rank == 0 else None)


@pytest.mark.parametrize(
    ("shape", "name", "output"),
    [
        ([101], "euler N=3", {"stride": 40}),
        ([31, 23], "strang", {}),
        ([31, 23], "lawson", {"species": ["v"]}),
        ([31, 23], "events", {"stride": 3}),
        ([23, 31], "classic single", {"slice": {"y": 7}}),
        ([31, 23], "adaptive", {}),
        ([31, 23], "compartments", {}),
        ([15, 13, 11], "medium", {}),
        ([15, 13, 11], "walls", {"slice": {"z": 0.1}, "stride": 2}),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_a_run_in_legs_on_other_rank_counts_writes_the_same(world, first_ranks, folder, writer, shape, name, output):
    series = {"every": 0.031, "probes": {"spot": [1.01] * len(shape)}, "regions": {"band": "0.3 < x < 2.9"}}
    series["probes"] |= {"wall": [0.0] * len(shape), "membrane": [0.28] * len(shape)}
    series["values"] = {"entering": "inflow(u)", "mixed": "mean(u*v) + total(u)"}
    config = brusselator(shape, output={"every": 0.05, **output}, series=series, **feature_cases(len(shape))[name])
    for ranks, end in ((3, 0.083), (8, 0.1), (1, 0.124), (6, 0.21)):
        with first_ranks(ranks) as communicator:
            if communicator:
                leg = mpird.load(config, {"time.end": end, "output.directory": folder / "legs"})
                assert mpird.run(leg, communicator, quiet=True).summary["writer"] == writer
    whole = merged(config, time={"steps": None, "end": 0.21})
    assert on_first(world, lambda: outputs(run_here(whole, folder / "whole").directory) == outputs(folder / "legs"))


def test_each_writer_resumes_from_the_others_files(world, folder, writer):
    config = brusselator([31, 23], output={"directory": str(folder / "legs")})
    on_first(world, lambda: run_here(merged(config, time={"steps": 4}), folder / "legs") and None)
    mpird.run(merged(config, time={"steps": 9}), world, quiet=True)

    def compare():
        return outputs(run_here(config, folder / "legs").directory) == outputs(
            run_here(config, folder / "whole").directory
        )

    assert on_first(world, compare)


def test_files_are_read_alike_on_any_rank_count(world, folder):
    on_first(world, lambda: np.save(folder / "a.npy", np.random.default_rng(0).random((17, 29))))
    config = one_species([40, 33], 4, 0.01, lattice={"boundary": "periodic"}, initial={"file": folder / "a.npy"})
    with mpird.Simulation(config, world) as shared:
        assert np.array_equal(shared.advance()["u"], mpird.Simulation(config, Alone()).advance()["u"][shared.block])


def test_all_ranks_make_the_same_of_a_picture_whose_soft_edges_only_one_sees(world, folder):
    soft = np.clip(128 + 60 * (5 - np.hypot(*np.ogrid[-7:83, -8:72])), 0, 255).astype("u1")
    soft[40:] = 255
    on_first(world, lambda: tifffile.imwrite(folder / "a.tif", soft, tile=(16, 16), compression="zlib"))
    lattice = {"domain": {"file": folder / "a.tif"}, "boundary": "periodic"}
    config = one_species([80, 90], 8, 0.01, lattice=lattice, initial="x*y")
    alone = on_first(world, lambda: simulate(config)["u"])
    cuts = on_first(world, lambda: grid_for(make_method(make_plan(mpird.load(config))), world.size).cuts)
    with mpird.Simulation(config, world) as shared:
        np.testing.assert_array_equal(shared.advance()["u"], alone[shared.block])
        assert shared._solver.grid.cuts == cuts
    with pytest.raises(InputError, match=r"lattice.domain.label: a.tif has no label 254. It has 0, "):
        mpird.Simulation(merged(config, lattice={"domain": {"label": 254}}), world)


@pytest.mark.parametrize("lattice", [{}, {"boundary": "periodic", "domain": "x + y < 3.1"}], ids=str)
def test_verify_gives_the_same_verdict(world, lattice):
    species = {"initial": "cos(2*x)*cos(8*y/3)", "reaction": "u^2"}
    config = one_species([16, 12], np.pi, 0.02, {"method": "strang"}, lattice, **species)
    plan = make_plan(mpird.load(config))
    shared = verify(plan, world, 1, print).species["u"]
    alone = on_first(world, lambda: verify(plan, Alone(), 1, print).species["u"])
    assert shared.error == pytest.approx(alone.error, rel=1e-6) and alone.error > 1e-8


@pytest.mark.parametrize("cells_per_rank", [teams.CELLS_PER_RANK, 8], ids=["columns and starts", "lattice too"])
def test_a_fit_does_not_depend_on_the_rank_count(world, folder, monkeypatch, cells_per_rank):
    monkeypatch.setattr(teams, "CELLS_PER_RANK", cells_per_rank)
    on_first(world, lambda: MEASUREMENTS["fit-binding"][1](folder / "data.csv"))

    def fit(communicator, name):
        keys = {
            "fit.data[1].file": folder / "data.csv",
            "output.directory": folder / name,
            "fit.starts": 2,
            "lattice.shape": 20,
        }
        return mpird.fit(mpird.load(FOLDER / "fit-binding.toml", keys), communicator, quiet=True)

    assert fit(world, "shared") == on_first(world, lambda: fit(Alone(), "alone"))
