"""The labels of xarray's and pandas' objects are used or refused, and never ignored."""

import numpy as np
import pandas
import pytest
import xarray

import mpird
from mpird.parallel.world import Alone
from tests.support import one_species, simulate

X, Y = np.arange(8) + 0.5, np.arange(6) + 0.5
PLANE = X + 10 * Y[:, None]
NORTH_UP = xarray.DataArray(PLANE[::-1], {"y": Y[::-1], "x": X}, ("y", "x"))
RAMP = pandas.DataFrame({"t": [0, 1, 2.0], "f": [0, 1, 2.0]}).set_index("t")


@pytest.mark.parametrize("given", [NORTH_UP, NORTH_UP.T, NORTH_UP.isel(x=[0, 1, 4, 7])])
def test_coordinates_place_the_values(given):
    for initial in (given, {"file": given}):
        np.testing.assert_allclose(simulate(one_species([8, 6], 8, 0, initial=initial))["u"], PLANE)
    simulation = mpird.Simulation(one_species([8, 6], 8, 1), Alone())
    simulation["u"] = given
    np.testing.assert_allclose(simulation["u"], PLANE)


def test_a_run_keeps_the_coordinates(tmp_path):
    config = one_species([8, 6], 8, 0.1, initial=NORTH_UP) | {"output": {"directory": tmp_path / "own.run"}}
    mpird.run(config, Alone(), quiet=True)
    np.testing.assert_allclose(simulate(tmp_path / "own.run" / "config.toml", 0)["u"], PLANE)


def test_cropped_pictures_are_fitted_at_their_own_places_and_times(tmp_path):
    x, times = (np.arange(2, 14) + 0.5) / 16, np.array([0.02, 0.05])
    data = xarray.DataArray(np.exp(-0.7 * np.pi**2 * times)[:, None] * np.cos(np.pi * x), {"time": times, "x": x})
    config = one_species([16], 1, 0.05, diffusion="D", initial="cos(pi*x)") | {
        "parameters": {"D": 1},
        "output": {"directory": tmp_path / "fit.run"},
        "fit": {"parameters": {"D": [0.1, 5]}, "data": [{"file": data}]},
    }
    assert mpird.fit(config, Alone(), quiet=True)["parameters"]["D"]["value"] == pytest.approx(0.7, rel=0.01)


@pytest.mark.parametrize("given", [{"file": RAMP}, {"file": RAMP["f"]}, RAMP["f"], RAMP["f"].to_xarray()])
def test_values_labelled_by_time_are_a_function_of_time(given):
    config = one_species([20], 2, 2, reaction="f") | {"parameters": {"f": given}}
    np.testing.assert_allclose(simulate(config)["u"], 2, rtol=0.01)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (NORTH_UP.rename(y="latitude"), "along 'latitude'.*rename"),
        (NORTH_UP.isel(x=[0, 2, 1, 7]), "sortby"),
        (NORTH_UP.isel(x=slice(3)), "covers x from 0.5 to 2.5"),
        (pandas.Series([1.0, 2.0], [0.5, 3]), "rename_axis"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(given, words):
    with pytest.raises(mpird.InputError, match=f"species.u.initial.*{words}"):
        simulate(one_species([8, 6], 8, 0, initial=given))
    with pytest.raises(mpird.InputError, match=f"simulation.*{words}"):
        mpird.Simulation(one_species([8, 6], 8, 1), Alone())["u"] = given


def test_near_misses_for_an_array_are_taken_or_explained():
    assert (simulate(one_species([4], 1, 0, initial=np.array(2.0)))["u"] == 2).all()
    for given, words in (([1.0] * 4, "np.array"), (np.array([np.inf, 1, 1, 1]), "u = inf")):
        with pytest.raises(mpird.InputError, match=words):
            simulate(one_species([4], 1, 0, initial=given))
