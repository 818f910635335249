"""Orders of convergence, against exact and spectral solutions."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpird
from mpird.methods.plan import make_plan
from tests import oracle
from tests.support import brusselator, fields, merged, mesh, one_species, orders, simulate

ORDERS = {"euler": 2, "strang": 4, "lawson": 8}
BUMPS = {
    1: ("1 + 0.5*exp(4*(cos(X) - 1))", "2.3 + 0.3*cos(2*X)"),
    2: ("1 + 0.5*exp(4*(cos(X) + cos(Y) - 2))", "2.3 + 0.3*sin(X)*cos(2*Y)"),
    "even": ("1 + 0.5*exp(4*(cos(X) + cos(Y) - 2))", "2.3 + 0.3*cos(X)*cos(2*Y)"),
    3: ("1 + 0.2*cos(X)*cos(Y)*cos(Z)", "2.3 + 0.2*cos(X + Z) + 0.1*sin(Y)"),
}


def smooth_case(kind, cells, slow=0.2, end=10, side=32, boundary="periodic", **scheme):
    dimension = 2 if kind == "even" else kind
    return brusselator(
        [cells] * dimension,
        parameters={name.upper(): f"2*pi*{name}/32" for name in "xyz"[:dimension]},
        species={"u": {"initial": BUMPS[kind][0]}, "v": {"initial": BUMPS[kind][1], "diffusion": slow}},
        lattice={"spacing": side / cells, "boundary": boundary},
        time={"steps": None, "end": end},
        scheme=scheme,
    )


@functools.cache
def reference(kind, slow, end, modes):
    dimension = 2 if kind == "even" else kind
    angles = np.meshgrid(*[2 * np.pi * (np.arange(modes) + 0.5) / modes] * dimension, indexing="ij")[::-1]
    names = {"exp": np.exp, "cos": np.cos, "sin": np.sin, **dict(zip("XYZ", angles, strict=False))}
    initial = np.array([eval(text, names) for text in BUMPS[kind]])
    return oracle.spectral_solver(
        initial, 32, [1, slow], oracle.brusselator_rates, end, int(end * (150 if dimension < 3 else 40))
    )()


def error(kind, cells, modes=128, slow=0.2, end=10, **more):
    simulation = simulate(smooth_case(kind, cells, slow, end, **more))
    exact = oracle.fourier_values(reference(kind, slow, end, modes), 32, simulation.coordinates["x"])
    return np.abs(fields(simulation) - exact).max()


def assert_order(errors, order):
    # lawson's last halving often gains more than 2⁸, as errors of opposite sign meet.
    assert order - 0.35 < orders(errors)[-1] < order + (1.5 if order == 8 else 0.35), errors


@pytest.mark.parametrize(("method", "bound"), [("euler", 1.8e-2), ("strang", 1.0e-4), ("lawson", 2e-7)])
@pytest.mark.slow
def test_brusselator_orders_and_errors(method, bound):
    errors = [error(2, cells, method=method) for cells in (64, 128)]
    assert_order(errors, ORDERS[method])
    assert errors[-1] <= bound
    assert make_plan(mpird.load(smooth_case(2, 64, method=method))).order == ORDERS[method]


@pytest.mark.slow
@pytest.mark.parametrize("method", ORDERS)
@pytest.mark.parametrize(
    ("kind", "cells", "more"),
    [
        # One worker takes all the methods of a setting, and so computes its reference once.
        pytest.param(*setting, id=name, marks=pytest.mark.xdist_group(name))
        for name, setting in {
            "walls": ("even", (32, 64), {"side": 16, "boundary": "zero-flux"}),
            "immobile": (2, (64, 128), {"slow": 0, "end": 4}),
            "1D": (1, (64, 128), {"end": 9.87}),
            "3D": (3, (48, 96), {"modes": 40, "end": 2}),
        }.items()
    ],
)
def test_orders_hold_in_other_settings(method, kind, cells, more):
    assert_order([error(kind, count, method=method, **more) for count in cells], ORDERS[method])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ({"method": "strang", "gamma": 0.1}, 4),
        ({"method": "strang", "stencil": "shells"}, 4),
        ({"method": "strang", "kinetics": "implicit"}, 4),
        ({"method": "euler", "kinetics": "implicit"}, 2),
        ({"method": "lawson", "gamma": 0.25}, 8),
        ({"method": "lawson", "stencil": "shells"}, 8),
        ({"method": "lawson", "N": 1}, 4),
        ({"method": "lawson", "stencil": "classic"}, 2),
    ],
    ids=str,
)
def test_the_stated_order_is_the_measured_one(scheme, order):
    assert make_plan(mpird.load(smooth_case(2, 64, **scheme))).order == order
    assert_order([error(2, cells, **scheme) for cells in (64, 128)], order)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("n", "sizes"), [(1, (16, 32)), (3, (12, 24))])
@pytest.mark.parametrize("stencil", ["shells", "product"])
def test_pure_diffusion_has_order_2n_plus_2(dimension, n, sizes, stencil):
    initial = "*".join(f"cos({name})" for name in "xyz"[:dimension])
    scheme = {"N": n, "stencil": stencil}
    simulations = [simulate(one_species([cells] * dimension, np.pi, 1, scheme, initial=initial), 0) for cells in sizes]
    whole = 40 * simulations[0].dt

    def errors(times):
        for simulation, time in zip(simulations, times, strict=True):
            exact = np.exp(-dimension * time) * np.cos(mesh(simulation)).prod(axis=0)
            yield np.abs(simulation.advance(time)["u"] - exact).max()

    assert orders(list(errors([whole, whole])))[0] == pytest.approx(2 * n + 2, abs=0.15)
    between = [whole + 0.4 * simulation.dt for simulation in simulations]
    assert orders(list(errors(between)))[0] == pytest.approx(2 * n + 2, abs=0.15)


FRONTS = {
    "fisher": ("u*(1 - u)", "(1 + exp(x/sqrt(6)))^-2", lambda x, t: (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** -2.0),
    "nagumo": ("u*(1 - u)*(u - 0.2)", "1/(1 + exp(x/sqrt(2)))", lambda x, t: 1 / (1 + np.exp(x / 2**0.5 - 0.3 * t))),
}


@pytest.mark.parametrize("method", ORDERS)
@pytest.mark.parametrize("front", FRONTS)
def test_exact_fronts(front, method):
    reaction, initial, exact = FRONTS[front]
    errors = []
    for cells in (160, 640):
        config = one_species([cells], 160, 5, {"method": method}, {"origin": [-80]}, reaction=reaction, initial=initial)
        simulation = simulate(config)
        errors.append(np.abs(simulation["u"] - exact(mesh(simulation)[0], 5)).max())
    assert orders(errors)[0] / 2 == pytest.approx(ORDERS[method], rel=0.1)


@pytest.mark.parametrize(
    "scheme", [*({"method": m} for m in ORDERS), {"method": "strang", "kinetics": "implicit"}], ids=str
)
def test_kinetics_that_depend_on_time_and_place(scheme):
    # Made so that u = 2 + sin(x - t) solves it.
    reaction = "sin(x - t) - cos(x - t) + (2 + sin(x - t))^2 - u^2"
    errors = []
    for cells in (40, 80):
        config = one_species(
            [cells], 2 * np.pi, 1.3, scheme, {"boundary": "periodic"}, reaction=reaction, initial="2 + sin(x)"
        )
        simulation = simulate(config)
        errors.append(np.abs(simulation["u"] - 2 - np.sin(mesh(simulation)[0] - 1.3)).max())
    assert_order(errors, ORDERS[scheme["method"]])


@pytest.mark.parametrize("method", ORDERS)
def test_stopping_on_the_way_changes_no_bit(method):
    config = brusselator([19, 14], scheme={"method": method}, time={"steps": None, "end": 0.61})
    interrupted = simulate(config, 0)
    for time in (0.001, 0.013, 0.014, 4 * interrupted.dt, 0.3, 0.3, 0.61):
        assert interrupted.advance(time).time == time
    assert fields(interrupted).tobytes() == fields(simulate(config)).tobytes()


OREGONATOR = {
    "parameters": {"eps": 0.04, "delta": 1e-4, "q": 8e-4, "f": 1.0},
    "species": {
        "a": {"diffusion": 1, "reaction": "(q*b - a*b + a*(1 - a))/eps", "initial": "0.3 + 0.2*cos(pi*x/8)"},
        "b": {"diffusion": 1, "reaction": "(f*c - q*b - a*b)/delta", "initial": "0.1/(0.3008 + 0.2*cos(pi*x/8))"},
        "c": {"diffusion": 0.6, "reaction": "a - c", "initial": 0.1},
    },
    "lattice": {"shape": [128], "size": [8]},
    "time": {"end": 0.3},
    "scheme": {"method": "strang"},
}


@pytest.mark.slow
def test_stiff_oregonator_needs_and_gets_implicit_kinetics():
    with pytest.raises(mpird.RunError, match="implicit"):
        simulate(OREGONATOR)
    implicit = merged(OREGONATOR, scheme={"kinetics": "implicit"})
    finer = merged(implicit, time={"step": 4e-5})
    x = (np.arange(128) + 0.5) / 16
    waves = np.pi * np.arange(128) / 8
    modes = np.cos(np.outer(x, waves))
    laplacian = modes * -(waves**2) @ np.linalg.inv(modes)

    def rates(_, flat):
        a, b, c = state = flat.reshape(3, -1)
        kinetics = [(8e-4 * b - a * b + a * (1 - a)) / 0.04, (c - 8e-4 * b - a * b) / 1e-4, a - c]
        return (kinetics + np.array([[1], [1], [0.6]]) * (state @ laplacian.T)).ravel()

    start = fields(simulate(implicit, 0)).ravel()
    exact = solve_ivp(rates, (0, 0.3), start, "Radau", rtol=1e-10, atol=1e-12).y[:, -1].reshape(3, -1)
    for config, tolerance in ((implicit, 1e-3), (finer, 3e-4)):
        relative = np.abs(fields(simulate(config)) - exact).max(axis=1) / np.abs(exact).max(axis=1)
        assert relative.max() < tolerance


def test_the_implicit_step_is_l_stable_and_gets_past_a_zero_pivot():
    config = {
        # The first diagonal entry of the step's matrix is zero.
        "parameters": {"k": "1/(1 - 1/sqrt(2))"},
        "species": {"a": {"reaction": "k*a - 1e9*b", "initial": 1}, "b": {"reaction": "1e9*a - 1e9*b", "initial": 1}},
        "lattice": {"shape": [1], "spacing": 1},
        "time": {"step": 1, "steps": 1},
        "scheme": {"kinetics": "implicit"},
    }
    assert np.abs(fields(simulate(config))).max() < 1e-7
