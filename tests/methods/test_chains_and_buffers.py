"""Rush-Larsen kinetics on species that pass matter to each other: Markov chains, buffers and partners in a reaction."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import erf

import mpird
from mpird.cli.main import main
from mpird.methods.plan import make_plan
from mpird.model.gates import roles_of
from mpird.parallel.world import Alone
from tests.support import fields, merged, orders, run_here, simulate

METHODS = ["euler", "strang"]


def cell(rates, initial, step, end, **scheme):
    return {
        "species": {name: {"reaction": rate, "initial": initial.get(name, 0)} for name, rate in rates.items()},
        "lattice": {"shape": [1], "spacing": 0.2},
        "time": {"step": step, "end": end},
        "scheme": {"kinetics": "rush-larsen"} | scheme,
    }


def as_function(rates):
    """The rates of all species in any number of cells, by Python's own reading of them."""
    code = compile("[" + ", ".join(rates.values()).replace("^", "**") + "]", "rates", "eval")
    return lambda t, values: np.array(eval(code, dict(zip(rates, values, strict=True), exp=np.exp, t=t)))


def exact(rates, initial, end):
    start = [initial.get(name, 0) for name in rates]
    return solve_ivp(as_function(rates), (0, end), start, "LSODA", rtol=1e-11, atol=1e-14).y[:, -1]


def sodium_channel():
    """Twelve states, in two rows of six. At the peak of an action potential, the fastest rate is above 1e4 per ms."""
    up, down, moves = "60*exp(V/10)", "0.4*exp(-V/20)", []
    for row, (ahead, back) in {"C": (1, 1), "I": (2, 0.5)}.items():
        moves += [
            (f"{row}{n}", f"{row}{n + 1}", f"{(4 - n) * ahead}*{up}", f"{(n + 1) * back}*{down}") for n in range(4)
        ]
    moves += [("C4", "O", 150, 40), ("I4", "I5", 150, 4), ("O", "I5", 0.8, 0.008)]
    moves += [(f"C{n}", f"I{n}", 0.01 * 2**n, 0.5 / 2**n) for n in range(5)]
    rates = {}
    for one, other, ahead, back in moves:
        rates[one] = rates.get(one, "") + f" - {ahead}*{one} + {back}*{other}"
        rates[other] = rates.get(other, "") + f" + {one}*({ahead}) - {other}*({back})"
    return rates


CHANNEL = sodium_channel()
CALCIUM_CURRENT = "0.5*(V - 60)/(1 + exp(-(V + 10)/6))/(1 + c/0.2)"
BINDING = "(100*c*(2.4 - b) - 60*b)"
# A heart cell of this file's own. Calcium enters a small space, where a buffer binds it at 300 per ms.
HEART = {
    "V": f"-9*O*(V - 55) - {CALCIUM_CURRENT} - (0.4/(1 + exp((V + 70)/12)) + 0.6*w)*(V + 85)",
    "w": "(1/(1 + exp(-(V + 20)/8)) - w)/40",
    "c": f"-0.008*{CALCIUM_CURRENT} - 2*{BINDING} - (c - bulk)/4",
    "b": BINDING,
    "bulk": "(c - bulk)/4/20 - 0.01*bulk/(bulk + 0.1)",
} | CHANNEL
AT_REST = {"V": -85, "C0": 0.98, "I0": 0.02}
CELLS, DIFFUSION, TIMES = 8, 0.1, np.concatenate([np.arange(0, 4, 0.05), np.arange(4, 40, 0.25)])


def duration(potential):
    """APD90, from the upstroke."""
    peak, level = potential.argmax(), -85 + 0.1 * (potential.max() + 85)
    up, down = np.argmax(potential > -20), peak + np.argmax(potential[peak:] < level)
    rise = np.interp(-20, potential[up - 1 : up + 1], TIMES[up - 1 : up + 1])
    return np.interp(level, potential[[down, down - 1]], TIMES[[down, down - 1]]) - rise


@functools.cache
def stiff_cable():
    """The potential in the last cell of a cable whose first three cells are excited."""
    rates, count = as_function(HEART), len(HEART)

    def slopes(time, flat):
        values = flat.reshape(count, CELLS, -1)
        result = rates(time, values)
        result[0] += DIFFUSION / 0.2**2 * np.diff(values[0, [0, *range(CELLS), -1]], 2, axis=0)
        return result.reshape(flat.shape)

    start = np.array([[AT_REST.get(name, 0.0)] * CELLS for name in HEART])
    start[0, :3] = 0
    options = {"t_eval": TIMES, "rtol": 1e-5, "atol": 1e-7, "vectorized": True}
    return solve_ivp(slopes, (0, TIMES[-1]), start.ravel(), "BDF", **options).y[CELLS - 1]


