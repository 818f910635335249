import csv
import json

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.examples import FOLDER
from tests.support import merged, one_species, run_here


@pytest.fixture
def measured(capsys):
    def measure(run, *words):
        assert main(["measure", str(run.directory), *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return measure


def example(name, folder, keys=None):
    return run_here(mpird.load(FOLDER / f"{name}.toml", keys), folder)


@pytest.mark.slow
def test_the_barkley_spiral_turns_at_the_published_rate(tmp_path, measured):
    run = example("barkley-spiral", tmp_path, {"output.every": 0.25, "lattice.shape": [240, 240]})
    for words in (["period", "--probe", "far"], ["period", "--at", 30, 28], ["tips", "--level", 0.5, 0.35]):
        result = measured(run, *words)
        assert result["angular_frequency"] == pytest.approx(1.83814, rel=0.003)
    # The tip keeps to a circle.
    x, y = np.array(result["table"]["x"]), np.array(result["table"]["y"])
    (a, b, _), *_ = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, np.ones_like(x)]), x * x + y * y)
    assert result["paths"] == 1 and np.hypot(x - a, y - b).std() < 0.03 * np.hypot(x - a, y - b).mean()


def test_the_nagumo_front_has_its_exact_speed(tmp_path, measured):
    result = measured(example("nagumo", tmp_path), "speed", "--csv", tmp_path / "front.csv")
    assert result["speed"] == pytest.approx(0.3 * 2**0.5, rel=1e-3)
    last = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))[-1]
    assert float(last["position"]) == pytest.approx(30 + 30 * 2**0.5, abs=0.01)


def test_an_oblique_front_is_measured_along_its_normal(tmp_path, measured):
    front = "1/(1 + exp((0.6*x + 0.8*y - 40)/sqrt(2) - 0.3*t))"
    config = one_species([120, 120], 60, 10, {"method": "strang"}, {"boundary": {"value": front}}, initial=front)
    run = run_here(merged(config, species={"u": {"reaction": "u*(1 - u)*(u - 0.2)"}}, output={"every": 1}), tmp_path)
    assert measured(run, "speed")["speed"] == pytest.approx(0.3 * 2**0.5, rel=1e-3)


@pytest.mark.slow
def test_a_turing_wavelength_lies_in_the_unstable_band(tmp_path, measured):
    # Schnakenberg at a = 0.1, b = 0.9: f_u = 0.8, g_v = -1, and a determinant of 1.
    band = np.sqrt(np.roots([20, -(20 * 0.8 - 1), 1]))
    assert band.min() < measured(example("schnakenberg", tmp_path), "wavelength")["wavenumber"] < band.max()


@pytest.mark.parametrize("boundary", ["periodic", "zero-flux"])
def test_a_known_wavelength(tmp_path, measured, boundary):
    config = one_species([80, 40], 40, 0, lattice={"boundary": boundary}, initial="3 + cos(0.3*pi*x)*cos(0.4*pi*y)")
    assert measured(run_here(config, tmp_path), "wavelength")["wavelength"] == pytest.approx(4)


@pytest.mark.parametrize("shape", ["exp(-(r - 6)^2)", "tanh(r - 6)"], ids=["crest", "level"])
def test_a_known_departure_from_a_circle(tmp_path, measured, shape):
    config = one_species([101, 101], 20, 0, lattice={"origin": [-10, -10]}, initial=shape)
    run = run_here(merged(config, parameters={"r": "hypot(x, y)/(1 + 0.01*cos(4*atan2(y, x)))"}), tmp_path)
    result = measured(run, "roundness")
    assert (result["largest_deviation"], result["outermost_radius"]) == pytest.approx((0.01, 6), rel=0.02)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["speed", "--from", "0"], "no front"),
        (["period"], "at least 8"),
        (["period", "--probe", "a"], "no probe"),
        (["wavelength"], "uniform"),
        (["roundness"], "needs 2D"),
        (["tips", "--time", "1"], "does not use it"),
        (["speed", "--species", "U"], "Did you mean 'u'"),
    ],
)
def test_what_cannot_be_measured_is_said(tmp_path, capsys, words, message):
    run_here(one_species([16], 16, 1), tmp_path)
    assert main(["measure", str(tmp_path), *words]) == 2 and message in capsys.readouterr().err


