"""Pools, and sums over the lattice within reactions and walls, against exact solutions and SciPy's integrators."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mpird
from mpird.cli.main import main
from mpird.errors import InputError, RunError
from mpird.parallel.world import Alone
from tests.manufactured import judged
from tests.manufactured_pools import PoolEntry
from tests.support import merged, orders, outputs, run_here, series_of, simulate

BALL = 4 * np.pi / 3
DISC = {"shape": [14, 14], "size": [2.4, 2.4], "origin": [-1.23, -1.18], "domain": "hypot(x, y) < 1"}
LINE, SQUARE = {"shape": [16], "size": [1]}, {"shape": [8, 8], "size": [1, 1]}
BINDING = "5*p*(1 - s) - 2*s"


def pool(initial=1, **more):
    return {"well_mixed": True, "initial": initial, **more}


def bead(cells, volume, method="euler", end=0.1):
    return {
        "parameters": {"volume": volume},
        "species": {
            "u": {"diffusion": 1, "boundary": {"x_high": {"value": "bath"}}},
            "bath": pool(reaction="-inflow(u, x_high)/volume"),
        },
        "lattice": {"shape": [cells], "size": [1], "symmetry": "spherical"},
        "time": {"end": end},
        "scheme": {"method": method},
    }


def binder(volume=1, end=0.3, **scheme):
    return {
        "parameters": {"volume": volume},
        "species": {
            "s": {"diffusion": 0.1, "initial": "0.3 + 0.2*cos(pi*x)", "reaction": BINDING},
            "p": pool(reaction=f"-total({BINDING})/volume"),
        },
        "lattice": LINE,
        "time": {"end": end},
        "scheme": scheme,
    }


def binder_exactly(volume, times, start=(0.3, 1.0)):
    """The mean of s and the pool, which obey equations of their own as the rate is linear in s."""

    def rates(_, values):
        rate = 5 * values[1] * (1 - values[0]) - 2 * values[0]
        return rate, -rate / volume

    return solve_ivp(rates, (0, times[-1]), start, "Radau", times, rtol=1e-10, atol=1e-12).y


def uptake(ratio, time):
    """Crank, The Mathematics of Diffusion, (6.30), for a bath of `ratio` times the sphere's volume."""

    def equation(q):
        return np.sin(q) * (3 + ratio * q * q) - 3 * q * np.cos(q)

    roots = np.array([brentq(equation, n * np.pi, (n + 0.5) * np.pi) for n in range(1, 40)])
    return 1 - np.sum(6 * ratio * (ratio + 1) * np.exp(-(roots**2) * time) / (9 + 9 * ratio + (roots * ratio) ** 2))


def test_a_sphere_in_a_stirred_bath_converges_at_second_order():
    errors = [abs(3 * (1 - simulate(bead(n, 2 * BALL))["bath"]) - uptake(2, 0.1)) for n in (20, 40, 80)]
    assert errors[-1] < 2e-5
    assert orders(errors).min() > 1.9


def test_adaptive_and_steady_meet_the_stirred_bath():
    assert 3 * (1 - simulate(bead(60, 2 * BALL, "adaptive"))["bath"]) == pytest.approx(uptake(2, 0.1), abs=1e-4)
    steady = simulate(bead(12, 2 * BALL, "steady"))
    assert np.append(steady["u"], steady["bath"]) == pytest.approx(2 / 3, abs=1e-8)


