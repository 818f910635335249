"""What the series measures, and point sources."""

import csv

import numpy as np
import pytest

import mpird
from mpird.model.schedule import Agenda, Times
from tests.support import merged, mesh, one_species, run_here, simulate


def last_row(config, folder, **series):
    run_here(merged(config, series=series), folder, overwrite=True)
    return {name: float(text) for name, text in [*csv.DictReader((folder / "series.csv").open())][-1].items()}


@pytest.mark.parametrize(("dimension", "exact"), [(1, 1 / 3), (2, 1 / 2), (3, 3 / 5)])
def test_the_mean_over_a_round_region_counts_parts_of_cells(tmp_path, dimension, exact):
    square = " + ".join(f"({axis} - 1.53)^2" for axis in "xyz"[:dimension])
    row = last_row(one_species([36] * dimension, 3, 0, initial=square), tmp_path, regions={"spot": f"{square} < 1"})
    # The cells' own values are those at their centres, which is of second order.
    assert row["u@spot"] == pytest.approx(exact, abs=2.5e-3)


def test_regions_that_are_whole_cells_thin_masked_or_from_a_file(tmp_path):
    np.save(tmp_path / "a.npy", [[0, 7, 7, 3]] * 2)
    regions = {"left": "x < 3", "thin": "1.2 < x < 1.3", "all": 1, "seven": {"file": tmp_path / "a.npy", "label": 7}}
    row = last_row(one_species([4, 2], 4, 0, lattice={"mask": "x > 1"}, initial="x"), tmp_path / "run", regions=regions)
    assert [row[f"u@{name}"] for name in regions] == [2, 1.5, 2.5, 2]


@pytest.mark.parametrize(
    ("series", "words"),
    [({"regions": {"a": "x > 9"}}, "holds no part"), ({"regions": {"a": 1}, "probes": {"a": 1}}, "probe")],
)
def test_a_bad_region_is_refused_before_anything_is_written(tmp_path, series, words):
    with pytest.raises(mpird.InputError, match=f"series.regions.a: .*{words}"):
        last_row(one_species([4], 4, 1), tmp_path / "run", **series)
    assert not (tmp_path / "run").exists()


def test_a_probe_on_a_wall_reads_the_walls_own_value(tmp_path):
    walls = {"x_low": {"value": "1 + y"}, "x_high": {"flux": -2}}
    config = one_species([20, 10], 1, 0, diffusion=2, initial="1 - x + y", boundary=walls)
    row = last_row(config, tmp_path, probes={"left": [0, 0.21], "near": [0.01, 0.21], "right": [1, 0.21]})
    assert [row["u@left"], row["u@near"], row["u@right"]] == pytest.approx([1.21, 1.2, 0.21])


@pytest.mark.parametrize("method", ["euler", "lawson", "adaptive"])
@pytest.mark.parametrize(
    ("at", "lattice"),
    [([3.3], {}), ([0, 4], {}), ([0.05, 1.1], {"boundary": "periodic"}), ([3.3, 1.0, 2.9], {})],
    ids=["1D", "corner", "periodic", "3D"],
)
def test_a_point_source_gives_its_amount_whatever_the_spacing(method, at, lattice):
    for cells in (8, 12):
        config = one_species([cells] * len(at), 4, 2, {"method": method}, lattice)
        simulation = simulate(merged(config, sources=[{"species": "u", "at": at, "rate": "1.5"}] * 2))
        assert simulation["u"].sum() * simulation.dx ** len(at) == pytest.approx(6, rel=1e-9)


def test_a_point_source_has_its_place_and_its_exact_profile():
    config = one_species([200], 20, 30, {"method": "adaptive"}, reaction="-u")
    simulation = simulate(merged(config, sources=[{"species": "u", "at": 10.03, "rate": "2*(t > 5)"}]))
    np.testing.assert_allclose(simulation["u"], np.exp(-np.abs(mesh(simulation)[0] - 10.03)), atol=2e-3)


def test_a_source_beside_a_mask_loses_nothing_and_one_outside_is_refused():
    config = one_species([8], 8, 1, lattice={"mask": "x > 3"})
    assert np.nansum(simulate(merged(config, sources=[{"species": "u", "at": 3.1, "rate": 2}]))["u"]) == pytest.approx(
        2
    )
    for at, words in ((1, "outside lattice.mask"), (9, "outside the lattice"), ([1, 2], "1 coordinate")):
        with pytest.raises(mpird.InputError, match=rf"sources\[1\].at: .*{words}"):
            simulate(merged(config, sources=[{"species": "u", "at": at, "rate": 2}]))


def test_the_agenda_gives_what_asking_every_schedule_gives():
    generator = np.random.default_rng(0)
    schedules = [Times(tuple(np.sort(generator.integers(1, 90, 3)) / 10)) for _ in range(9)]
    schedules += [Times(every=every, start=0.3, stop=7) for every in (0.1, 0.7)]
    agenda, time = Agenda(schedules), 0.0
    while (following := min(times.after(time) for times in schedules)) < np.inf:
        due = [n for n, times in enumerate(schedules) if times.count(following) > times.count(time)]
        assert agenda.after(time) == following and agenda.due(following * (1 - 1e-12), following) == due
        time = following
    assert agenda.after(0.0) == min(times.after(0.0) for times in schedules)