def cable(rates=HEART, end=40, **scheme):
    potential = {"diffusion": DIFFUSION, "initial": "-85*(ix >= 3)"}
    return merged(cell(rates, AT_REST, 0.01, end, **scheme), species={"V": potential}, lattice={"shape": [CELLS]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "precision", "is_whole"),
    [("euler", "double", True), ("strang", "double", False), ("euler", "single", True)],
)
def test_a_cable_with_a_fast_chain_and_a_fast_buffer(method, precision, is_whole):
    """A chain that is not whole has its first state written as 1 less the others."""
    others = [name for name in CHANNEL if name != "C0"]
    short = {name: rate.replace("C0", f"(1 - {' - '.join(others)})") for name, rate in HEART.items() if name != "C0"}
    run = mpird.Simulation(cable(HEART if is_whole else short, method=method, precision=precision), Alone())
    potential = np.array([run.advance(time)["V"][-1] for time in TIMES])
    assert 4 * 60 * np.exp(stiff_cable().max() / 10) > 1e4
    assert duration(potential) == pytest.approx(duration(stiff_cable()), rel=0.005)
    assert min(run[name].min() for name in others) >= 0
    if is_whole:
        np.testing.assert_allclose(sum(run[name] for name in CHANNEL), 1, 1e-13 if precision == "double" else 2e-5)


def test_the_interpreter_and_a_tuned_kernel_agree(request):
    config = merged(cell(*BUFFERS, 0.01, 0.5, method="strang"), lattice={"shape": [19]})
    config["species"]["c"] |= {"initial": "0.1*x", "diffusion": 0.3}
    interpreted = fields(simulate(config)).tobytes()
    request.getfixturevalue("tuned")
    assert fields(simulate(config)).tobytes() == interpreted


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [30, 80, 1e4, 1e11])
def test_a_chain_stays_positive_and_keeps_its_sum(method, rate):
    """It starts far from equilibrium, where a step of second order would overshoot."""
    rates = {"a": f"-{rate}*a", "b": f"{rate}*(a - b) + c", "c": f"{rate}*b - c - 2*c", "d": "2*c"}
    run = mpird.Simulation(cell(rates, {"a": 1}, 0.01, 1, method=method), Alone())
    for time in (0.005, 0.01, 0.02, 0.03, 0.5):
        values = fields(run.advance(time)).ravel()
        assert values.min() > -1e-16 and values.sum() == pytest.approx(1, abs=1e-14)
    matrix = [[-rate, 0, 0, 0], [rate, -rate, 1, 0], [0, rate, -3, 0], [0, 0, 2, 0]]
    assert values == pytest.approx(expm(0.5 * np.array(matrix))[:, 0], abs=6e-3)


# Two buffers, one of them in a third of the volume, and a pump into a store. c + first + second/3 + 5 store is kept.
BUFFERS = (
    {
        "c": "-(900*c*(2 - first) - 600*first) - (90*c*(1 - second) - 20*second)/3 - c^2/(1 + c^2)",
        "first": "900*c*(2 - first) - 600*first",
        "second": "90*c*(1 - second) - 20*second",
        "store": "0.2*c*c/(1 + c*c)",
    },
    {"c": 3},
)


@pytest.mark.parametrize("method", METHODS)
def test_buffers_keep_a_sum_with_volumes_and_a_pump(method):
    values = fields(simulate(cell(*BUFFERS, 0.01, 2, method=method))).ravel()
    assert values @ [1, 1, 1 / 3, 5] == pytest.approx(3, rel=1e-14)
    assert values == pytest.approx(exact(*BUFFERS, 2), rel=3e-3)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("strang", 2)])
