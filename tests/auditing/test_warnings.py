"""A fixed step that is too long is warned of, once, with advice that works. One that is short enough is not."""

import re

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from tests import models
from tests.models import advice_in, run_to_end
from tests.support import merged, one_species, simulate, write_config

SCHEMES = [
    {"method": "euler"},
    {"method": "strang"},
    {"method": "lawson", "N": 1},
    {"method": "euler", "kinetics": "implicit"},
    {"method": "strang", "kinetics": "implicit"},
]


IMPLICIT = {"kinetics": "implicit"}
BINDING = {"species": {"u": None, "A": {"diffusion": 1, "initial": 1}, "B": {"initial": 0.1}, "C": {}}}
# A config, what is looked at, its true value, and whether the config as it stands must warn.
CASES = {
    "a step longer than the run": (
        one_species([50], 0.1, 900, diffusion=1e-12, initial="1 + 0.5*cos(pi*x/0.1)", reaction="1e-3*sin(pi*t/900)"),
        lambda u: u.mean(),
        1 + 1.8 / np.pi,
        True,
    ),
    "fast growth": (
        one_species([20], 1, 5, IMPLICIT, diffusion=1e-3, initial="0.01*(2 + cos(pi*x))", reaction="5000*u*(1 - u)"),
        lambda u: u.mean(),
        1,
        False,
    ),
    "fast binding": (
        merged(one_species([4], 1, 1, IMPLICIT), **BINDING, reactions=[{"equation": "A + B -> C", "rate": 1e6}]),
        lambda a, b, c: a.mean() + 100 * abs(b).max() + 2 * c.mean(),
        1.1,
        False,
    ),
    **{
        f"a small Km, {kinetics}": (
            one_species(
                [40],
                1,
                1,
                {"kinetics": kinetics},
                initial=1,
                reaction="-20*u/(1e-4 + u)",
                boundary={"x_low": {"value": 1}},
            ),
            lambda u: u[5] + abs(u[-1]),
            0.3188,
            kinetics == "explicit",
        )
        for kinetics in ("implicit", "explicit")
    },
    "a Hill function": (
        merged(
            one_species([50], 10, 2, {"method": "strang"}, reaction="-0.5*u", boundary={"x_low": {"value": 1}}),
            species={"p": {"diffusion": 3, "reaction": "u^2.5/(0.2^2.5 + u^2.5) - p"}},
        ),
        lambda u, p: p[0],
        0.533,
        False,
    ),
    "slow in single": (
        one_species([100], 1e-4, 200, {"precision": "single"}, diffusion=1e-9, initial=1, reaction="-1e-4*u"),
        lambda u: 1 - u.mean(),
        1 - np.exp(-0.02),
        True,
    ),
    "a pulse between two steps": (
        one_species([10], 10, 3, boundary={"x_low": {"flux": "100*(1.01 < t < 1.02)"}}),
        lambda u: u.sum(),
        1,
        True,
    ),
    "the spacing from the step": (
        merged(
            one_species([8], 8, 1, {"gamma": 0.2}, reaction="u", initial=1),
            lattice={"size": None},
            time={"step": 0.1, "steps": 50, "end": None},
        ),
        lambda u: u.mean(),
        np.exp(5),
        True,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_is_right_or_it_warns_and_each_piece_of_advice_works(tmp_path, name):
    config, measure, truth, warns = CASES[name]
    result, warnings = run_to_end(config, tmp_path)
    assert len(warnings) == warns
    ways = advice_in(warnings[0]) if warns else [{}, {"scheme.method": "adaptive"}]
    assert ways
    for way in ways:
        result, warnings = run_to_end(config, tmp_path, way)
        close = 0.02 if "time.step" in way else 2e-3
        assert measure(*result) == pytest.approx(truth, rel=close) and not warnings, way


@pytest.mark.parametrize("name", CASES)
def test_check_says_the_same(tmp_path, capsys, name):
    assert main(["check", str(write_config(tmp_path, CASES[name][0]))]) == 0
    assert len(re.findall(r"^warning .* Use ", capsys.readouterr().out, re.MULTILINE)) == CASES[name][3]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 40))
def test_no_random_model_is_a_tenth_off_in_silence_or_warned_of_when_right(tmp_path, seed):
    model, checked = models.draw(seed), 0
    for scheme in SCHEMES[seed % 2 :: 2]:
        try:
            result, warnings = run_to_end(model.config(**scheme, stencil="classic"), tmp_path)
        except mpird.RunError:
            assert "kinetics" not in scheme
            continue
        error, checked = model.error(result, model.exact()), checked + 1
        assert warnings or error < 0.1, scheme
        assert error > 0.01 or not any("off at" in text for text in warnings), scheme
    assert checked


def large(kind, scheme, diffusion, end, **numbers):
    """Too large to try beforehand, and uniform along y."""
    count = len(models.KINDS[kind])
    model = models.Model(kind, numbers, [diffusion] * count, [1] * (2 + count), 24)
    config = model.config(**scheme, stencil="classic")
    return model, merged(config, lattice={"shape": [24, 24 * end], "size": [1, end]})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES[:3], ids=lambda scheme: scheme["method"])
@pytest.mark.parametrize("diffusion", [0.02, 0.1, 1])
@pytest.mark.parametrize(
    ("kind", "numbers"),
    [
        ("growth", {"k": 12, "small": 1e-6}),
        ("predators", {"w": 20}),
        ("oscillator", {"w": 18, "small": 0.1}),
        ("forced", {"k": 20, "m": 5, "w": 3}),
        ("binding", {"k": 15, "m": 2}),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_a_large_run_is_watched_as_it_goes(tmp_path, monkeypatch, kind, numbers, diffusion, scheme):
    monkeypatch.setattr("mpird.running.launch.RUN_BUDGET", 0)
    model, config = large(kind, scheme, diffusion, 2, **numbers)
    result, warnings = run_to_end(config, tmp_path)
    error = model.error([field[0] for field in result], model.exact())
    assert len(warnings) == (error > 0.1) or 0.005 < error <= 0.1, (error, warnings)
    for way in advice_in(warnings[0]) if warnings else ():
        result, again = run_to_end(config, tmp_path, way)
        assert model.error([field[0] for field in result], model.exact()) < 0.03 and not again, way


def test_a_simulation_warns_once():
    with pytest.warns(RuntimeWarning, match="too long") as caught:
        simulation = simulate(one_species([8], 8, 20, reaction="u", initial=1), 10)
        simulation.advance()
    assert len(caught) == 1


def test_check_says_when_adaptive_would_be_far_cheaper(tmp_path, capsys):
    for cells, is_cheaper in ((2000, True), (50, False)):
        config = one_species([cells], 1, 3, reaction="-20*u/(1 + u)", boundary={"x_low": {"flux": 5}})
        assert main(["check", str(write_config(tmp_path, config))]) == 0
        report = capsys.readouterr().out
        assert ('stages would do. Use scheme.method = "adaptive"' in report) == is_cheaper and "warning" not in report
