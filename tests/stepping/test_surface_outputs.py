"""Probes, regions, stimuli and Python's access, for species on surfaces."""

import numpy as np
import pytest

import mpird
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.world import NO_MPI_ADVICE
from mpird.stepping.work import grid_for
from tests import surface_cases as cases
from tests.support import merged, run_here, simulate
from tests.surface_cases import SHIFTED, ball, centres, exact_on_ball, on_ball, on_side, probes_at

X, Y, _ = SHIFTED


def last(run, names):
    return np.array([run.series[name][-1] for name in names])


def probed(run, count, name="s"):
    return last(run, [f"{name}@p{number}" for number in range(count)])


@pytest.mark.parametrize(("dimension", "counts"), [(2, (20, 80)), pytest.param(3, (14, 42), marks=pytest.mark.slow)])
def test_probes_and_regions_on_a_ball_are_second_order(tmp_path, dimension, counts):
    angle, errors = np.arccos(0.8), []
    means = [np.sin(2 * angle) / (4 * angle), 1 / np.pi] if dimension == 2 else [0.36, 2 / (3 * np.pi)]
    # The second region's edge runs along the surface itself.
    regions = {"cap": f"{X} + {Y} > 0.8*sqrt(2)", "quarter": f"({ball(dimension)})*({X} > 0)*({Y} > 0)"}
    for cells in counts:
        points = cases.near_ball(dimension, 40, 0.8 * 2.6 / cells)
        config = on_ball(dimension, cells, 0.02) | {"series": {"probes": probes_at(points), "regions": regions}}
        run = run_here(config, tmp_path / f"{cells}.run")
        in_regions = last(run, ["s@cap", "s@quarter"]) - 2 - np.array(means) * np.exp(-dimension * 0.02)
        errors.append([np.abs(probed(run, 40) - exact_on_ball(points, 0.02)).max(), np.abs(in_regions).max()])
    assert (np.log(np.divide(*errors)) / np.log(counts[1] / counts[0]) > 1.6).all()
    assert max(errors[1]) < 0.4 * (2.6 / counts[1]) ** 2


@pytest.mark.parametrize("dimension", [2, 3])
def test_probes_and_regions_on_a_periodic_side(tmp_path, dimension):
    points = np.array([[3, 0, 0], [3, 0.99, 0.7], [2.9, 0.43, 0.2], [2.8, 0.5, 0.3]])[:, :dimension]
    series = {"probes": probes_at(points), "regions": {"strip": "(y < 0.31)*(x >= 3)"}}
    run = run_here(on_side(dimension, 24) | {"series": series}, tmp_path / "side.run")
    np.testing.assert_allclose(probed(run, 3), cases.exact_on_side(points[:3], 0.02), atol=6e-4)
    assert np.isnan(run.series["s@p3"]).all()
    mean = (np.sin(2 * np.pi * 0.31 + 1) - np.sin(1)) / (2 * np.pi * 0.31) * np.exp(-0.04 * np.pi**2)
    assert run.series["s@strip"][-1] == pytest.approx(2 + mean, abs=2e-3)


def test_a_probe_keeps_to_its_own_layer(tmp_path):
    """The layers are 2.4 cells apart."""
    config = on_ball(2, 26, 0, surface="abs(y - 0.2*x) < 0.125", initial="x + 10*(y > 0.2*x)")
    points = np.array([[0.3, 0.185], [0.3, -0.065], [0.3, 0.5]])
    run = run_here(config | {"series": {"probes": probes_at(points)}}, tmp_path / "layers.run")
    np.testing.assert_allclose(probed(run, 3), [10.3, 0.3, np.nan], atol=1e-4)


