"""Curves, profiles and wide tables as people lay them out and save them."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpird import InputError
from mpird.config.schema import Source, TableOptions
from mpird.expressions.graph import symbol
from mpird.inputs.points import read_columns
from mpird.inputs.profiles import open_table
from tests.models import advice_in, run_to_end
from tests.support import merged, one_species, simulate

SAVED = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "mark": st.sampled_from(".,"),
        "case": st.sampled_from([str, str.upper, str.lower]),
        "above": st.sampled_from([[], [["Assay of 3 May"], []]]),
    }
)


def save(path, rows, encoding, mark, case, above, **dialect):
    text = io.StringIO()
    cells = ([case(str(cell)).replace(".", mark) for cell in row] for row in [*above, *rows])
    csv.writer(text, **dialect).writerows(cells)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "a.csv"


def written(path, text):
    """Rows are separated by a slash between spaces."""
    path.write_text(text.replace(" / ", "\n"), "utf-8")
    return path


def opened(path, time=None, **options):
    return open_table(Source(file=str(path), **options), "key", "u", time, ["u"])


def wide(path, times=None):
    readings = read_columns(TableOptions(file=str(path)), "key", ["u"], ["u"], times)
    values = readings.values(None)
    return np.column_stack([readings.places(["t", "x"], np.isfinite(values)), values]), readings.warnings


@settings(max_examples=80, derandomize=True)
@given(
    saved=SAVED,
    header=st.sampled_from([[["t", "u", "Remarks"]], [["Time", "Feed rate", "Note"], ["s", "mM", ""]]]),
    remark=st.sampled_from(["", "pump on, 2nd try"]),
    footer=st.sampled_from([[], [["Mean", 1.5, ""]]]),
)
def test_a_curve_in_any_form_is_the_same(path, saved, header, remark, footer):
    rows = [[0, 0.5, remark], [1.5, 2, ""], [1.5, 0, remark], [4, 1, ""]]
    curve = opened(save(path, header + rows + footer, **saved))
    assert (curve.times.tolist(), curve.values.tolist(), curve.warnings) == ([0, 1.5, 1.5, 4], [0.5, 2, 0, 1], ())


@settings(max_examples=120, derandomize=True)
@given(
    saved=SAVED,
    corner=st.sampled_from(["x", "x (um)", ""]),
    title=st.sampled_from(["{} h", "t = {} h", "Day {}", "{}h*", "{} min (rep 1)", "t{}"]),
    extra=st.sampled_from([None, ("Mean", 2.5), ("Notes", "fine")]),
    footer=st.sampled_from([[], [["Total", 6, 8, 10, 12]]]),
)
def test_a_wide_table_in_any_form_is_the_same(path, saved, corner, title, extra, footer):
    times, rows = [0, 0.5, 0.5, 12], [[0.25, 1, 2, 3, 4], [0.75, 5, 6, 7, 8], *footer]
    rows = [[corner, *map(title.format, times), *(extra or ())[:1]], *([*row, *(extra or ())[1:]] for row in rows)]
    points, warnings = wide(save(path, rows, **saved))
    expected = [[t, x, n + 1 + 4 * m] for n, t in enumerate(times) for m, x in enumerate([0.25, 0.75])]
    assert (points.tolist(), warnings) == (expected, ())


@pytest.mark.parametrize(
    ("header", "times", "words"),
    [
        ('x,0,500,"1,000"', [0, 500, 1000], None),
        ("x,0 min,1 hour,2 hrs", [0, 1, 2], None),
        ("x（µm）,0,30,60 min", [0, 30, 60], None),
        ("x,0,30,60 / mm,s,s,s", [0, 30, 60], None),
        ("x,0 h,1 h,2 h / ,nM,nM,nM", [0, 1, 2], None),
        ("x,00:00,00:30,01:15", [0, 30, 75], "unit of its last field"),
        ("x,0:00:00,0:00:30,1:00:01", [0, 30, 3601], "unit of its last field"),
        (",0,1,2", [0, 1, 2], "taken as x"),
        ("0,1,2", [0, 1, 2], "taken as x"),
        ("x,1,2,final", [1, 2], "'final' is left out"),
        ("x,1,,2", [1, 2], "no title is left out"),
    ],
)
def test_titles_give_times_and_any_guess_is_pointed_out(path, header, times, words):
    points, warnings = wide(written(path, f"{header} / 0.5,1,2,3"))
    assert points[:, 0].tolist() == times and [words in one for one in warnings] == [True] * bool(words)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("x,30 min,1 h,2 h", "different units"),
        ("x,12 h,24 h,Day 2", "different units"),
        ("x,30,1 h,2 h", "different units"),
        ("x,00:30,59:00,1:00:00", "different units"),
        ("x,30,1,2 / mm,min,h,h", "different units"),
        ("x,0 h,1 h,1h30", "'1h30' is not a time"),
        ("x,0 µm,5 µm,9 µm", "must be times"),
    ],
)
def test_titles_that_would_be_misread_are_refused_and_times_mends_that(path, header, words):
    with pytest.raises(InputError, match=f"{words}.*`times`"):
        wide(written(path, f"{header} / 0.5,1,2,3"))
    assert wide(path, [5, 6, 7])[0].tolist() == [[5, 0.5, 1], [6, 0.5, 2], [7, 0.5, 3]]
    assert opened(path, page=3).read(slice(None)).tolist() == [3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u", "no rows below its header"),
        ("x;0;1,000;1,500 / 1;1;2;3", "line 1: '1,000' in the header is ambiguous"),
        ("x,0,500,1.000 / 0.5,1,2,3", "'1.000' in the header is ambiguous"),
        ("x (mm),y (µm),u / 0,0,1", "different units"),
        ("Time since bleach,Mean / 0,1 / 1,2", "no line names"),
        ("t,Area,Mean,Remarks / 0,1,2,a / 1,2,3,b", 'name = "Area"'),
        ("t,u / 20,0 / 10,0 / 10,1 / 0,1", "do not rise"),
    ],
)
def test_refusals_name_their_cause(path, text, words):
    with pytest.raises(InputError, match=words):
        opened(written(path, text))


@pytest.mark.parametrize(
    ("rows", "before", "after", "words"),
    [
        ("0,0 / 10,0 / 10,1 / 20,1 / 20,0 / 30,0", 0, 1, None),
        ("0,0 / 0,1 / 10,1 / 10,0", 1, 0, None),
        ("0,0 / 10,1 / 10,0 / 20,1 / 20,0 / 30,1", 1, 0, None),
        ("0,0 / 10,1 / 10,0 / 20,1 / 20,0", 1, 0, "a jump"),
        ("0,0 / 10,0 / 10,1 / 20,1 / 0,0 / 10,0 / 10,3 / 20,3", 0, 2, None),
        ("0,1 / 0,2 / 10,4 / 10,6 / 20,8 / 20,9", 5, 5, None),
        ("0,1 / 0,NA / 10,4 / 10,6 / 20,NA / 20,9", 5, 5, None),
        ("0,1 / 10,4 / 20,8 / 0,2 / 10,6 / 20,9", 5, 5, None),
        ("0,1 / 10,4 / 10,6 / 20,8 / 20,9 / 30,9.5 / 30,9.7", 5, 5, "replicates"),
    ],
)
def test_a_repeated_time_is_a_jump_or_replicates(path, rows, before, after, words):
    curve = opened(written(path, f"t,u / {rows}"))
    pieces = curve.of(symbol("t")).detail
    assert pieces(np.array([10 - 1e-9, 10])) == pytest.approx([before, after], abs=1e-8)
    assert [f"taken as {words}" in one for one in curve.warnings] == [True] * bool(words)
    low, high = pieces.bounds(np.array([9.0]), np.array([11.0]))
    assert low <= min(before, after) and high >= max(before, after)


def test_a_column_of_replicates_settles_it(path):
    assert opened(written(path, "t,u,replicate / 0,0,1 / 10,0,1 / 10,1,2 / 20,1,1")).values.tolist() == [0, 0.5, 1]


def test_a_step_in_a_profile_is_a_jump(path):
    source = {"file": written(path, "x,u / 0,1 / 2,1 / 2,0 / 4,0")}
    assert simulate(one_species([4], 4, 0, initial=source))["u"].tolist() == [1, 1, 0, 0]


def test_adaptive_lands_on_jumps_and_fixed_steps_warn_of_a_pulse_between_them(path, tmp_path):
    written(path, "t,feed / 0,0 / 1.01,0 / 1.01,50 / 1.03,50 / 1.03,0 / 3,0")
    config = merged(one_species([4], 4, 3, reaction="feed"), parameters={"feed": {"file": path}})
    assert simulate(merged(config, scheme={"method": "adaptive"}))["u"] == pytest.approx(1, rel=1e-9)
    _, (warning,) = run_to_end(config, tmp_path / "run")
    for way in advice_in(warning):
        assert run_to_end(config, tmp_path / "run", way)[0][0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("text", ["# t feed\n0 1.5\n# a remark\n2 3.5\n", "t,feed\r\n0,1.5\r\n2,3.5\r\n\x1a"])
def test_a_header_behind_a_comment_mark_and_the_end_mark_of_dos(text, tmp_path):
    (tmp_path / "feed.txt").write_text(text)
    config = one_species([2], 1, 2, {"method": "adaptive"}, reaction="feed")
    config["parameters"] = {"feed": {"file": tmp_path / "feed.txt"}}
    assert simulate(config)["u"] == pytest.approx([5, 5])