def exchanging(form):
    """A config, and the weights of the series' columns in the sum that it conserves."""
    u, s = {"diffusion": 1, "initial": "0.5 + 0.3*x"}, {"surface": "wall", "diffusion": 0.1, "initial": "0.3 + 0.2*y"}
    p, both = pool(capacity=0.7), {"u.total": 1, "p": 0.7}
    fed = pool(reaction="-inflow(u)/0.7")
    still = {"s": {"initial": "0.2*x"}, "u": u | {"reaction": "s - 3*u*u"}}
    still["s"]["reaction"] = "3*u*u - s"
    sides = {"x_low": {"value": "p"}, "x_high": {"flux": "2*(q - u)"}}
    two = {"p": pool(reaction="-inflow(u, x_low)/0.7"), "q": pool(0, reaction="-inflow(u, x_high)/0.2")}
    binds = {"from": "u", "to": "s", "flux": "3*u*(1 - s) - s"}
    leaks = {"from": "p", "to": "u", "flux": "2*(p - u)"}
    config, weights = {
        "corners": ({"species": {"u": u | {"boundary": {"value": "p"}}, "p": fed}, "lattice": SQUARE}, both),
        "curved value": ({"species": {"u": u | {"boundary": {"wall": {"value": "p"}}}, "p": fed}}, both),
        "reacting": (
            {"species": still | {"u": still["u"] | {"boundary": {"wall": {"flux": "p/(1 + p) - u"}}}, "p": fed}},
            both | {"s.total": 1},
        ),
        "two baths": ({"species": {"u": u | {"boundary": sides}, **two}, "lattice": SQUARE}, both | {"q": 0.2}),
        "flow": (
            {"species": {"u": u | {"velocity": [2], "boundary": sides}, **two}, "lattice": LINE},
            both | {"q": 0.2},
        ),
        "surface total": (
            {
                "species": {
                    "s": s | {"reaction": BINDING},
                    "r": s | {"diffusion": 0.02},
                    "p": pool(reaction=f"-total({BINDING})/0.7"),
                }
            },
            {"s.total": 1, "p": 0.7},
        ),
        "wall membrane": ({"species": {"u": u, "p": p}, "membranes": [leaks]}, both),
        "lined membrane": ({"species": {"u": u, "s": s, "p": p}, "membranes": [leaks, binds]}, both | {"s.total": 1}),
        "surface membrane": (
            {"species": {"s": s, "p": p}, "membranes": [{"from": "s", "to": "p", "flux": "s - 4*p*(1 - s)"}]},
            {"s.total": 1, "p": 0.7},
        ),
        "reactions": (
            {
                "species": {"u": u | {"capacity": 2}, "w": {"domain": "x > 0.1"}, "p": p, "q": pool(0)},
                "reactions": [
                    {"equation": "2 p + u <-> w", "rate": 3, "reverse_rate": 1},
                    {"equation": "p -> q", "rate": 0.5},
                ],
            },
            {"w.total": 2, "p": 0.7, "q": 1},
        ),
        "surface reactions": (
            {
                "species": {"s": s, "r": s, "p": p},
                "reactions": [{"equation": "p + s <-> r", "rate": 3, "reverse_rate": 1}],
            },
            {"r.total": 1, "p": 0.7},
        ),
    }[form]
    return {"lattice": DISC, "time": {"end": 0.08}, "series": {"every": 0.013}} | config, weights


FORMS = ("corners", "curved value", "reacting", "two baths", "flow", "surface total", "wall membrane")
FORMS += ("lined membrane", "surface membrane", "reactions", "surface reactions")
SCHEMES = {
    "euler": {},
    "strang": {"method": "strang"},
    "adaptive": {"method": "adaptive"},
    "implicit": {"method": "strang", "kinetics": "implicit"},
    "rush-larsen": {"kinetics": "rush-larsen"},
}


@pytest.mark.parametrize(
    ("form", "scheme"), [(form, [*SCHEMES][(n + shift) % 5]) for n, form in enumerate(FORMS) for shift in (0, 2)]
)
def test_an_exchange_conserves_to_rounding(form, scheme, tmp_path):
    config, weights = exchanging(form)
    series = series_of(run_here(config | {"scheme": {"tolerance": 1e-3} | SCHEMES[scheme]}, tmp_path))
    assert np.ptp(sum(weight * series[column] for column, weight in weights.items())) < 1e-13
    assert np.ptp(series["p"]) > 0.01


@pytest.mark.parametrize("scheme", [*SCHEMES.values(), {"method": "lawson"}], ids=[*SCHEMES, "lawson"])
@pytest.mark.parametrize("volume", [1, 1e-9])
def test_a_pool_of_any_size_follows_its_equation(scheme, volume, tmp_path):
    series = series_of(run_here(binder(volume, **scheme) | {"series": {"times": [0.0413, 0.1]}}, tmp_path))
    assert series["p"][1:] == pytest.approx(binder_exactly(volume, series["time"][1:])[1], rel=1e-2)
    assert np.ptp(series["s.total"] + volume * series["p"]) < 1e-14


