"""Tables as laboratories save them: text with any common delimiter and encoding, or .xlsx."""

import contextlib
import csv
import functools
import io
import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpird.config.arrays import bytes_of, label_of, path_of
from mpird.config.schema import TableOptions
from mpird.config.text import decode
from mpird.errors import InputError, suggest
from mpird.inputs.titles import heading_in, is_replicate, is_summary, known_unit, plain, stands_for, without_unit

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".xlsx", ".xlsm", ".xls")
_MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "null", "none", "nd", "n.d.", "-", "--", "–", "—", "."}
_HEADER_WITHIN, _TITLES_SEARCHED = 200, 2000
_UNCLOSED, _CORNER = object(), object()
_SIMPLE_WITH_COMMA = re.compile(r"-?\d{1,15}(,\d+)?")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+−<>]?\s*[.,]?\d")
# Between what a line scores for one wanted name and for two.
_CORNER_SCORE = 1.5
Row = tuple[int, list[Any]]


@dataclass(frozen=True)
class Table:
    """The rows below the header, and the line that each is on."""

    label: str
    header: list[str]
    rows: list[list[Any]]
    lines: np.ndarray
    decimal: str | None
    delimiter: str
    header_line: int
    has_blank_corner: bool
    """Whether the first title is not the file's, but follows from the others being times or positions."""

    def find(self, name: str) -> int | None:
        """A column's index: by its exact name, or else ignoring case and spaces, or else a unit."""
        matches = [n for n, title in enumerate(self.header) if title == name.strip()]
        matches = matches or [n for n, title in enumerate(self.header) if plain(title) == plain(name)]
        matches = matches or [n for n, title in enumerate(self.header) if stands_for(title, name)]
        matches = matches or [n for n, title in enumerate(self.header) if plain(without_unit(title)[0]) == plain(name)]
        if len(matches) > 1:
            raise InputError(f"{self.label}: {len(matches)} columns are headed '{name}'. Rename all but one.")
        return matches[0] if matches else None

    def index(self, name: str) -> int:
        index = self.find(name)
        if index is None:
            raise InputError(f"{self.label}: has no column '{name}'. {suggest(name, filter(None, self.header))}")
        return index

    def texts(self, which: str | int) -> list[Any]:
        index = self.index(which) if isinstance(which, str) else which
        return [row[index] if index < len(row) else "" for row in self.rows]

    def holds_numbers(self, which: str | int) -> bool:
        """Whether it is meant to, though some may be faulty."""
        cells = [text for cell in self.texts(which) if (text := str(cell).strip().lower()) not in _MISSING]
        return 2 * sum(map(_is_like_a_number, cells)) >= max(1, len(cells))

    def only(self, rows: np.ndarray) -> "Table":
        return replace(self, rows=list(itertools.compress(self.rows, rows)), lines=self.lines[rows])

    def numbers_in_titles(self, texts: list[str]) -> np.ndarray:
        """Only a number that could be grouped, as 1,000 is, needs the table's decimal mark."""
        cells, name = [(self.header_line, text) for text in texts], "in the header"
        mark = self.decimal or self._decimal_mark(name, cells)
        # A workbook's numbers have become text in the header, with a point.
        marks = (_evident_marks([text]) or {"." if not self.delimiter and "," not in text else mark} for text in texts)
        numbers = np.array(
            [self._number(text, own.pop(), line, name) for (line, text), own in zip(cells, marks, strict=True)]
        )
        for text, before, number in zip(texts[1:], numbers, numbers[1:], strict=False):
            # 1.000 after 500 is hardly meant to be 1. In a workbook, a last zero shows that it was typed as text.
            is_odd = 10 * number < before < 1000 * number or (not self.delimiter and text.endswith("0"))
            if is_odd and not self.decimal and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
                raise self._ambiguous(self.header_line, text, name)
        return numbers

    def _ambiguous(self, line: int, text: str, name: str) -> InputError:
        return InputError(
            f"{self.label}, line {line}: '{text}' {name} is ambiguous, as its mark may be decimal or group thousands. "
            'Save it ungrouped, or add decimal = "," or "." beside `file`.'
        )

    def column(self, which: str | int) -> np.ndarray:
        """A column's numbers, with NaN in the gaps."""
        texts, name = self.texts(which), f"under '{which if isinstance(which, str) else self.header[which]}'"
        # Most large tables are plain, and need none of the care below.
        if self.decimal != "," and self.delimiter in tuple(",\t |"):
            with contextlib.suppress(ValueError):
                numbers = np.array([text or "nan" for text in texts], float)
                # 975 beside 1.025 may be a count that has passed a thousand, which the care below looks into.
                has_hundreds = self.delimiter != "," and np.any((np.abs(numbers) >= 100) & (numbers % 1 == 0))
                if not (has_hundreds or np.isinf(numbers).any() or "_" in "".join(texts)):
                    return numbers
        cells = list(zip(self.lines.tolist(), texts, strict=True))
        decimal = self.decimal or self._decimal_mark(name, cells)
        return np.array([self._number(cell, decimal, line, name) for line, cell in cells], dtype=float)

    @functools.cached_property
    def _mark_of_table(self) -> str | None:
        marks = _evident_marks(cell for row in self.rows for cell in row)
        return marks.pop() if len(marks) == 1 else None

    def _decimal_mark(self, name: str, cells: list[tuple[int, Any]]) -> str:
        """The mark that the column shows, or else the table. 1,234 alone shows nothing."""
        if len(own := _evident_marks(cell for _, cell in cells)) == 1:
            return own.pop()
        mark = self._mark_of_table
        texts = [(line, cell.strip().lstrip("+-")) for line, cell in cells if isinstance(cell, str)]
        # 975 beside 1.025 looks like a count that has passed a thousand, whatever other columns do.
        has_hundreds = any(re.fullmatch(r"[1-9]\d\d", text) for _, text in texts)
        for line, text in texts:
            if found := re.fullmatch(r"([1-9]\d{0,2})([.,])\d{3}", text):
                is_usual = found[2] == "." and self.delimiter in ("," if has_hundreds else ",\t |")
                if not is_usual and (mark is None or (found[2] == mark and has_hundreds and int(found[1]) < 100)):
                    raise self._ambiguous(line, text, name)
        return mark or "."

    def _number(self, cell: Any, decimal: str, line: int, name: str) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        text = str(cell).strip().replace("−", "-")
        if text.lower() in _MISSING:
            return math.nan
        if decimal == "," and (found := _SIMPLE_WITH_COMMA.fullmatch(text)):
            return float(found[0].replace(",", "."))
        group = "[, '’\u00a0\u202f]" if decimal == "." else "[. '’\u00a0\u202f]"
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(decimal)}\d*)?", text):
            text = re.sub(group, "", text)
        mark = re.escape(decimal)
        if re.fullmatch(rf"[-+]?(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?", text):
            number = float(text.replace(decimal, "."))
            if math.isfinite(number):
                return number
        raise InputError(
            f"{self.label}, line {line}: '{cell}' {name} is not a number with decimal mark '{decimal}'. "
            "Correct it, or leave the cell empty or NA."
        )


