"""`plot` from Python, the command's options, and what is thinned."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from mpird.cli.main import main
from mpird.errors import InputError
from mpird.studies.plotting.histories import thinned_series
from mpird.studies.plotting.plot import plot
from mpird.studies.plotting.thinning import cells_kept, read_thinned
from tests.support import run_here


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    config = {
        "species": {"u": {"initial": "x + 10*y + 100*z", "reaction": 1}, "v": {}},
        "lattice": {"shape": [4, 3, 2], "spacing": 1},
        "time": {"end": 2, "step": 0.5},
        "output": {"every": 1},
        "maps": {"arrival": {"species": "u", "rises_through": 57}},
    }
    return run_here(config, tmp_path_factory.mktemp("plot"))


def test_the_figure_holds_the_frame_that_was_asked_for(run):
    figure = plot(run, "u", time=1.2, slice={"z": 1.4})
    x, y = np.meshgrid(np.arange(4) + 0.5, np.arange(3) + 0.5)
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert np.array_equal(figure.axes[0].images[0].get_array(), x + 10 * y + 151)
    (line,) = plot(str(run.directory), ["arrival"], slice={"y": 0.5, "z": 0.5}).axes[0].lines
    assert line.get_ydata()[:2] == pytest.approx([1.5, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": "w"}, "hold no 'w'"),
        ({"species": ["u", "arrival"]}, "either species or maps"),
        ({"slice": {"q": 1}}, "no axis 'q'"),
        ({"slice": "z=1"}, "a dict of axes"),
        ({"time": "last"}, "must be a number"),
    ],
)
def test_bad_arguments(run, options, message):
    with pytest.raises(InputError, match=message):
        plot(run, **options)


@pytest.mark.parametrize("words", ["a.html --time 1", "a.html --level 1", "a.html --size 0.01", "a.png --size 1"])
def test_an_option_that_cannot_be_met_is_refused_by_name(run, tmp_path, capsys, words):
    name, option, value = words.split()
    assert main(["plot", str(run.directory), "-o", str(tmp_path / name), option, value]) == 2
    assert capsys.readouterr().err.startswith(f"mpird: {option}: ") and not list(tmp_path.iterdir())


def test_a_page_needs_no_matplotlib(run, tmp_path, monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert main(["plot", str(run.directory), "-o", str(tmp_path / "a.html")]) == 0


def test_a_thinned_series_keeps_its_spikes_and_its_ends(tmp_path):
    rows = np.column_stack([np.arange(10_000), np.random.default_rng(1).random(10_000)])
    rows[[1234, 8765], 1] = 50, -50
    np.savetxt(tmp_path / "series.csv", rows, delimiter=",", header="time,u", comments="")
    for most in (4, 100):
        kept = thinned_series(tmp_path, most)["u"]
        assert len(kept) <= most and {0, 1234, 8765, 9999} <= set(kept[:, 0]) and (np.diff(kept[:, 0]) >= 0).all()
        assert np.array_equal(kept, rows[kept[:, 0].astype(int)])


def test_a_thin_shape_does_not_fall_between_the_cells_that_are_kept(tmp_path):
    lattice = {"shape": [50, 40], "spacing": 1, "domain": "abs(x - 21) < 1"}
    run = run_here({"species": {"u": {"initial": "y"}}, "lattice": lattice, "time": {"end": 0, "step": 1}}, tmp_path)
    kept = {"y": cells_kept(40, 4), "x": cells_kept(50, 5)}
    assert np.isnan(run["u"][0, :, kept["x"].start :: kept["x"].step]).all()
    values = read_thinned(run, "u", 0, kept, {})
    assert np.isnan(values[:, [0, 1, 3, 4]]).all() and values[:, 2] == pytest.approx([5, 15, 25, 35], abs=5)