@pytest.mark.parametrize("method", ["euler", "strang", "adaptive"])
def test_a_tiny_bath_is_a_closed_wall(method):
    start = {"species": {"u": {"initial": "cos(pi*x)"}}, "lattice": {"symmetry": None}}
    found = simulate(merged(bead(40, 1e-9, method), **start))
    decayed = np.exp(-0.1 * np.pi**2)
    assert found["u"] == pytest.approx(decayed * np.cos(np.pi * found.coordinates["x"]), abs=5e-4)
    assert found["bath"] == pytest.approx(-decayed, abs=1e-3)


@pytest.mark.parametrize("method", ["euler", "adaptive", "steady"])
def test_a_tiny_pool_finds_the_balance_of_a_saturating_uptake(method):
    """5p/(0.01 + p) = 2 mean(s), far below where it starts, and near a false root."""
    rate = "5*p/(0.01 + p) - 2*s"
    species = {"s": {"reaction": rate}, "p": {"reaction": f"-total({rate})/volume"}}
    assert simulate(merged(binder(1e-9, method=method), species=species))["p"] == pytest.approx(0.006 / 4.4, rel=1e-5)


def test_steady_says_that_a_pool_fills_for_ever():
    with pytest.raises(RunError, match="no steady state"):
        simulate(merged(binder(method="steady", tolerance=1e-2), species={"q": pool(reaction="1")}))


@pytest.mark.parametrize("method", ["strang", "adaptive", "steady"])
def test_nonlocal_logistic_growth(method):
    species = {"diffusion": 0.1, "initial": "0.1 + 0.05*cos(pi*x)", "reaction": "u*(1 - crowd)"}
    config = {"parameters": {"crowd": "mean(u)"}, "species": {"u": species}, "lattice": LINE, "time": {"end": 3}}
    found = simulate(config | {"scheme": {"method": method}})
    ripple = 0.5 * np.exp(-0.3 * np.pi**2) * np.cos(np.pi * found.coordinates["x"])
    exact = 1 if method == "steady" else (1 + ripple) / (1 + 9 * np.exp(-3))
    assert found["u"] == pytest.approx(exact, abs=1e-7 if method == "steady" else 3e-4)


def test_steady_keeps_the_conserved_sum():
    found = simulate(binder(0.5, method="steady"))
    bound = brentq(lambda s: 5 * (0.8 - s) / 0.5 * (1 - s) - 2 * s, 0, 0.8, xtol=1e-14)
    assert found["s"] == pytest.approx(bound, abs=1e-8)
    assert found["s"].mean() + 0.5 * found["p"] == pytest.approx(0.8, abs=1e-10)


def test_implicit_steps_conserve():
    found = simulate(
        merged(binder(end=30, method="adaptive"), species={"s": {"diffusion": 1e4}}, lattice={"shape": [200]})
    )
    assert found._solver.clock.lattice["is_implicit"]
    assert found["s"].mean() + found["p"] == pytest.approx(1.3, abs=1e-8)
    assert found["p"] == pytest.approx(binder_exactly(1, [30])[1, 0], abs=1e-4)


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_bath_drains_through_a_species_in_balance(method):
    """A straight profile carries the flux D × bath."""
    slab = {"capacity": 0, "diffusion": 2, "boundary": {"x_low": {"value": "bath"}, "x_high": {"value": 0}}}
    species = {"u": slab, "bath": pool(reaction="-inflow(u, x_low)/4"), "w": {"diffusion": 0.1, "reaction": "u"}}
    found = simulate({"species": species, "lattice": LINE, "time": {"end": 0.5}, "scheme": {"method": method}})
    assert found["bath"] == pytest.approx(np.exp(-0.25), abs=5e-4)
    assert found["w"].mean() == pytest.approx(1 - np.exp(-0.25), abs=1e-3)


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_pools_have_kinetics_of_their_own_that_may_outrun_the_step(method):
    species = {"u": {"diffusion": 0.01}, "a": pool(1, reaction="-20*b"), "b": pool(0, reaction="20*a")}
    species["dose"] = pool(0, reaction="100*(0.11 < t < 0.12)")
    found = simulate({"species": species, "lattice": LINE, "time": {"end": 0.2}, "scheme": {"method": method}})
    assert [found["a"], found["b"]] == pytest.approx([np.cos(4), np.sin(4)], abs=1e-3)
    assert found["dose"] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", ["strang", "adaptive"])