def _is_like_a_number(cell: Any) -> bool:
    return bool(_STARTS_AS_NUMBER.match(str(cell)))


def _evident_marks(cells: Iterable[Any]) -> set[str]:
    marks = set()
    for cell in set(cells):
        text = cell.strip().lstrip("+-−") if isinstance(cell, str) else ""
        match = re.fullmatch(r"([\d.,' \u00a0\u202f]*)([.,])\d+([eE][-+]?\d+)?", text)
        if match and match[2] not in match[1] and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
            marks.add(match[2])
    return marks


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text)
    # A header may stand behind a comment's mark, as NumPy writes it, and that mark is no title.
    tidied = (re.sub(r"^# (?=\S)", "#\u00a0", " ".join(line.split())) + "\n" for line in lines)
    spaced = tidied if delimiter == " " else lines
    reader, line, row = csv.reader(spaced, delimiter=delimiter, skipinitialspace=True), 1, []
    with contextlib.suppress(csv.Error):
        for row in reader:
            yield line, row
            start, line = line, reader.line_num + 1
    # A quote that is never closed swallows the lines after it.
    if line <= reader.line_num or any(delimiter in cell.partition("\n")[2] for cell in row):
        yield line if line <= reader.line_num else start, [_UNCLOSED]


def _text_layouts(content: bytes, label: str) -> Iterable[tuple[str, Iterator[Row]]]:
    try:
        # DOS ends a file with Ctrl-Z.
        text = decode(content).rstrip("\x1a")
    except UnicodeDecodeError:
        raise InputError(f"{label}: is not a text table. Save it as CSV in UTF-8, or as .xlsx.") from None
    return [(delimiter, _text_rows(text, delimiter)) for delimiter in ("\t", ";", ",", "|", " ")]


