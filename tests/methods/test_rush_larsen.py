"""Gates, the economical form of their rates, and the limits of 0/0."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpird
from mpird.cli.main import main
from mpird.methods.plan import make_plan
from mpird.model.gates import gates_of
from mpird.parallel.world import Alone
from tests.studies.importing.sources import shared
from tests.support import merged, orders, simulate
from tools import niederer

# Hodgkin and Huxley's axon. Two of its rates are 0/0, at −40 and −55 mV.
RATES = {
    "m": ("0.1*(V + 40)/(1 - exp(-(V + 40)/10))", "4*exp(-(V + 65)/18)", 0.053),
    "h": ("0.07*exp(-(V + 65)/20)", "1/(1 + exp(-(V + 35)/10))", 0.596),
    "n": ("0.01*(V + 55)/(1 - exp(-(V + 55)/10))", "0.125*exp(-(V + 65)/80)", 0.318),
}
AXON = {"V": {"reaction": "-120*m*m*m*h*(V - 50) - 36*n*n*n*n*(V + 77) - 0.3*(V + 54.4)", "initial": -50}}
AXON |= {
    name: {"reaction": f"{a}*(1 - {name}) - {b}*{name}", "initial": start} for name, (a, b, start) in RATES.items()
}


def cell(species, step, end, cells=1, **scheme):
    lattice = {"shape": [cells], "spacing": 1}
    return {
        "species": species,
        "lattice": lattice,
        "time": {"step": step, "end": end},
        "scheme": {"kinetics": "rush-larsen"} | scheme,
    }


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("strang", 2)])
@pytest.mark.slow
def test_the_order_on_an_action_potential(method, order):
    def rates(_, values):
        return [eval(one["reaction"], dict(zip(AXON, values, strict=True), exp=np.exp)) for one in AXON.values()]

    exact = solve_ivp(rates, (0, 3), [one["initial"] for one in AXON.values()], "Radau", rtol=1e-11, atol=1e-13).y[
        0, -1
    ]
    errors = [abs(simulate(cell(AXON, step, 3, method=method))["V"][0] - exact) for step in (0.004, 0.002, 0.001)]
    assert orders(errors) == pytest.approx(order, abs=0.15), errors


@pytest.mark.parametrize("method", ["euler", "strang"])
@pytest.mark.parametrize("rate", [0, 1e-12, 1, 1e3, 1e15])
@pytest.mark.parametrize("form", ["k*(2 - w)", "(2 - w)/(1/(k + 1e-300*a^2))", "k*(1 - w)*2 + k*w"])
def test_a_gate_is_exact_at_any_rate(method, rate, form):
    config = cell({"w": {"reaction": form}, "a": {"initial": 1}}, 0.3, 1, method=method) | {"parameters": {"k": rate}}
    assert simulate(config)["w"][0] == pytest.approx(-2 * np.expm1(-rate), rel=1e-11, abs=1e-200)


def test_what_counts_as_a_gate():
    rates = {
        "gate": "(u^2 - gate)/(1 + u^2)",
        "switched": "where(u > 0, -switched, 1 - switched)",
        "u": "u*(1 - u) - gate",
        "kinked": "-abs(kinked)",
        "stepped": "where(stepped > 1, -stepped, 1)",
        "clock": "1",
        "free": "bound - 2*k*free",
        "bound": "-(bound - k*free*2)",
    }
    config = cell({name: {"reaction": rate} for name, rate in rates.items()}, 1, 1) | {"parameters": {"k": 3}}
    assert gates_of(make_plan(mpird.load(config)).system) == ["gate", "switched"]


def test_species_that_turn_into_each_other_are_conserved():
    config = cell({"a": {"initial": 1}, "b": {}}, 0.1, 1) | {
        "reactions": [{"equation": "a <-> b", "rate": 3, "reverse_rate": 1}]
    }
    run = simulate(config)
    assert run["a"] + run["b"] == pytest.approx(1, rel=1e-14) and run["a"] == pytest.approx(0.26, abs=0.02)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("seed", range(4))
def test_the_economical_rates_are_the_written_ones(seed, precision):
    generator = np.random.default_rng(seed)

    def exponential():
        shift, scale = generator.integers(-40, 40), generator.choice([5, 10, 20, 7.3])
        return generator.choice(
            [f"exp((a + {shift})/{scale})", f"exp(({shift} - a)/{scale})", f"exp(-(a*a)/{scale}/99)"]
        )

    rate = " + ".join(f"3*{exponential()}/(1 + {exponential()})*(2/(a*a + {exponential()}))/7" for _ in range(5))
    species = {"a": {"initial": "x - 100"}, "b": {"reaction": rate}}
    run = simulate(cell(species, 1, 1, cells=200, precision=precision))
    exact = eval(rate, {"a": run["a"].astype(float), "exp": np.exp})
    np.testing.assert_allclose(run["b"], exact, 1e-12 if precision == "double" else 1e-5)


def test_exponentials_overflow_and_underflow_as_they_should():
    species = {"a": {"initial": "1e6*(x - 1.5)"}, "b": {"reaction": "1/(1 + exp(a)) + 1/(1 + exp(-2*a)) + exp(-1/a^2)"}}
    assert simulate(cell(species, 1, 1, cells=3))["b"] == pytest.approx([2, 1, 2])


@pytest.mark.parametrize(
    "scheme", [{}, {"kinetics": "explicit"}, {"kinetics": "implicit"}, {"method": "adaptive"}], ids=str
)
@pytest.mark.parametrize(
    ("rate", "point", "limit"),
    [
        ("0.1*(a + 40)/(1 - exp(-(a + 40)/10))", -40, 1),
        ("2/(exp(2*(a - 15)*k) - 1)*(0.25*exp(2*(a - 15)*k) - 2)*(a - 15)", 15, -1.75 / 0.0374),
        ("(exp(0.04*(a + 77)) - 1)/((a + 77)*exp(0.04*(a + 35)))", -77, 0.04 * np.exp(1.68)),
        ("(a - 0.015)/(exp((a - 0.015)/0.013) - 1)", 0.015, 0.013),
        ("(3*a - a*exp(-a/25))/(1 - exp(-a/25))", 0, 50),
        ("sin(a)/a", 0, 1),
    ],
)
def test_zero_over_zero_gives_its_limit_at_the_point_and_around_it(scheme, rate, point, limit):
    species = {"a": {"initial": f"{point} + {abs(point) or 1}*(ix - 20)^9*2e-21"}, "b": {"reaction": rate}}
    values = simulate(merged(cell(species, 1, 1, cells=41, **scheme), parameters={"k": 0.0374}))["b"]
    np.testing.assert_allclose(values, limit, 1e-7)
    assert values[20] == pytest.approx(limit, rel=1e-12)


@pytest.mark.parametrize(("rate", "limit"), [("(1 - cos(a))/a^2", 0.5), ("a^2/(a + a^2)", 0), ("log(1 + a)/a", 1)])
def test_zeros_of_other_orders(rate, limit):
    assert simulate(cell({"a": {}, "b": {"reaction": rate}}, 1, 1))["b"] == pytest.approx(limit)


def test_a_true_pole_still_stops_the_run():
    with pytest.raises(mpird.RunError, match="not finite"):
        simulate(cell({"a": {}, "b": {"reaction": "(a + 1)/(exp(a) - 1)"}}, 1, 1))


@pytest.mark.parametrize("method", ["euler", "strang"])
def test_stepping_in_place_changes_no_bit(monkeypatch, method):
    config = merged(cell(AXON, 0.01, 1.234, cells=50, method=method), species={"V": {"diffusion": 3}})
    config["stimuli"] = [{"species": "V", "region": "x < 9", "add": 7, "every": 0.333}]

    def states():
        run = mpird.Simulation(config, Alone())
        return [run.advance(time)[name].tobytes() for time in (0.07, 0.505, 1.234) for name in AXON], run._solver.method

    in_place, method = states()
    assert method.steps_in_place
    monkeypatch.setattr(type(method), "steps_in_place", property(lambda _: False, lambda *_: None))
    assert states()[0] == in_place


@pytest.fixture(scope="module")
def slab(tmp_path_factory):
    return niederer.prepare(shared("cellml/TenTusscher2006Epi.cellml"), tmp_path_factory.mktemp("slab"))


@pytest.mark.slow
def test_a_heart_cell_has_its_published_duration_and_no_warning(slab, capsys):
    changes = {
        "lattice": {"shape": [1], "size": [1]},
        "species.V.diffusion": 0,
        "parameters.stimulus": "35.714*(t < 2)",
    }
    changes |= {"time": {"step": 0.02, "end": 400}, "series": {"every": 0.1, "probes": {"cell": [0.5]}}}
    run = mpird.run(mpird.load(slab, changes | {"scheme.method": "strang"}), Alone(), quiet=True)
    assert main(["measure", str(run.directory), "apd", "--probe", "cell", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["apd"] == pytest.approx(289.8, rel=0.005)
    assert run.maps["activation"] == pytest.approx(1.223, abs=0.01) and not any(
        "Δt" in one or "negative" in one for one in run.summary["warnings"]
    )


@pytest.mark.slow
def test_a_fine_cable_has_its_published_speed(slab):
    assert niederer.cable_speed(slab, "across", Alone()) == pytest.approx(0.2217, rel=0.015)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_vector_width_changes_no_bit(tuned, monkeypatch, precision):
    """AVX-512 scales by a power of 2 in one instruction, and other processors in several."""
    species = {"a": {"initial": "(x - 100)*8"}, "b": {"reaction": "(1/(1 + exp(a)) - b)/(1 + exp(-a/3))"}}
    results = set()
    for bits in (128, 512):
        monkeypatch.setattr("mpird.kernels.library.vector_bits", lambda bits=bits: bits)
        results.add(simulate(cell(species, 1, 1, cells=200, precision=precision))["b"].tobytes())
    assert len(results) == 1


@pytest.mark.parametrize("reaction", ["u/(1e-12 + u)", "u^4/(1e-7^4 + u^4)", "u^3/(1e-8^3 + u^3)"])
def test_a_half_saturation_in_moles_is_not_taken_for_a_zero(reaction):
    species = {"u": {"reaction": "-1e-12*u"}, "product": {"reaction": reaction}}
    assert simulate(cell(species, 0.1, 1))["product"] == 0