def test_doses_washing_out_and_setting_from_python(method):
    stimuli = [{"species": "p", "add": 2, "times": [0.1]}, {"species": "p", "set": 0, "times": [0.2]}]
    config = merged(binder(method=method), lattice={"shape": [40]})
    dosed, steered, exact = simulate(config | {"stimuli": stimuli}), simulate(config, 0.1), binder_exactly(1, [0.1])
    steered["p"] += 2
    steered.advance(0.2)["p"] = 0
    steered.parameters["volume"] = 1 + 1e-12
    exact = binder_exactly(1, [0.1], exact[:, 0] + (0, 2))
    exact = binder_exactly(1, [0.1], exact[:, 0] * (1, 0))[:, 0]
    for found in (dosed, steered.advance(0.3)):
        assert [found["s"].mean(), found["p"]] == pytest.approx(exact, abs=3e-4)
    with pytest.raises(InputError, match="one finite number"):
        steered["p"] = np.ones(40)


@pytest.mark.parametrize("scheme", ["strang", "adaptive"])
def test_neither_outputs_nor_a_restart_change_a_bit(scheme, tmp_path):
    config = exchanging("two baths")[0] | {"scheme": SCHEMES[scheme], "time": {"end": 0.1}, "output": {"every": 0.04}}
    config["scheme"] = config["scheme"] | {"tolerance": 1e-2}
    config |= {"maps": {"filled": {"species": "u", "rises_through": 0.6}}, "series": {"every": 0.02}}
    config["stimuli"] = [{"species": "q", "add": 1, "times": [0.071]}]
    whole = run_here(config, tmp_path / "whole")
    run_here(merged(config, time={"end": 0.047}), tmp_path / "parts")
    parts = run_here(config, tmp_path / "parts")
    assert outputs(parts.directory) == outputs(whole.directory)
    unwatched = simulate(config)
    assert np.array_equal(unwatched["u"], whole["u"][-1])
    assert unwatched["p"] == whole.series["p"][-1]
    assert np.array_equal(unwatched["filled"], parts.maps["filled"], equal_nan=True)
    assert np.isfinite(unwatched["filled"]).any()


def test_a_pool_is_a_column_even_with_no_series_and_may_be_used_there(tmp_path):
    run = run_here(binder(), tmp_path / "bare")
    assert run.species == ("s",)
    assert run.series["p"][-1] == pytest.approx(binder_exactly(1, [0.3])[1, 0], abs=3e-3)
    series = run_here(binder() | {"series": {"values": {"all": "p + total(s)"}}}, tmp_path / "own").series
    assert series["all"] == pytest.approx(1.3, abs=1e-14)


def test_a_run_ends_when_its_pool_is_steady_too():
    slow = {"species": {"q": pool(reaction="-0.5*(q - 0.5)")}, "time": {"until": "steady"}}
    found = simulate(merged(binder(end=1000, method="adaptive", tolerance=1e-3), **slow))
    assert 15 < found.time < 200
    assert found["q"] == pytest.approx(0.5, abs=1e-4)