def _sheet_rows(page: Any, formulas: Any) -> Iterator[Row]:
    def shown(cell: Any, formula: Any) -> Any:
        # A formula that gives a blank is marked as text. One that was never computed stands as itself, and so is
        # refused if it is needed.
        return cell.value if cell.value is not None else "" if cell.data_type != "n" else formula or ""

    pairs = zip(page.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    return enumerate((list(map(shown, *pair)) for pair in pairs), 1)


def _sheet_layouts(content: bytes, label: str, sheet: str | None) -> Iterable[tuple[str, Iterator[Row]]]:
    import openpyxl

    try:
        book, formulas = (openpyxl.load_workbook(io.BytesIO(content), data_only=b) for b in (True, False))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{label}: is not a readable workbook. Save it again as .xlsx or CSV.") from None
    pages = [page for page in book.worksheets if sheet is None or plain(page.title) == plain(sheet)]
    if not pages:
        raise InputError(f"{label}: has no sheet '{sheet}'. {suggest(str(sheet), book.sheetnames)}")
    return [(page.title, _sheet_rows(page, formulas[page.title])) for page in pages]


def _is_comment(row: list[Any], header: list[str]) -> bool:
    """A line that starts with # and a space, or lacks the cells of a row: not well #2, or #DIV/0!."""
    first = str(row[0]).lstrip()
    return first.startswith("#") and (
        first[1:2].isspace() or sum(bool(str(cell).strip()) for cell in row) < min(2, len(header))
    )


def _header_score(row: list[Any], wanted: Sequence[str]) -> float:
    """How many of the wanted names a line holds. A loose spelling counts for a little less."""
    titles = {plain(cell).lstrip("# ") for cell in row[:_TITLES_SEARCHED]}
    return sum(
        1 if plain(name) in titles else 0.9 * any(stands_for(one, name) for one in titles) for name in set(wanted)
    )


def _is_numbers(row: list[Any]) -> bool:
    texts = [str(cell).strip().lower() for cell in row]
    return len(row) > 1 and all(text in _MISSING or re.fullmatch(r"[-+−]?[\d.,]+(e[-+]?\d+)?", text) for text in texts)


def _corner_row(rows: list[Row], scores: list[float]) -> tuple[int, list[Any]] | None:
    """The header of a wide table whose first title is blank, or left out as R does. Nothing else names its columns."""
    for number, ((_, row), (_, below)) in enumerate(itertools.pairwise(rows)):
        corner = next(n for n, cell in enumerate(below) if str(cell).strip())
        titles = [""] * (len(below) == len(row) + 1) + row
        headings = [heading_in(title) for title in titles[:_TITLES_SEARCHED] if str(title).strip()]
        is_blank = not "".join(map(str, titles[: corner + 1])).strip()
        if is_blank and sum(map(bool, headings)) >= max(2, len(headings) / 2) and _is_like_a_number(below[corner]):
            return None if scores[number] else (number, [*titles[:corner], _CORNER, *titles[corner + 1 :]])
        if _is_numbers(row) or (scores[number] and len(row) == len(below) > 1):
            break
    return None


def _find_header(
    layouts: Iterable[tuple[str, Iterator[Row]]], wanted: Sequence[str], bare: Sequence[str]
) -> list[tuple[float, str, Iterator[Row]]]:
    """For each layout that could be the table's: how well it fits, and its rows from the header on."""
    found: list[tuple[float, str, Iterator[Row]]] = []
    delimited: set[int] = set()
    for layout, everything in layouts:
        rows = (entry for entry in everything if any(map(str.strip, map(str, entry[1]))))
        first = list(itertools.islice(rows, _HEADER_WITHIN))
        scores = [0.0 if _is_numbers(row) else _header_score(row, wanted) for _, row in first]
        if corner := _corner_row(first, scores):
            number, titles = corner
            first[number], scores[number] = (first[number][0], titles), _CORNER_SCORE
        even = {line for (line, row), (_, below) in itertools.pairwise(first) if len(row) == len(below) > 1}
        if any(scores):
            table = first[scores.index(max(scores)) :]
            # Spaces cut a title such as `t = 0 s` into likely names, which then do not match the rows below it.
            if layout == " " and table[0][0] in delimited - even:
                continue
            is_unsplit = len(table[0][1]) > 1 and all(len(row) == 1 for _, row in table[1:5]) and len(table) > 1
            found.append((max(scores) * (0.01 if is_unsplit else 1), layout, itertools.chain(table, rows)))
        elif bare and (data := [entry for entry in first if not _is_comment(entry[1], [])]) and _is_numbers(data[0][1]):
            header = [*bare, *(f"column {n + 1}" for n in range(len(bare), len(data[0][1])))]
            found.append((0.0, layout, itertools.chain([(0, header)], data, rows)))
        delimited |= even
    return found


def _is_units(row: list[Any]) -> bool:
    """Whether a row only says more about the titles above it."""
    texts = [plain(cell) for cell in row]
    has_number = any(_is_like_a_number(text) and not re.match(r"1$|1 ?/|10\^", text) for text in texts)
    has_unit = any(known_unit(text) or is_replicate(text) or re.fullmatch(r"[(\[].*[)\]]", text) for text in texts)
    return not has_number and (has_unit or not texts[0])


def _with_unit(title: str, cell: Any) -> str:
    unit, heading = str(cell).strip().strip("()[]（）"), heading_in(title)
    # Below a title that has its unit, the cell repeats that, or gives the unit of the values.
    has_unit = heading.unit if heading else without_unit(title)[1]
    return title if not title or plain(unit) in _MISSING or (has_unit and not is_summary(unit)) else f"{title} ({unit})"


def read_table(options: TableOptions, key: str, wanted: Sequence[str], bare: Sequence[str] = ()) -> Table:
    """Read a table whose header is the line that holds the most of the `wanted` column names.

    If `bare` names its first columns, a table of numbers alone will do too.
    """
    path, label = path_of(options.file), f"{key}: {label_of(options.file)}"
    try:
        content = bytes_of(options.file)
    except OSError as error:
        raise InputError(f"{key}: cannot read {path}: {error.strerror}. Paths are relative to the config.") from None
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{label}: is an old .xls workbook. Save it as .xlsx or CSV.")
    is_workbook = content[:4] == b"PK\x03\x04"
    layouts = _sheet_layouts(content, label, options.sheet) if is_workbook else _text_layouts(content, label)
    if not (found := _find_header(layouts, wanted, bare)):
        raise InputError(
            f"{label}: no line names any of {', '.join(wanted)}. Add a header, or give the file's own names, as in "
            'columns = { x = "Position" }. In a fit, `times` says that the columns after the first are times.'
        )
    score, layout, entries = max(found, key=lambda entry: entry[0])
    rivals = [entry[1] for entry in found if entry[0] == score]
    if is_workbook and len(rivals) > 1:
        raise InputError(f'{label}: the sheets {", ".join(rivals)} all fit. Choose one with sheet = "{layout}".')
    header_line, titles = next(entries)
    header, lines, rows = [str(title).strip().lstrip("# \u00a0") for title in titles], [], []
    written = ["" if title is _CORNER else title for title in titles]
    for line, row in entries:
        if row[0] is _UNCLOSED:
            raise InputError(f"{label}, line {line}: a quotation mark is never closed. Remove it, or close it.")
        if row == written or _is_comment(row, header):
            continue
        if len(row) != len(header) and not is_workbook and (layout == " " or "".join(row[len(header) :]).strip()):
            mend = "Give each column a title of one word, and leave out any row names (row.names = FALSE in R)"
            if layout == ",":
                mend = "If commas are both decimal marks and delimiters, save the table with semicolons or tabs"
            raise InputError(f"{label}, line {line}: has {len(row)} cells, and the header {len(header)}. {mend}.")
        lines.append(line)
        rows.append(row)
    if rows and _is_units(rows[0]):
        header, lines = list(map(_with_unit, header, itertools.chain(rows.pop(0), itertools.repeat("")))), lines[1:]
    if not rows:
        raise InputError(f"{label}: has no rows below its header, on line {header_line}. Add them, or export it again.")
    if has_blank_corner := _CORNER in titles:
        role = "t" if any(one.role == "x" for one in map(heading_in, header) if one) else "x"
        header[titles.index(_CORNER)] = role
    delimiter = "" if is_workbook else layout
    return Table(label, header, rows, np.array(lines, int), options.decimal, delimiter, header_line, has_blank_corner)