@pytest.mark.parametrize("surface", ["wall", "x_high"])
def test_a_point_in_1d_and_the_wall_value_beside_it(tmp_path, surface):
    """At the steady state u = 2 − x/L, as u(L) = s = 1 sends a flux of 1/L, which s then loses."""
    length = 0.87 if surface == "wall" else 1.0
    config = {
        "species": {
            "u": {"diffusion": 1, "initial": 1, "boundary": {"x_low": {"value": 2}}},
            "s": {"surface": surface, "initial": 0.5, "reaction": f"-s/{length}"},
        },
        "membranes": [{"from": "u", "to": "s", "flux": f"(2*u - s)/{length}"}],
        "lattice": {"shape": [16], "size": [1]} | ({"domain": "x < 0.87"} if surface == "wall" else {}),
        "scheme": {"method": "steady", "tolerance": 1e-8},
        "series": {"probes": {"p0": [length], "p1": [0.5]}, "regions": {"right": "x > 0.5", "left": "x < 0.5"}},
    }
    found = last(run_here(config, tmp_path / "line.run"), ["u@p0", "s@p0", "s@right", "s@p1", "s@left"])
    np.testing.assert_allclose(found, [1, 1, 1, np.nan, np.nan], atol=1e-6)


def test_a_probe_on_a_curved_wall_that_binds_gives_the_wall_value(tmp_path):
    """With a source of 4 in the disc, 2 leaves through the wall. So s = 2 and u = 3 there, and u = 4 − r²."""
    points = cases.near_ball(2, 12, 0)
    config = merged(
        cases.bound(on_ball(2, 32, reaction="-s", initial=1)),
        species={"u": {"reaction": 4}},
        scheme={"method": "steady"},
        series={"probes": probes_at(points)},
    )
    config["membranes"][0]["flux"] = "2*(u - s)"
    run = run_here(config, tmp_path / "disc.run")
    np.testing.assert_allclose(probed(run, 12, "u"), 3, atol=0.01)
    np.testing.assert_allclose(probed(run, 12), 2, atol=0.01)


def test_a_region_that_meets_no_species_is_refused(tmp_path):
    config = on_ball(2, 20) | {"series": {"regions": {"middle": "hypot(x, y) < 0.5"}}}
    for action in (lambda: mpird.check(config), lambda: run_here(config, tmp_path / "none.run")):
        with pytest.raises(mpird.InputError, match=r"series.regions.middle: holds no part of the surface"):
            action()


@pytest.mark.parametrize("dimension", [2, 3])
def test_setting_back_what_was_read_changes_no_bit(dimension):
    config = cases.bound(on_ball(dimension, 16, 0.02, initial="1 + random()"))
    plain, steered = (simulate(config, 0.01) for _ in range(2))
    plain["u"] = plain["u"]
    # What is given off the surface does not count.
    steered["s"] = np.nan_to_num(steered.gather("s"), nan=-7)
    np.testing.assert_array_equal(steered.advance()["s"], plain.advance()["s"])


def test_hidden_cells_follow_what_is_set():
    simulation = simulate(on_ball(2, 64, initial="5*random()"), 0)
    simulation["s"] = np.where(np.isnan(simulation["s"]), 0, 3)
    assert np.nanmax(np.abs(simulation.advance(0.002)["s"] - 3)) < 1e-12
    simulation["s"] = exact_on_ball(points := centres(simulation.coordinates), 0)
    assert np.nanmax(np.abs(simulation.advance(0.003)["s"] - exact_on_ball(points, 0.001))) < 5e-4


@pytest.mark.parametrize(("before", "after"), [(0.5, 0.1), (0.1, 0.5), (0, 0.5), (0.5, 0)])
def test_a_change_of_diffusion(before, after):
    """The masses of the cells change with it, and with no diffusion there are no hidden ones."""
    config = on_ball(2, 48, diffusion="D") | {"parameters": {"D": before}}
    config["species"]["u"] = {"diffusion": 0.5}
    simulation = simulate(config, 0.05)
    simulation.parameters["D"] = after
    exact = exact_on_ball(centres(simulation.coordinates), 0.05, before + after)
    assert np.nanmax(np.abs(simulation.advance()["s"] - exact)) < 1.5e-3