def test_the_order_holds_while_the_step_is_stiff(method, order):
    rates = {"V": "1 - V*V - c", "a": "1e6*(b - a)", "b": "1e6*(a - b) - exp(V)*b + c", "c": "exp(V)*b - c"}
    initial = {"a": 0.5, "b": 0.5}
    results = [simulate(cell(rates, initial, step, 1, method=method))["c"][0] for step in (0.02, 0.01, 0.005)]
    errors = np.abs(np.array(results) - exact(rates, initial, 1)[-1])
    assert orders(errors) == pytest.approx(order, abs=0.15), errors


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rates", "initial"),
    [
        # A rate that is fast only once the cell is depolarised.
        ({"V": "3*(40 - V)", "C": "O - exp(V/5)*C", "O": "exp(V/5)*C - O"}, {"V": -80, "C": 1}),
        # The state in the middle is written as 1 less the others, so these two share no term.
        ({"C": "900*(1 - C - I) - 3*C", "I": "700*(1 - I - C) - 2*I"}, {"C": 1}),
        # The volumes are multiplied into the constants.
        ({"a": "500*b - 1300*a - a*a", "b": "130*a - 50*b"}, {"a": 1}),
        # Calcium in a small space, with its buffers at equilibrium.
        (
            {"c": "(9000 - 2000*(c - d))/(1 + 12/(0.2 + c)^2)", "d": "(0.1*(c - d) - d*d)/(1 + 3/(1 + d)^2)"},
            {"c": 0.1},
        ),
        # A rate that is switched on.
        ({"a": "300*(t > 0.2)*(b - a)", "b": "300*(t > 0.2)*(a - b)", "p": "a^1.6 - p"}, {"a": 1, "b": 0.9}),
    ],
)
def test_the_ways_that_stiff_parts_are_written(method, rates, initial):
    values = fields(simulate(cell(rates, initial, 0.01, 3, method=method))).ravel()
    assert values == pytest.approx(exact(rates, initial, 3), rel=0.01, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_partners_in_a_reaction_make_a_stefan_front(method):
    """a comes in through a wall and uses up b. In Neumann's solution, the front is at 2 L √t."""
    config = {
        "species": {"a": {"diffusion": 1, "boundary": {"x_low": {"value": 1}}}, "b": {"initial": 2}},
        "reactions": [{"equation": "a + b -> 0", "rate": 1e6}],
        "lattice": {"shape": [100], "size": [1]},
        "time": {"end": 0.5},
        "scheme": {"method": method, "kinetics": "rush-larsen"},
    }
    root = brentq(lambda L: L * np.exp(L * L) * erf(L) - 0.5 / np.sqrt(np.pi), 0, 1)
    run = simulate(config)
    assert run["b"].mean() == pytest.approx(2 - 4 * root * np.sqrt(0.5), rel=2e-3) and fields(run).min() > -1e-12


@pytest.mark.parametrize("method", METHODS)
def test_a_group_that_is_not_stiff_takes_the_explicit_step(method):
    rates, initial = {"a": "c - a*b", "b": "c - a*b", "c": "a*b - c"}, {"a": 1, "b": 2}
    own, explicit = (
        fields(simulate(cell(rates, initial, 0.01, 1, method=method, kinetics=kinetics)))
        for kinetics in ("rush-larsen", "explicit")
    )
    np.testing.assert_allclose(own, explicit, 1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_growth_that_is_too_fast_stops_the_run(method):
    """An implicit step would turn it into decay, and b would quietly die out."""
    with pytest.raises(mpird.RunError, match="not finite"):
        simulate(cell({"a": "-1e4*a*b", "b": "1e4*a*b"}, {"a": 1, "b": 0.01}, 0.01, 1, method=method))


@pytest.mark.parametrize("order", [list, reversed])
def test_the_roles_in_a_heart_cell(order):
    config = cell({name: HEART[name] for name in order(HEART)}, {}, 0.01, 1)
    roles = roles_of(make_plan(mpird.load(config)).system, 0.01)
    assert {frozenset(group.members) for group in roles.groups} == {frozenset(["c", "b", "bulk"]), frozenset(CHANNEL)}
    assert roles.gates == ("w",) and set(roles.states) == set(CHANNEL)


def test_check_says_how_each_species_is_stepped(tmp_path, capsys):
    (tmp_path / "cell.toml").write_text(
        'species.V.reaction = "1 - V^3"\n'
        'species.m.reaction = "exp(V) - m"\n'
        'species.free = { initial = 1, reaction = "130*(bound - free)" }\n'
        'species.bound = { initial = 1, reaction = "130*(free - bound)" }\n'
        'scheme.kinetics = "rush-larsen"\nlattice = { shape = [4], spacing = 0.2 }\ntime = { end = 1, step = 0.01 }\n'
    )
    assert main(["check", str(tmp_path / "cell.toml")]) == 0
    printed = capsys.readouterr().out
    assert "gates        m\nimplicit     free, bound\nexplicit     V\n" in printed and "warning" not in printed


def test_a_buffer_does_not_shorten_the_step_of_a_flow():
    config = merged(cell(*BUFFERS, 0.01, 1), species={"c": {"velocity": [1]}}, lattice={"shape": [9]})
    config["time"] = {"end": 1}
    assert make_plan(mpird.load(config)).step > 0.01


def well_mixed(kinetics, parameters, **species):
    return {
        "parameters": parameters,
        "species": {name: {"initial": start, "reaction": rate} for name, (start, rate) in species.items()},
        "lattice": {"shape": [2], "spacing": 1},
        "time": {"end": 0.5, "step": 0.01},
        "scheme": {"kinetics": kinetics},
    }


def test_a_loss_that_the_gains_add_up_to_is_passed_on():
    rates = {"whole": 1000, "first": 700, "second": 300}
    config = well_mixed("rush-larsen", rates, a=(1, "-whole*a"), b=(0, "first*a"), c=(0, "second*a"))
    assert [simulate(config)[name][0] for name in "bc"] == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize(("kinetics", "is_warned"), [("rush-larsen", True), ("implicit", False)])
def test_fast_reactions_that_compete_are_right_or_named(kinetics, is_warned, tmp_path):
    rates = {"a": (1, "-k*a*b - k*a*d/10"), "b": (0.5, "-k*a*b"), "d": (2, "-k*a*d/10")}
    run = run_here(well_mixed(kinetics, {"k": 1e6}, **rates), tmp_path)
    assert any('Use scheme.kinetics = "implicit"' in text for text in run.summary["warnings"]) == is_warned
    # Dividing the two rates gives b/b₀ = (d/d₀)¹⁰.
    assert is_warned or run["b"][-1][0] / 0.5 == pytest.approx((run["d"][-1][0] / 2) ** 10, rel=0.01)
