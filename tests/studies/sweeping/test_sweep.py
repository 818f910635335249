"""Sweeps on one rank, against the exact solution of a decay and against single runs."""

import csv
import math
import signal
import sys
from types import SimpleNamespace

import matplotlib.figure
import numpy as np
import pytest
from PIL import Image

import mpird
from mpird.cli.main import main
from mpird.errors import InputError
from mpird.parallel.world import Alone
from mpird.running.outputs import Outputs
from mpird.studies.sweeping import report, running
from mpird.studies.sweeping.sweep import sweep
from mpird.studies.sweeping.words import read_words
from tests.support import merged, outputs, run_here, write_config

DECAY = {
    "parameters": {"k": 1.0, "a": 0.0},
    "species": {"u": {"diffusion": 1.0, "reaction": "a*u^2 - k*u", "initial": 1.0}},
    "lattice": {"shape": [6, 4], "size": [3, 2]},
    "time": {"end": 0.5},
    "scheme": {"method": "adaptive", "tolerance": 1e-6},
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def launched(monkeypatch):
    """The names of the runs that are started. Sheets are left out, as they take longer than these runs."""
    names, launch = [], running.launch

    def noted(config, *others):
        names.append(config.output.directory.rsplit("/", 1)[1].removesuffix(".run"))
        return launch(config, *others)

    monkeypatch.setattr(running, "launch", noted)
    monkeypatch.setattr(report, "draw_sheet", lambda *_: matplotlib.figure.Figure((0.1, 0.1)))
    return names


def swept(grid, config=DECAY, **options):
    return sweep(config, grid, Alone(), quiet=True, **options)


def table(folder):
    with open(f"{folder}/sweep.csv", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return [row[name] for row in rows]


def test_the_command_leaves_a_table_a_sheet_and_runs(tmp_path):
    config = merged(DECAY, series={"values": {"status": "mean(u)"}})
    assert main(["sweep", str(write_config(tmp_path, config, "gs")), "k=0:2:3", "species.u.initial=1,3"]) == 0
    rows, points = table("gs.sweep"), [(k, first) for k in (0, 1, 2) for first in (1, 3)]
    assert list(rows[0])[:5] == ["k", "species.u.initial", "status", "time", "u.total"]
    assert [(float(row["k"]), float(row["species.u.initial"])) for row in rows] == points
    exact = [first * math.exp(-k / 2) for k, first in points]
    assert [float(row["u.total"]) / 6 for row in rows] == pytest.approx(exact, rel=1e-4)
    assert [float(row["series.values.status"]) for row in rows] == pytest.approx(exact, rel=1e-4)
    assert set(column(rows, "status")) == {"finished"}
    single = run_here(merged(config, parameters={"k": 2}, species={"u": {"initial": 3}}), tmp_path / "single")
    assert outputs(tmp_path / "gs.sweep" / rows[-1]["run"]) == outputs(single.directory)

    # Each case is one colour. The colour bar has them all, but in few pixels.
    pixels, places = np.asarray(Image.open("gs.sweep/sweep.png").convert("RGB"), int), []
    for value in exact:
        colour = matplotlib.colormaps["viridis"]((value - min(exact)) / np.ptp(exact), bytes=True)[:3]
        found = np.argwhere(np.abs(pixels - colour).max(axis=2) <= 2)
        assert len(found) > 20_000
        places.append(np.median(found, axis=0))
    down, across = np.reshape(places, (3, 2, 2)).transpose(2, 0, 1)
    assert (np.diff(across, axis=0) > 200).all() and (np.abs(np.diff(across, axis=1)) < 20).all()
    assert (np.diff(down, axis=1) < -100).all() and (np.abs(np.diff(down, axis=0)) < 20).all()


@pytest.mark.parametrize("shape", [[6], [4, 4, 4]], ids=len)
def test_sheets_of_other_dimensions_and_of_three_keys(shape):
    config = merged(DECAY, lattice={"shape": shape, "size": shape})
    swept({"k": [1, "unknown"], "a": [0], "seed": [1, 2], "time.end": [0, 0.01]} if shape[1:] else {"k": [1]}, config)
    assert np.asarray(Image.open("mpird.sweep/sweep.png")).std() > 10


def test_a_case_that_fails_is_a_row(launched, capsys):
    config = merged(DECAY, scheme={"method": "euler", "tolerance": None}, time={"end": 2})
    rows = swept({"a": [1e6, "unknown", 0.0]}, config)
    assert column(rows, "status") == column(table("mpird.sweep"), "status") == ["failed", "failed", "finished"]
    assert "not finite" in rows[0]["message"] and "parameters.a" in rows[1]["message"]
    assert np.isnan(column(rows, "u.total")).tolist() == [True, True, False]
    assert table("mpird.sweep")[0]["u.total"] == "" and mpird.open_run(rows[2]["run"]).times[-1] == 2
    assert capsys.readouterr().err.count("2 of 3 cases failed") == 1
    assert main(["sweep", str(write_config(".", config)), "a=1e6"]) == 1


def test_a_step_that_is_too_long_is_noted_in_its_row_alone(launched, capsys):
    config = merged(DECAY, scheme={"method": "euler", "tolerance": None}, output={"every": 0.1})
    fine, coarse = column(swept({"k": [0.01, 15]}, config), "message")
    assert not fine and "is too long" in coarse and coarse.endswith('Use scheme.method = "adaptive".')
    assert "1 of 2 cases finished with warnings" in capsys.readouterr().err
    assert "time.step =" in " ".join(run_here(merged(config, parameters={"k": 15}), "single").summary["warnings"])


def test_only_what_is_not_done_is_run(launched):
    first = swept({"k": [1, 2]})
    assert swept({"parameters.k": np.array([1.0, 2.0])})[1]["u.total"] == first[1]["u.total"]
    assert swept({"k": [3, 2, 1]})[2] == first[0] and launched == ["k=1", "k=2", "k=3"]
    (longer,) = swept({"k": [2]}, merged(DECAY, time={"end": 1}))
    assert longer["u.max"] == pytest.approx(math.exp(-2), rel=1e-4)
    assert "Resuming" in (longer["run"] / "run.log").read_text()


def test_a_changed_config_or_file_is_refused_and_nothing_is_lost(launched, tmp_path):
    np.save("first.npy", np.ones((4, 6)))
    config = merged(DECAY, species={"u": {"initial": {"file": "first.npy"}}})
    (row,), before = swept({"k": [1]}, config), table("mpird.sweep")
    with pytest.raises(InputError, match=r"(?s)species.u.diffusion: was 1.0, is now 2.0.*--overwrite"):
        swept({"k": [2, 1]}, merged(config, species={"u": {"diffusion": 2}}))
    np.save("first.npy", np.full((4, 6), 5.0))
    with pytest.raises(InputError, match=r"contents of .* have changed"):
        swept({"k": [1]}, config)
    assert table("mpird.sweep") == before and launched == ["k=1"]
    assert swept({"k": [1]}, config, overwrite=True)[0]["u.total"] == pytest.approx(5 * row["u.total"], rel=1e-4)


def test_a_signal_stops_a_sweep_within_a_case_and_it_resumes_to_the_same_bits(launched, monkeypatch):
    config, write = merged(DECAY, output={"every": 0.1}), Outputs.write

    def interrupted(self, time, fields):
        if launched == ["k=1", "k=2"] and time > 0.15:
            signal.raise_signal(signal.SIGUSR1)
        write(self, time, fields)

    monkeypatch.setattr(Outputs, "write", interrupted)
    rows = swept({"k": [1, 2, 3]}, config)
    assert column(rows, "status") == ["finished", "stopped", "pending"] and math.isnan(rows[1]["u.total"])
    rows = swept({"k": [1, 2, 3]}, config)
    assert launched == ["k=1", "k=2", "k=2", "k=3"] and set(column(rows, "status")) == {"finished"}
    whole = run_here(merged(config, parameters={"k": 2}, series={}), "whole")
    assert outputs(rows[1]["run"]) == outputs(whole.directory)


def test_the_table_is_kept_up_while_cases_run(launched, monkeypatch):
    seen, launch = [], running.launch
    monkeypatch.setattr(report, "time", SimpleNamespace(monotonic=iter([0, 0, 10, 10, 20, 20]).__next__))
    monkeypatch.setattr(running, "launch", lambda *given: (seen.append(table("mpird.sweep")), launch(*given))[1])
    swept({"k": [1, 2]})
    assert [column(rows, "status") for rows in seen] == [["pending", "pending"], ["finished", "pending"]]


def test_parts_fill_one_table(launched):
    words = ["sweep", str(write_config(".", DECAY)), "k=1,2,3", "--part"]
    assert main([*words, "2/2"]) == 0 and column(table("case.sweep"), "status") == ["pending", "finished", "pending"]
    assert main([*words, "1/2"]) == 0 and set(column(table("case.sweep"), "status")) == {"finished"}
    assert launched == ["k=2", "k=1", "k=3"]


def test_values_that_look_alike_get_runs_of_their_own(launched):
    rows = swept({"species.u.initial": [1.0, 1 + 1e-9, "1/4", "1_4"], "time.end": [0]})
    assert len(set(column(rows, "run"))) == 4 and column(rows, "u.max")[:3] == [1, 1 + 1e-9, 0.25]


def test_a_parameter_that_changes_nothing_is_pointed_out(launched, capsys):
    swept({"idle": [1]}, merged(DECAY, parameters={"idle": 0}))
    assert "parameters.idle: no expression uses it" in capsys.readouterr().err


def test_without_matplotlib_there_is_still_a_table(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    swept({"k": [1]})
    assert len(table("mpird.sweep")) == 1 and "no sweep.png: pictures need matplotlib" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.01:0.06:6", [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]),
        ("1:-1:3,7", [1, 0, -1, 7]),
        ("1e-3:10:5:log", [1e-3, 1e-2, 0.1, 1, 10]),
        ('.5,max(x,1),[8,8],"a,b",{file="a.npy"}', [0.5, "max(x,1)", [8, 8], "a,b", {"file": "a.npy"}]),
    ],
)
def test_values_on_the_command_line(text, values):
    assert [value.given for value in read_words([f"k={text}"])[0].values] == values


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("kk=1,2", "Did you mean 'k'?"),
        ("species.w.initial=1", "no species 'w'"),
        ("species.u.inital=1", "Did you mean 'initial'?"),
        ("k=1,,2", "write KEY=VALUES"),
        ("k=1:2", "FIRST:LAST:COUNT"),
        ("k=0:1:3:log", "needs positive ends"),
        ("k=1,1.0", "has the value 1.0 twice"),
        ("k=1 parameters.k=2", "varied twice"),
        ("k=1:2:200 a=1:2:200", "40000 cases"),
        ("k=one,two", "parameters.k: 'one' is not a parameter"),
        ("output.directory=a,b", "names the directories of its runs itself"),
        ("k=1 --species w", "--species"),
        ("k=1 --part 3/2", "K/N"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(tmp_path, capsys, words, message):
    assert main(["sweep", str(write_config(tmp_path, DECAY)), *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and [path.name for path in tmp_path.iterdir()] == ["case.toml"]


@pytest.mark.parametrize(
    ("grid", "message"), [({}, "is empty"), ({"k": []}, "no values"), ({"k": "1,2"}, "list"), ([1], "a dict")]
)
def test_a_bad_grid_from_python(grid, message):
    with pytest.raises(InputError, match=message):
        swept(grid)
