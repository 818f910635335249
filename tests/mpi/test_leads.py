"""`ecg` on several ranks."""

import pytest

import mpird
from tests.stepping.test_electrogram import lead
from tests.support import one_species

pytestmark = pytest.mark.mpi(min_size=8)


@pytest.mark.parametrize("diffusion", ["2 + x", "(2 + x)*(1 + u^2)"], ids=["fixed", "changing"])
def test_a_lead_has_the_same_bits(first_ranks, diffusion):
    lattice = {"boundary": {"x": "periodic"}, "mask": "random() > 0.2", "process_grid": [2, 2]}
    config = one_species([13, 11], 1, 0, lattice=lattice, diffusion=diffusion, initial="random()")
    with first_ranks(4) as communicator:
        if communicator:
            shared = lead(config, communicator=communicator)
            del config["lattice"]["process_grid"]
            assert shared == communicator.bcast(lead(config) if communicator.rank == 0 else None) != 0


def test_all_ranks_refuse_a_point_that_only_one_is_near(first_ranks):
    with first_ranks(2) as communicator:
        if communicator:
            with pytest.raises(mpird.InputError, match=r"series.values.lead: the point \(0.9, 0, 0\)"):
                lead(one_species([32], 1, 0), (0.9, 0, 0), communicator)