def test_the_functions_names_may_still_name_species_and_parameters():
    species = {"total": {"initial": 1, "reaction": "-mean*total*inflow"}, "inflow": pool(2)}
    config = {"parameters": {"mean": 0.5}, "species": species, "lattice": LINE, "time": {"end": 1}}
    assert simulate(config | {"scheme": {"method": "adaptive"}})["total"] == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species": {"p": {"diffusion": 1}}}, "species.p.diffusion: cannot be combined with `well_mixed`"),
        ({"species": {"p": {"reaction": "s - p"}}}, r"species.p.reaction: .* s differs .* total\("),
        ({"species": {"p": {"capacity": 0}}}, "species.p.capacity: .* must be positive"),
        ({"species": {"p": {"initial": "x"}}}, "species.p.initial: cannot depend on position"),
        ({"species": {"p": {"reaction": "inflow(p)"}}}, "species.p.reaction: p is well mixed"),
        ({"species": {"p": {"reaction": "inflow(s, wall)"}}}, "species.p.reaction: s has no wall 'wall'"),
        ({"species": {"p": {"reaction": "ecg(s, 0, 0, 1)"}}}, "species.p.reaction: ecg"),
        ({"species": {"s": {"capacity": "p"}}}, r"species.s.capacity: cannot depend on a pool \(p\)"),
        ({"species": {"s": {"diffusion": "m"}}, "parameters": {"m": "mean(s)"}}, "species.s.diffusion: uses a param"),
        ({"holds": [{"species": "p", "region": 1, "value": 1}]}, r"holds\[1\].species: p is well mixed"),
        ({"stimuli": [{"species": "p", "set": 1, "when": "t > 1"}]}, r"stimuli\[1\].when: acts cell by cell"),
        ({"stimuli": [{"species": "s", "set": 1, "when": "p > 1"}]}, r"stimuli\[1\].when: cannot watch a pool"),
        ({"stimuli": [{"species": "p", "set": "s", "times": [1]}]}, r"stimuli\[1\].set: must be one number"),
        ({"membranes": [{"from": "p", "to": "s", "flux": "p"}]}, r"membranes\[1\]: s has no domain"),
        ({"series": {"values": {"p": "total(s)"}}}, "series.values.p: the column of the pool"),
        ({"output": {"species": ["p"]}}, "output.species: p is well mixed"),
    ],
)
def test_refusals_name_the_key(changes, message):
    with pytest.raises(InputError, match=message):
        mpird.check(merged(binder(), **changes))


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_pool_that_blows_up_is_named(method):
    config = merged(binder(end=2, method=method, tolerance=1e-2), species={"q": pool(reaction="q^2")})
    with pytest.raises(RunError, match=r"species.q.reaction: q cannot be followed past t = (0\.9|1\.0)"):
        simulate(config)


def test_stability_refuses_pools():
    with pytest.raises(InputError, match=r"species\.p\.well_mixed"):
        mpird.stability(binder())


def test_a_sweep_and_a_page_show_a_pool(tmp_path):
    config = binder(end=0.1, method="adaptive") | {"output": {"directory": str(tmp_path / "case.run")}}
    config["species"] = dict(reversed(config["species"].items()))
    table = mpird.sweep(config, {"volume": [0.5, 2]}, Alone(), quiet=True)
    assert [row["p"] for row in table] == pytest.approx(
        [binder_exactly(volume, [0.1])[1, 0] for volume in (0.5, 2)], rel=1e-3
    )
    assert main(["plot", str(table[0]["run"]), "-o", str(tmp_path / "page.html")]) == 0
    assert re.search(r'"name": ?"p"', (tmp_path / "page.html").read_text())


def test_verify_estimates_a_pools_error():
    config = bead(20, 2 * BALL)
    true = abs(simulate(config)["bath"] - (1 - uptake(2, 0.1) / 3))
    assert mpird.verify(config, Alone(), quiet=True)["species"]["bath"]["error"] == pytest.approx(true, rel=0.3)


@pytest.mark.slow
def test_a_table_with_no_position_fits_a_pool(tmp_path):
    times = np.linspace(0.02, 0.1, 5)
    rows = "".join(f"{time},{1 - uptake(2, time) / 3}\n" for time in times)
    (tmp_path / "bath.csv").write_text(f"t,bath\n{rows}")
    config = merged(bead(24, 2 * BALL), parameters={"D": 0.6}, species={"u": {"diffusion": "D"}})
    config["fit"] = {"parameters": {"D": [0.1, 3]}, "data": [{"file": str(tmp_path / "bath.csv")}]}
    # Another pool comes first, and must not be taken for the one that was measured.
    config["species"] = {"idle": pool(5), **config["species"]}
    config["output"] = {"directory": str(tmp_path / "out")}
    assert mpird.fit(config, Alone(), quiet=True)["parameters"]["D"]["value"] == pytest.approx(1, abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [PoolEntry("value", "ellipse"), PoolEntry("volume", "ellipse", "adaptive")], ids=str)
