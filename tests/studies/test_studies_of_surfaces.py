"""`verify`, `fit`, `measure` and `stability`, for species on surfaces."""

import numpy as np
import pytest

import mpird
from mpird.parallel.world import Alone
from tests import surface_cases as cases
from tests.studies.fitting.test_fit import fit, write_table
from tests.support import merged, run_here, simulate
from tests.surface_cases import SHIFTED, centres, exact_on_ball, on_ball, on_side

TIMES = np.array([0.1, 0.3])


@pytest.mark.parametrize(
    ("config", "exact"),
    [
        (on_ball(2, 20), exact_on_ball),
        (on_ball(2, 20, diffusion=0) | {"time": {"end": 0.1, "step": 0.05}}, lambda at, _: exact_on_ball(at, 0)),
        (on_side(2, 12), cases.exact_on_side),
        pytest.param(on_ball(3, 14, 0.05), exact_on_ball, marks=pytest.mark.slow),
    ],
    ids=["circle", "anchored", "side", "sphere"],
)
def test_verify_estimates_the_true_error(config, exact):
    simulation = simulate(config)
    error = np.nanmax(np.abs(simulation["s"] - exact(centres(simulation.coordinates), simulation.time)))
    verdict = mpird.verify(config, Alone(), quiet=True)["species"]["s"]
    assert 0.6 < verdict["error"] / error < 1.7 and verdict["order"] > 1.5


def test_the_lattice_that_verify_advises_is_enough_and_costs_as_a_curve_does():
    needed = mpird.verify(on_ball(2, 20), Alone(), tolerance=2e-4, quiet=True)["needed"]
    simulation = simulate(on_ball(2, needed["shape"][0]))
    assert np.nanmax(np.abs(simulation["s"] - exact_on_ball(centres(simulation.coordinates), 0.1))) < 2e-4
    assert needed["cost"] == pytest.approx((needed["shape"][0] / 20) ** 3)


@pytest.mark.parametrize(("initial", "is_rough"), [("2 + (hypot(x, y) < 0.5)", False), ("2 + (x > 0.21)", True)])
def test_verify_minds_only_the_jumps_that_are_on_the_surface(initial, is_rough):
    obstacle = mpird.verify(on_ball(2, 16, 0.01, initial=initial), Alone(), quiet=True)["obstacle"]
    assert obstacle.startswith("species.s.initial is rough") if is_rough else obstacle is None


def to_fit(folder, data, config=None):
    config = config or on_ball(2, 32)
    changes = {"parameters": {"D": 1.1}, "species": {"s": {"diffusion": "D"}}}
    fitted = {"parameters": {"D": [0.1, 3]}, "data": [data]}
    return merged(config, **changes, output={"directory": str(folder / "fit.run")}, fit=fitted)


def fitted_diffusion(config):
    result = fit(config)
    assert not any("could not be checked" in warning for warning in result["warnings"])
    return result["parameters"]["D"]["value"]


def table_of_points(folder, points):
    times, places = np.repeat(TIMES, len(points)), np.tile(points, (len(TIMES), 1))
    return write_table(folder / "points.csv", t=times, x=places[:, 0], y=places[:, 1], s=exact_on_ball(places, times))


@pytest.mark.slow
def test_fit_to_points(tmp_path):
    data = {"file": table_of_points(tmp_path, cases.near_ball(2, 9, 0.03))}
    assert fitted_diffusion(to_fit(tmp_path, data)) == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_fit_to_the_recovery_of_a_bleached_arc(tmp_path):
    """The mean over the arc |θ| < a of what was 1 − cos⁸(θ/2), by its Fourier series."""
    times, orders, half = np.linspace(0.05, 0.6, 6), np.arange(1, 5), 0.6
    modes = np.array([56, 28, 8, 1]) / 128 * np.sinc(orders * half / np.pi)
    means = 1 - 35 / 128 - np.exp(-0.5 * np.outer(times, orders**2)) @ modes
    data = {"file": write_table(tmp_path / "frap.csv", t=times, s=means), "region": f"{SHIFTED[0]} > cos({half})"}
    config = to_fit(tmp_path, data, on_ball(2, 32, initial=f"1 - ((1 + {SHIFTED[0]})/2)^4"))
    assert fitted_diffusion(config) == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("background", [0, np.nan])
def test_fit_to_pictures_that_give_the_start_too(tmp_path, background):
    simulation, times = simulate(on_ball(2, 32), 0), [0, *TIMES.tolist()]
    stack = [exact_on_ball(centres(simulation.coordinates), time) for time in times]
    np.save(tmp_path / "stack.npy", np.where(np.isnan(simulation["s"]), background, stack))
    data = {"file": str(tmp_path / "stack.npy"), "times": times, "initial": True}
    assert fitted_diffusion(to_fit(tmp_path, data, on_ball(2, 32, initial=0))) == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_fit_to_frames_of_a_volume_and_its_surface(tmp_path):
    config = cases.bound(on_ball(2, 20))
    run = run_here(config, tmp_path / "data.run")
    assert fitted_diffusion(to_fit(tmp_path, {"file": str(run.directory)}, config)) == pytest.approx(0.5, rel=0.02)


def test_data_that_a_surface_cannot_give_are_refused(tmp_path):
    table = table_of_points(tmp_path, np.array([[1.03, 0], [0.5, 0]]))
    with pytest.raises(mpird.InputError, match=r"points.csv, line 3: the point is over a cell from"):
        fit(to_fit(tmp_path, {"file": table}))
    data = {"file": table, "observe": "u + s", "columns": {"observed": "s"}}
    with pytest.raises(mpird.InputError, match=r"fit.data\[1\].observe: u and s do not live on one surface"):
        fit(to_fit(tmp_path, data, cases.bound(on_ball(2, 16))))


def test_measure_takes_probes_and_flat_sides_and_refuses_the_rest(tmp_path):
    config = merged(
        on_side(3, 16, 2, diffusion=0, reaction="cos(20*t)"),
        time={"step": 0.005},
        series={"every": 0.01, "probes": {"spot": [3, 0.3, 0.3]}},
        maps={"up": {"species": "s", "rises_through": 2}},
    )
    run = run_here(config, tmp_path / "whole.run")
    assert mpird.measure(run, "period", probe="spot")["period"] == pytest.approx(np.pi / 10, rel=1e-3)
    for quantity, name in (("wavelength", "s"), ("speed", "s"), ("velocity", "up")):
        with pytest.raises(mpird.InputError, match=f"{name} is on a surface"):
            mpird.measure(run, quantity)
    flat = run_here(merged(config, output={"slice": {"x": 3}}), tmp_path / "flat.run")
    assert mpird.measure(flat, "wavelength")["wavelength"] == pytest.approx(1, rel=0.05)


def test_stability_refuses_a_surface():
    with pytest.raises(mpird.InputError, match=r"species.s.surface: the waves"):
        mpird.stability(on_ball(2, 16))


def test_verify_minds_only_the_jumps_of_a_flux_that_are_on_its_membrane():
    inner = {"diffusion": 1, "domain": "hypot(x, y) < 0.5", "initial": 1}
    outer = {"diffusion": 1, "domain": "hypot(x, y) > 0.5", "boundary": {"x_low": {"value": 0}}}
    config = on_ball(2, 16, 0.01) | {"species": {"u": inner, "v": outer}}
    config["membranes"] = [{"from": "u", "to": "v", "flux": "(u - 2*v)*(5 + (y > 0.85))"}]
    assert mpird.verify(config, Alone(), quiet=True)["obstacle"] is None
