"""`ecg` on several ranks."""

import pytest

import mpird
from tests.support import brusselator, feature_cases, merged, one_species, run_here

pytestmark = pytest.mark.mpi(min_size=8)


@pytest.mark.parametrize(
    ("shape", "name", "lattice"),
    [
        ([31, 23], "compartments", {}),
        ([19, 17], "transport", {}),
        ([9, 8, 7], "transport", {"boundary": "periodic", "mask": "random() > 0.2"}),
    ],
    ids=["compartments", "transport", "periodic"],
)
def test_leads_keep_their_bits_across_restarts_on_other_ranks(world, first_ranks, folder, shape, name, lattice):
    series = {"every": 0.007, "values": {"first": "ecg(u, 1, 2, -0.3)", "second": "ecg(v, -1, 0, 0)"}}
    config = merged(brusselator(shape, series=series, **feature_cases(len(shape))[name]), lattice=lattice)
    config["time"] = {"end": 0.03}
    for ranks, end in ((8, 0.016), (2, 0.03)):
        with first_ranks(ranks) as communicator:
            if communicator:
                leg = mpird.load(config, {"time.end": end, "output.directory": folder / "legs"})
                mpird.run(leg, communicator, quiet=True)
    with first_ranks(1) as communicator:
        if communicator:
            run_here(config, folder / "whole")
    assert (folder / "legs/series.csv").read_text() == (folder / "whole/series.csv").read_text()


def test_all_ranks_refuse_a_point_that_only_one_is_near(world, folder):
    config = one_species([32, 32], 1, 0) | {"series": {"values": {"lead": "ecg(u, 0.9, 0.9, 0)"}}}
    with pytest.raises(mpird.InputError, match=r"series.values.lead: the point \(0.9, 0.9, 0\)"):
        mpird.run(mpird.load(config, {"output.directory": folder / "run"}), world, quiet=True)
    assert not (folder / "run").exists()