def test_manufactured_solutions_converge_at_second_order(entry):
    verdict = judged(entry)
    assert verdict.passes, str(verdict)


def alone(method, end, u=None, **pools):
    species = {"u": {"diffusion": 1} | (u or {}), **pools}
    return {"species": species, "lattice": LINE, "time": {"end": end}, "scheme": {"method": method}}


@pytest.mark.parametrize("method", ["euler", "adaptive"])
@pytest.mark.parametrize(
    ("reaction", "gain"),
    [
        ("exp(-((t - 6)/0.2)^2)/0.2", np.sqrt(np.pi)),
        ("exp(-((clock - 6)/0.2)^2)/0.2", np.sqrt(np.pi)),
        ("5 < clock < 5.5", 0.5),
        ("5 < mean(u) < 5.5", 0.5),
    ],
)
def test_no_stretch_passes_over_a_pulse(reaction, gain, method):
    config = alone(method, 10, {"reaction": 1}, clock=pool(0, reaction=1), p=pool(reaction=reaction))
    assert simulate(config)["p"] == pytest.approx(1 + gain, abs=2e-3)


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_pool_runs_out_and_does_not_jump_the_pole_of_its_rate(method):
    assert simulate(alone(method, 2, p=pool(reaction="-p/(1e-6 + p)")))["p"] == pytest.approx(0, abs=1e-7)
    wall = {"boundary": {"x_low": {"flux": "p/(1e-4 + p)"}}}
    done = simulate(alone(method, 2, wall, p=pool(reaction="-inflow(u, x_low)")))
    assert (done["p"], done["u"].mean()) == pytest.approx((0, 1), abs=1e-7)


def test_a_root_of_a_pool_that_has_run_out_is_0():
    assert simulate(alone("euler", 3, p=pool(reaction="-sqrt(p)")))["p"] == pytest.approx(0, abs=1e-7)


def test_steady_does_not_take_a_slow_drift_for_rest():
    with pytest.raises(RunError, match="far too slow"):
        mpird.Simulation(alone("steady", 1, p=pool(reaction="1e-14*(2 - p)"))).advance(0)["p"]


def test_a_pool_that_is_lost_in_rounding_warns():
    wall = {"initial": 1, "boundary": {"x_low": {"flux": "1e-13*(p - u)"}}}
    with pytest.warns(RuntimeWarning, match="lost in the rounding"):
        simulate(alone("euler", 1, wall, p=pool(0, capacity=1e-13, reaction="-inflow(u, x_low)")))


def test_a_total_that_is_over_another_space_than_its_term_warns():
    config = alone("euler", 1, {"domain": "x < 0.25", "reaction": "2*p"}, p=pool(reaction="-total(2*p)"))
    assert any("does not name u" in text for text in mpird.check(config)["warnings"])


def test_steady_takes_long_steps_with_a_flow_that_returns_through_a_pool():
    flow = {"diffusion": 0.05, "velocity": [1], "boundary": {"x_low": {"flux": "p"}, "x_high": "outflow"}}
    done = mpird.Simulation(alone("steady", 1, flow, p=pool(capacity=0.5, reaction="-inflow(u)"))).advance(0)
    np.testing.assert_allclose([done["p"], *done["u"]], 1 / 3, rtol=1e-6)
    assert done._solver.step < 5000


def test_a_bolus_at_the_start_does_not_loosen_what_follows():
    config = alone("adaptive", 2, p=pool(0, reaction="1e9*(t < 1e-9) - p^2"))
    assert simulate(config)["p"] == pytest.approx(1 / 3, rel=1e-3)


def test_the_pool_that_has_no_value_is_named():
    with pytest.raises(RunError, match=r"species\.q\.reaction"):
        simulate(alone("adaptive", 1, p=pool(reaction="-p"), q=pool(0, reaction="log(q - 1)")))