@pytest.mark.parametrize("cells", [40, 30, 90])
def test_a_frame_starts_another_run(tmp_path, cells):
    first = run_here(on_ball(2, 40, 0.05), tmp_path / "first.run")
    config = on_ball(2, cells, 0.002, initial={"file": str(first.directory / "frames" / "000001.h5")})
    assert not mpird.check(config)["warnings"]
    simulation = simulate(config, 0)
    if cells == 40:
        np.testing.assert_array_equal(simulation["s"], first["s"][-1])
    assert np.nanmax(np.abs(simulation.advance()["s"] - exact_on_ball(centres(simulation.coordinates), 0.052))) < 2.5e-3


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_stimuli_and_maps_are_at_the_surfaces_points(method):
    """No centre has x > 2.99. There, the clock s = t sets off r at t = 0.3, and r takes the value of x."""
    config = on_side(2, 8, 0.5, initial=0, reaction=1, diffusion=0)
    config["species"]["r"] = {"surface": "x_high"}
    config |= {
        "stimuli": [{"species": "r", "when": "s > x/10", "region": "(x > 2.99)*(y < 0.5)", "set": "x"}],
        "maps": {"fired": {"species": "r", "rises_through": 1}},
        "scheme": {"method": method},
        "time": {"end": 0.5} | ({"step": 0.002} if method == "euler" else {}),
    }
    assert not mpird.check(config)["warnings"]
    simulation = simulate(config)
    np.testing.assert_allclose(simulation["r"][:, -1], [3] * 4 + [0] * 4)
    np.testing.assert_allclose(simulation["fired"][:, -1], [0.3] * 4 + [np.nan] * 4, atol=0.003)
    assert np.isnan(simulation["fired"][:, :-1]).all()


def test_what_holds_only_off_the_surface_raises_no_alarm(tmp_path):
    """At the middle the start is 0/0 and the kinetics are stiff, as they are wherever s = 0."""
    reaction = "-0.1*s/(1e-6 + s) - 1e5*s*(hypot(x, y) < 0.5)"
    config = cases.bound(on_ball(2, 21, initial="2 + x/sqrt(x^2 + y^2 - 0.25)/2", reaction=reaction))
    assert not mpird.check(config)["warnings"]
    assert set(run_here(config, tmp_path / "calm.run").summary["warnings"]) <= {NO_MPI_ADVICE}
    stiff = on_ball(2, 21, reaction="-1e5*s*(hypot(x, y) > 0.5)")
    assert "the kinetics are stiff" in mpird.check(stiff)["warnings"][0]


@pytest.mark.parametrize(("region", "words"), [("hypot(x, y) < 0.5", "holds no point"), (ball(2), "has its edge in")])
def test_a_doubtful_region_on_a_surface_warns(region, words):
    config = on_ball(2, 24) | {"holds": [{"species": "s", "region": region, "value": 1}]}
    (warning,) = mpird.check(config)["warnings"]
    assert warning.startswith(f"holds[1].region {words}")


def test_check_says_where_species_live_and_refuses_a_surface_that_is_not_there():
    text = " ".join(mpird.check(cases.bound(on_ball(2, 16)))["text"].split())
    assert f"u: in its own domain s: on the edge of {ball(2)} bindings membranes[1]: from u to s" in text
    with pytest.raises(mpird.InputError, match=r"species.s.surface: has no edge"):
        mpird.check(on_ball(2, 16, surface=ball(2, 5)))


def test_ranks_share_a_surface_evenly():
    config = on_ball(2, 256, surface="hypot(x - 0.8, y - 0.8) < 0.4")
    grid = grid_for(make_method(make_plan(mpird.load(config))), 4)
    is_shown = np.isfinite(simulate(config, 0)["s"])
    assert max(is_shown[grid.block(rank).slices].sum() for rank in range(4)) < 0.35 * is_shown.sum()