def drawn(folder, shape, size, end, field, boundary="zero-flux", every=0.5):
    """A run whose frames are a given function of position and time."""
    config = one_species(shape, size, end, lattice={"boundary": boundary}, diffusion=0, initial=field)
    stimuli = [{"species": "u", "set": field, "every": every}]
    return run_here(merged(config, stimuli=stimuli, time={"step": every}, output={"every": every}), folder)


@pytest.mark.parametrize(
    ("shape", "boundary", "field"),
    [
        ([100], "periodic", "exp(4*cos(pi*(x - 2*t)/10))"),
        ([100, 100], "zero-flux", "exp(-(0.6*x + 0.8*y - 2*t + 4)^2)"),
        ([100, 100], "zero-flux", "tanh(2*t - 2 - hypot(x - 2, y - 5))"),
    ],
    ids=["around a ring", "oblique pulse", "off-centre disc"],
)
def test_speed_is_along_the_fronts_normal(tmp_path, measured, shape, boundary, field):
    run = drawn(tmp_path, shape, 20, 20 if len(shape) == 1 else 9, field, boundary)
    assert measured(run, "speed")["speed"] == pytest.approx(2, rel=0.003)


@pytest.mark.slow
def test_noise_adds_no_cycles(tmp_path, measured):
    run = drawn(tmp_path, [2], 2, 30, "sin(2*pi*t/5) + 0.1*normal()", every=0.05)
    assert measured(run, "period", "--from", 0)["period"] == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(
    ("field", "walls", "expected"),
    [
        ("2 + sin(6*pi*x/50)", {"value": 2}, 50 / 3),
        ("2 + sin(pi*x/50)", {"value": 2}, 100),
        ("x/9 + 0.2*sin(7*pi*x/50)", {"value": "x/9"}, 100 / 7),
        ("sin(4.5*pi*x/50)", {"x_low": {"value": 0}}, 100 / 4.5),
        ("3 + cos(4.5*pi*x/50)", {"x_high": {"value": 3}}, 100 / 4.5),
    ],
)
@pytest.mark.parametrize("shape", [[200], [200, 8]], ids=len)
def test_a_wavelength_between_fixed_walls(tmp_path, measured, field, walls, expected, shape):
    walls = {"x": walls} if "value" in walls else walls
    run = run_here(one_species(shape, 50, 0, lattice={"boundary": walls}, initial=field), tmp_path)
    assert measured(run, "wavelength")["wavelength"] == pytest.approx(expected, rel=2e-3)


INVASION = one_species([200], 50, 80, reaction="u*(1 - u)*(u - 0.25)", initial="1/(1 + exp((40 - x)/sqrt(2)))")


def test_a_walls_layer_is_no_front(tmp_path, measured):
    config = merged(INVASION, lattice={"boundary": {"x_high": {"value": 0}}}, output={"every": 4})
    assert measured(run_here(config, tmp_path), "speed")["speed"] == pytest.approx(0.35355, rel=0.01)


@pytest.mark.parametrize(("walls", "code"), [("zero-flux", 2), ({"x_high": {"value": 0}}, 0)], ids=["open", "wall"])
def test_a_front_that_has_left_has_no_speed(tmp_path, capsys, walls, code):
    run_here(merged(INVASION, lattice={"boundary": walls}, time={"end": 300}, output={"every": 10}), tmp_path)
    assert main(["measure", str(tmp_path), "speed"]) == code and "earlier times with --from" in capsys.readouterr().err
