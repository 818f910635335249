"""Membranes whose ends are sums of species."""

import pytest

import mpird
from mpird.errors import InputError
from tests.support import run_here, series_of


def pump(lost, gained):
    homes = {"a": "x < 0.42", "b": "x > 0.42", "c": "x < 0.42", "far": "x > 0.9"}
    return {
        "species": {name: {"domain": home, "diffusion": 1, "initial": 1} for name, home in homes.items()},
        "membranes": [{"from": lost, "to": gained, "flux": "10*a*b"}],
        "lattice": {"shape": [20], "size": [1]},
        "time": {"end": 0.1},
        "series": {},
    }


def test_each_species_changes_by_its_count(tmp_path):
    """The first and the last that are named live on one side."""
    series = series_of(run_here(pump("3 a + 5e-1 b", "2 c"), tmp_path / "run"))
    a, b, c = (series[f"{name}.total"][-1] - series[f"{name}.total"][0] for name in "abc")
    assert c > 0.1 and [a, b] == pytest.approx([-1.5 * c, -0.25 * c], rel=1e-12)


@pytest.mark.parametrize(
    ("lost", "gained", "cause"),
    [
        ("a", "c", "same place"),
        ("0", "a", "same place"),
        ("a + b", "b", "b is at both ends"),
        ("a + b", "far", "3 domains"),
        ("a - c", "b", "not a count and a name"),
        ("a + d", "b", "'d' is not a species"),
    ],
)
def test_ends_that_name_no_wall(lost, gained, cause):
    with pytest.raises(InputError, match=cause):
        mpird.Simulation(pump(lost, gained))


@pytest.mark.parametrize(("region", "has_edge"), [(1, False), ("x < 0.2", True)])
def test_a_constant_end_does_not_lower_the_order(region, has_edge):
    config = pump("a", "b") | {"holds": [{"species": "a", "region": region, "value": 1}]}
    assert ("staircase" in str(mpird.check(config))) == has_edge
