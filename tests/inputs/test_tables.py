import zipfile

import numpy as np
import openpyxl
import pytest

from mpird import InputError
from mpird.config.schema import TableOptions
from mpird.inputs.tables import read_table

CLEAN = "t,x,Dichte µ\n0,25,4.9E-04\n0.5,1075,\n12,1.25,-0.003\n"
EXPECTED = [[0, 0.5, 12], [25, 1075, 1.25], [4.9e-4, np.nan, -0.003]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows-1252, decimal commas": EUROPEAN.encode("cp1252"),
    "tabs, decimal commas": EUROPEAN.replace(";", "\t").encode(),
    "thousands": EUROPEAN.replace("1075", "1.075,0").encode(),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()).encode(),
    "titles and empty rows": ("Assay 3; plate 2, day 1\n\n" + CLEAN.replace("\n", "\n,,\n\n")).encode(),
    "case and spaces": CLEAN.replace("t,x,D", " T , X ,  d").encode(),
    "NA": CLEAN.replace("1075,", "1075,#N/A").encode(),
    "comments": ("# " + CLEAN + "# the end\n").encode(),
}


def columns(path, **options):
    table = read_table(TableOptions(file=str(path), **options), "key", ["t", "x", "Dichte µ"])
    return [table.column(name) for name in ("t", "x", "Dichte µ")]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, variant):
    (tmp_path / "a.csv").write_bytes(VARIANTS[variant])
    np.testing.assert_array_equal(columns(tmp_path / "a.csv"), EXPECTED)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Data")
    for row in (["Assay"], [], ["t", "X ", "Dichte µ"], [0, 25, 4.9e-4], [0.5, 1075, "NA"], [12, "1.25", -0.003]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(columns(tmp_path / "a.xlsx"), EXPECTED)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="Choose one with sheet"):
        columns(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(columns(tmp_path / "a.xlsx", sheet="data"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t;x;Dichte µ\n1;1,250;3\n", "line 2: '1,250' under 'x' is ambiguous"),
        ("t,x,Dichte µ\n1,2,3\n1,2,3,5\n", "line 3: has 4 cells"),
        ("t,x,Dichte µ\n\n1,2,<0.1\n", "line 3: '<0.1'"),
        ("t,x,x,Dichte µ\n1,2,3,4\n", "2 columns are headed 'x'"),
        ("t,x,Dichte\n1,2,3\n", "Did you mean 'Dichte'"),
        ("1,2,3\n", "no line names"),
    ],
)
def test_what_is_ambiguous_names_the_line_and_the_cause(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        columns(tmp_path / "a.csv")


def test_the_decimal_key_settles_it(tmp_path):
    (tmp_path / "a.csv").write_text("t;x;Dichte µ\n1;1,250;3\n")
    assert [columns(tmp_path / "a.csv", decimal=mark)[1][0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t;x;Dichte µ\n0;975;4.9E-04\n0;1.025;5.1E-04\n", "line 3: '1.025' under 'x' is ambiguous"),
        ('t,x,Dichte µ,note\n1,2,3,"bubble\n2,2,3,\n3,2,3,\n', "line 2: a quotation mark"),
        ("t,x,Dichte µ\n#DIV/0!,2,3\n", "line 2: '#DIV/0!'"),
    ],
)
def test_no_row_is_lost_or_misread_in_silence(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        columns(tmp_path / "a.csv")


def test_a_well_number_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("well,t,x,Dichte µ\n#2,1,2,3\n# a remark, with a comma\n")
    np.testing.assert_array_equal(columns(tmp_path / "a.csv"), [[1], [2], [3]])


def test_a_formula_that_was_never_computed_is_no_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x", "Dichte µ"], [0, 1, "=B2*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="line 2: '=B2"):
        columns(tmp_path / "a.xlsx")


def test_a_formula_that_gives_a_blank_is_a_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x", "Dichte µ"], [0, 1, '=IF(B2>5,1,"")'], [0, 2, 7]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    # As a spreadsheet program saves it once it has computed the cell.
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="C2"', b'<c r="C2" t="str"'))
    np.testing.assert_array_equal(columns(tmp_path / "b.xlsx")[2], [np.nan, 7])
