"""`adaptive` says what will get it past a rate that switches, and leaves alone a run that gets somewhere."""

import re

import numpy as np
import pytest

import mpird
from tests.models import advice_in
from tests.support import one_species, simulate

ADAPTIVE = {"method": "adaptive"}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("mpird.stepping.crawl._STRETCH", 150)
    monkeypatch.setattr("mpird.stepping.crawl._MOST_STRETCHES", 2)


def slab(rate):
    return one_species([20], 1, 1000, ADAPTIVE, initial=1, reaction=rate, boundary={"x_low": {"value": 1}})


def complaint(config):
    with pytest.raises(mpird.RunError, match=r"u is stuck at a switch in species\.u\.reaction") as caught:
        simulate(config)
    return str(caught.value)


@pytest.mark.parametrize("rate", ["-8*(u > 0)", "where(u <= 0, 0, -8)"])
def test_uptake_of_order_zero_is_mended_in_each_way(rate):
    """The steady state is (1 − 2x)² up to x = 1/2, and 0 beyond."""
    said = complaint(slab(rate))
    mended = [mpird.load(slab(rate), way) for way in advice_in(said)]
    if rate == "-8*(u > 0)":
        mended.append(slab(rate.replace(*re.findall("`(.*?)`", said))))
    assert mended
    for config in mended:
        run = simulate(config, 1)
        np.testing.assert_allclose(run["u"], np.maximum(1 - 2 * run.coordinates["x"], 0) ** 2, atol=0.01)


@pytest.mark.parametrize(("rate", "level"), [("5 - 20*(u > 0)", 0), ("20*(u < 3) - u", 3)])
def test_a_thermostat_with_no_diffusion_is_given_a_step(rate, level):
    config = one_species([2], 1, 100, ADAPTIVE, diffusion=0, initial=1, reaction=rate)
    (way,) = advice_in(complaint(config))
    assert simulate(mpird.load(config, way), 1)["u"] == pytest.approx(level, abs=0.03)


@pytest.mark.parametrize("rate", ["5 - 20*u/(abs(u) + 1e-300)", "5 - 20*tanh(1e30*u)", "5 - 20*u^0.01"])
def test_a_function_as_steep_as_a_jump_is_to_be_spread(rate):
    said = complaint(one_species([2], 1, 100, ADAPTIVE, diffusion=0, initial=1, reaction=rate))
    (gentle,) = re.findall("`(.*?)`", said)
    mended = one_species([2], 1, 100, ADAPTIVE, diffusion=0, initial=1, reaction=f"5 - 20*{gentle}")
    assert "implicit" not in said and simulate(mended)["u"] == pytest.approx(0, abs=1e-3)


def test_a_front_that_throws_a_switch_once_in_each_cell_goes_on():
    config = one_species([300], 60, 1e6, ADAPTIVE, initial="x < 10", reaction="(u > 0.2) - u")
    # McKean's front has the speed (1 − 2a)/√(a (1 − a)) = 1.5.
    assert 0.2 * (simulate(config, 6)["u"] > 0.2).sum() == pytest.approx(10 + 1.5 * 6, abs=1.5)
