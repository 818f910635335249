"""Each study as a function: right by theory, the same as its command, and refusing in Python's own terms."""

import json

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.parallel.world import Alone
from tests.support import brusselator, merged, one_species, run_here, series_of, simulate, write_config

FRONT = merged(
    one_species([120], 60, 24, reaction="u*(1 - u)*(u - 0.25)", initial="1/(1 + exp((x - 20)/sqrt(2)))"),
    output={"every": 2},
    series={"every": 1, "probes": {"here": [25]}},
)


@pytest.fixture(scope="module")
def front(tmp_path_factory):
    return run_here(FRONT, tmp_path_factory.mktemp("front"))


@pytest.fixture
def printed(capsys):
    def of(*words):
        capsys.readouterr()
        assert main([*map(str, words)]) == 0
        return capsys.readouterr().out

    return of


def test_check(tmp_path, printed):
    config = merged(one_species([8, 40], 4, 1, diffusion=2), parameters={"spare": 1}, output={"every": 0.25})
    facts = mpird.check(config, ranks=2)
    assert facts["text"] + "\n" == printed("check", write_config(tmp_path, config), "--ranks", 2)
    assert (facts["dx"], facts["dt"], facts["gamma"]) == pytest.approx((0.5, 0.25 / 12, 1 / 6))
    assert (facts["shape"], facts["process_grid"], facts["frames"]) == ([8, 40], [1, 2], 5)
    assert facts["warnings"] == ["parameters.spare is used nowhere."]
    assert mpird.check(merged(config, scheme={"method": "adaptive"}))["dt"] is None


def test_verify_estimates_the_true_error(tmp_path, printed):
    x = (np.arange(16) + 0.5) / 16
    config = one_species([16], 1, 0.1, reaction="-4*u", initial="cos(pi*x)")
    error = np.abs(simulate(config)["u"] - np.exp(-0.1 * (4 + np.pi**2)) * np.cos(np.pi * x)).max()
    result = mpird.verify(config, Alone(), quiet=True)
    assert result["species"]["u"]["error"] == pytest.approx(error, rel=0.05)
    assert result["species"] == json.loads(printed("verify", write_config(tmp_path, config), "--json"))["species"]


def test_stability(tmp_path, printed):
    config = brusselator([32])
    result = mpird.stability(config)
    assert result == json.loads(printed("stability", write_config(tmp_path, config), "--json"))
    assert result["states"][0]["values"] == pytest.approx({"u": 1, "v": 2.3})
    (hopf,) = mpird.stability(config, sweep={"B": (1.5, 2.6, 3)})["thresholds"]
    assert hopf["value"] == pytest.approx(2)


def test_measure(front, printed):
    result = mpird.measure(front, "speed", level=0.5, since=np.int64(6), species="u")
    assert result["speed"] == pytest.approx(0.5 / np.sqrt(2), rel=0.01)
    assert result == json.loads(printed("measure", front.directory, "speed", "--level", 0.5, "--from", 6, "--json"))
    assert mpird.measure(front.directory, "Speed", level=[0.5], since=6) == result


def test_a_runs_series(front, tmp_path):
    assert {name: own.tolist() for name, own in front.series.items()} == {
        name: own.tolist() for name, own in series_of(front).items()
    }
    np.testing.assert_allclose(front.series["u.total"][::2], front["u"][:].sum(axis=1) / 2)
    with pytest.raises(KeyError, match=r"Did you mean 'u\.total'"):
        front.series["u.totals"]
    plain = run_here(brusselator([4]), tmp_path)
    with pytest.raises(KeyError, match=r"Add \[series\]"):
        plain.series["u.total"]
    (tmp_path / "series.csv").write_text("time,u.total\n0,1\n1,2")
    assert mpird.open_run(tmp_path).series["u.total"].tolist() == [1]
    (tmp_path / "series.csv").write_text("time,u.total\n0,1\n1\n")
    with pytest.raises(mpird.InputError, match="is not as the run wrote it"):
        mpird.open_run(tmp_path).series["time"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: mpird.check(FRONT, ranks=0), "ranks: must be a whole number"),
        (lambda run: mpird.check(run), "config: must be a dict"),
        (lambda run: mpird.verify(FRONT, Alone(), tolerance=-1), "tolerance: must be positive"),
        (lambda run: mpird.stability(brusselator([8]), sweep={"B": (2, 1)}), r"sweep of B: write \(LOW, HIGH\)"),
        (lambda run: mpird.stability(brusselator([8]), sweep={"b": (1, 2)}), "sweep of b: .*Did you mean 'B'"),
        (lambda run: mpird.stability(brusselator([8]), sweep={"B": [1, 2, 3]}), "sweep of B: .*not a list.*tuple"),
        (lambda run: mpird.plot(run, "w"), "^species: the frames hold no"),
        (
            lambda run: mpird.stability(brusselator([8], parameters={"A": "x"})),
            r"set parameters.A to NUMBER with `load`",
        ),
        (lambda run: mpird.measure(run, "sped"), "quantity: .*Did you mean 'speed'"),
        (lambda run: mpird.measure(run, "speed", time=3), "^time: speed does not use it. It takes `level`, `since`"),
        (lambda run: mpird.measure(run, "speed", at=["a"]), "at: must be a number"),
        (lambda run: mpird.measure(run, "speed", species="w"), "^species: the frames hold no 'w'"),
        (lambda run: mpird.measure(FRONT, "speed"), "run: must be a run or the path"),
        (lambda run: mpird.import_model(run.directory / "absent.xml"), "absent.xml"),
    ],
)
def test_bad_input_is_refused_by_its_argument(call, message, front):
    with pytest.raises(mpird.InputError, match=message):
        call(front)
