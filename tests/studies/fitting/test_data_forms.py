"""One exact solution with D = 2, in the forms that laboratories save."""

import numpy as np
import pytest
import tifffile

import mpird
from mpird.cli.main import main
from mpird.inputs import points
from mpird.parallel.world import Alone
from mpird.studies.fitting import report
from tests.support import write_config

TIMES = [0, 0.25, 0.5, 1]
LINE, PLANE = {"shape": [40], "size": [10]}, {"shape": [32, 32], "size": [16, 16]}
X = np.arange(0.25, 10, 0.5)
PROFILES = np.array([1 + np.cos(np.pi * X / 10) * np.exp(-2 * t * (np.pi / 10) ** 2) for t in TIMES])


def spot(columns=32):
    x, y = np.meshgrid((np.arange(columns) + 0.5 - columns / 2) / 2, (np.arange(32) - 15.5) / 2)

    def mirrored(place, width, t):
        return sum(np.exp(-((place + image * width) ** 2) / (4 + 8 * t)) for image in (-1, 0, 1))

    return np.array([1 - 3.2 / (4 + 8 * t) * mirrored(x, columns / 2, t) * mirrored(y, 16, t) for t in TIMES], "f4")


def config_for(data, lattice, initial=0, **more):
    config = {"parameters": {"D": 1}, "species": {"u": {"diffusion": "D", "initial": initial}}, "lattice": lattice}
    return config | {"fit": {"parameters": {"D": [0.1, 20]}, "data": [data]}, **more}


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    """Gives D and the warnings that are not about its lattice shift."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "draw_fit", lambda *_: report.new_figure(0.1, 0.1))

    def fit(*arguments, **more):
        result = mpird.fit(config_for(*arguments, **more), Alone(), quiet=True, overwrite=True)
        return result["parameters"]["D"]["value"], [text for text in result["warnings"] if "would move" not in text]

    return fit


def save(name, header, *columns, delimiter=","):
    np.savetxt(name, np.column_stack(columns), delimiter=delimiter, header=header, comments="")
    return name


@pytest.mark.parametrize("initial", [False, True])
@pytest.mark.parametrize("form", ["wide", "wide with units", "bare", "titled", "transposed", "kymograph", "line scans"])
def test_profiles(fitted, form, initial):
    data = {"file": "a.csv"}
    if form.startswith("wide"):
        save(
            "a.csv", "x,0,0.25,0.5,1" if form == "wide" else "x (µm),t = 0 s,t = 0.25 s,t = 0.5 s,t = 1 s", X, *PROFILES
        )
    elif form == "transposed":
        save("a.csv", ",".join(["Time (s)", *map(str, X)]), TIMES, *PROFILES.T)
    elif form in ("bare", "titled"):
        data = {
            "file": save("a.txt", "x\ta\tb\tc\td" * (form == "titled"), X, *PROFILES, delimiter="\t"),
            "times": TIMES,
        }
    else:
        rows = PROFILES.astype("f4")
        tifffile.imwrite("a.tif", rows if form == "kymograph" else rows[:, None], photometric="minisblack")
        data = {"file": "a.tif", "times": TIMES}
    start = 0 if initial else "1 + cos(pi*x/10)"
    assert fitted(data | {"initial": initial}, LINE, start) == (pytest.approx(2, rel=2e-3), [])


@pytest.mark.parametrize(("axes", "shape", "options"), [("TCYX", [32, 32], {"channel": 2}), ("TZYX", [32, 32, 2], {})])
def test_hyperstacks(fitted, axes, shape, options):
    tifffile.imwrite("a.tif", np.stack([spot() * ("Z" in axes), spot()], 1), imagej=True, metadata={"axes": axes})
    data = {"file": "a.tif", "times": TIMES, "initial": True, **options}
    assert fitted(data, {"shape": shape, "spacing": 0.5}) == (pytest.approx(2, rel=0.01), [])


def test_a_stacks_own_scales_are_used_or_set_against_the_config(fitted):
    notes = {"axes": "TYX", "unit": "um", "finterval": 0.25}
    tifffile.imwrite("a.tif", spot(64)[:3], imagej=True, resolution=(2, 2), metadata=notes)
    data, wide = {"file": "a.tif", "initial": True}, {"shape": [64, 32], "size": [32, 16]}
    assert fitted(data, wide) == (pytest.approx(2, rel=0.01), [])
    assert "stretched" in fitted(data, PLANE)[1][0]
    assert "frame interval is 0.25" in fitted(data | {"times": [0, 1, 2]}, wide)[1][0]


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_finer_lattice_does_not_make_a_fit_from_data_worse(fitted, by_hand):
    np.save("a.npy", spot())
    data, start = {"file": "a.npy", "times": TIMES, "initial": not by_hand}, {"file": "a.npy", "page": 1}
    coarse, fine = (fitted(data, PLANE | {"shape": [cells] * 2}, start)[0] for cells in (32, 96))
    assert abs(fine - 2) < 0.004 and abs(fine - 2) <= abs(coarse - 2)


@pytest.mark.parametrize("header", ["t,u", "Time [s],Mean", ""])
@pytest.mark.parametrize("method", ["euler", "adaptive"])
@pytest.mark.slow
def test_a_recovery_curve(fitted, header, method):
    times = np.linspace(0, 3, 25)
    data = {"file": save("a.csv", header, times, 1 - 3.2 / 2.89 * (1 - np.exp(-2.89 / (4 + 8 * times))))}
    lattice, start = {"shape": [64, 64], "size": [20, 20]}, "1 - 0.8*exp(-((x - 10.1)^2 + (y - 9.8)^2)/4)"
    data["region"] = "hypot(x - 10.1, y - 9.8) < 1.7"
    assert fitted(data, lattice, start, scheme={"method": method}) == (pytest.approx(2, rel=0.01), [])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "say which, as in region"),
        ({"region": "x < -1"}, "holds no part"),
        ({"region": 1, "initial": True}, "cannot give"),
    ],
)
def test_a_curve_that_cannot_be_fitted_says_what_it_needs(fitted, options, words):
    with pytest.raises(mpird.InputError, match=words):
        fitted({"file": save("a.csv", "t,u", [0, 1, 2], [0.2, 0.6, 0.8]), **options}, PLANE)


def test_a_table_is_not_parsed_again_at_each_trial(fitted, monkeypatch):
    reads, read = [], points.read_table
    monkeypatch.setattr(points, "read_table", lambda *arguments: (reads.append(1), read(*arguments))[1])
    file = save("a.csv", "t,x,u", np.repeat(TIMES, len(X)), np.tile(X, len(TIMES)), PROFILES.ravel())
    assert fitted({"file": file, "initial": True}, LINE)[0] == pytest.approx(2, rel=2e-3) and len(reads) <= 4


def test_check_says_what_it_made_of_the_data(fitted, tmp_path, capsys):
    save("a.csv", "x (µm),0,0.25,0.5,1", X, *PROFILES)
    assert main(["check", str(write_config(tmp_path, config_for({"file": "a.csv", "initial": True}, LINE)))]) == 0
    assert "60 points to fit of u, at 3 times; t from 0.25 to 1, x from 0.25 to 9.75" in capsys.readouterr().out


def test_replicates_under_one_title_all_count_and_give_the_start(fitted):
    columns = [profile + offset for profile in PROFILES for offset in (-0.01, 0.01)]
    header = "".join(f",Day {time}" * 2 for time in TIMES)
    assert fitted({"file": save("a.csv", header, X, *columns), "initial": True}, LINE) == (
        pytest.approx(2, rel=2e-3),
        [],
    )


def test_a_curve_is_found_among_other_columns(fitted, tmp_path, capsys):
    (tmp_path / "a.csv").write_text("Frame,Time（s）,Intensity,SD,Remarks\n1,1,0.25,9,dim\n2,2,0.75,9,\n", "utf-8")
    assert main(["check", str(write_config(tmp_path, config_for({"file": "a.csv", "region": "x < 2"}, LINE)))]) == 0
    assert "u is 'Intensity'" in " ".join(capsys.readouterr().out.split())
