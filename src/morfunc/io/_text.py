"""Delimited text as spreadsheets and solvers write it: its encoding, its cells, its numbers."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from morfunc._base.checks import Array, describe
from morfunc.errors import FileFormatError, InputError

Decimal: TypeAlias = Literal[".", ","] | None

#: In the order in which they are tried. A space stands for any run of blanks.
DELIMITERS = "\t;|, "
#: The rows from which the layout of a table is told.
HEAD = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BLANKS = " \t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u200b\ufeff\x1a"
_SPELLING = str.maketrans("dD\N{MINUS SIGN}", "ee-")
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf|infinity))"
_PLAIN = re.compile(rf"[+-]?{_REAL}", re.ASCII)
_COMPLEX = re.compile(rf"\(?((?:[+-]?{_REAL}(?=[+-]))?[+-]?{_REAL})[ij]\)?", re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"([+-]?[1-9]\d{{0,2}}(?:[{other}'’{_BLANKS}]\d{{3}})+)(\{mark}\d*)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def as_decimal(decimal: Decimal) -> Decimal:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.', ',' or None, got {describe(decimal)}")
    return decimal


def decode(data: bytes) -> str:
    """Tell UTF-16 and UTF-32 by their marks or zeros. Code pages differ only in labels."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", "replace")
    return text.lstrip("\ufeff")


def is_binary(text: str) -> bool:
    return re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]) is not None


def delimiters_of(text: str) -> str:
    """Return the one that a spreadsheet's first line declares, or else all."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    return declared[1] if declared else DELIMITERS


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank, without the empty cells at their ends."""
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    for cells in reader:
        cells = [cell.strip(_BLANKS + "\n") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(reader.line_num, cells)


def head_of(text: str, delimiter: str) -> list[Row]:
    try:
        return list(itertools.islice(rows_of(text, delimiter), HEAD))
    except csv.Error:  # A long line makes one huge cell under the wrong delimiter.
        return []


def is_comment(row: Row) -> bool:
    """A spreadsheet's errors, such as ``#N/A`` and ``#DIV/0!``, are no comments."""
    first = row.cells[0]
    error = re.fullmatch(r"#(N/?[AV]|[A-Z/0]+[!?])", first)
    return first.startswith(("#", "%", "//", "sep=")) and not error


def number(cell: str, mark: str) -> complex | None:
    """Read a cell with this decimal mark, or return `None`."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if grouped := _GROUPED[mark].fullmatch(cell := cell.translate(_SPELLING)):
        cell = re.sub(r"[^\d+-]", "", grouped[1]) + (grouped[2] or "")
    if mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    if _PLAIN.fullmatch(cell):
        return float(cell)
    found = _COMPLEX.fullmatch(cell.replace(" ", ""))
    return complex(found[1] + "j") if found else None


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in ".,")


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str:
    """Find the mark from the first cell that can be read in one way only."""
    doubtful: tuple[int, str] | None = None
    for line, cells in rows:
        for cell in cells:
            if "." in cell or "," in cell:
                point, comma = (number(cell, mark) is not None for mark in ".,")
                if point != comma:
                    return "." if point else ","
                # Spreadsheets turn to semicolons where the comma is the decimal mark.
                if point and ("," in cell) != (delimiter == ";"):
                    doubtful = doubtful or (line, cell)
    if doubtful:
        raise ambiguous(*doubtful, "a fraction or thousands")
    return "," if delimiter == ";" else "."


def ambiguous(line: int, cell: str, readings: str) -> FileFormatError:
    return FileFormatError(
        f"line {line}: {cell!r} may be {readings}; pass decimal='.' or decimal=',' to tell which"
    )


def numbers_of(row: Row, mark: str, labels: Iterable[str] | None = None) -> list[complex]:
    values = [number(cell, mark) for cell in row.cells]
    if None in values:
        i = values.index(None)
        column = f"column {i + 1}" if labels is None else list(labels)[i]
        cause = f"is {describe(row.cells[i])}, not a number" if row.cells[i] else "is empty"
        if is_number(row.cells[i]):
            cause += f" with {mark!r} as the decimal mark, as elsewhere in the file"
        raise FileFormatError(f"line {row.line}: {column} {cause}")
    return values  # type: ignore[return-value]


def is_text(row: Row) -> bool:
    """Tell a title or a header from a row of numbers, even one with a slip in it."""
    cells = [cell for cell in row.cells if cell]
    wordy = re.match(r"[+-]?[.,]?\d", cells[0]) is None and not is_number(cells[0])
    return is_comment(row) or (wordy and (len(cells) == 1 or not all(map(is_number, cells[1:]))))


def numeric_delimiter(text: str, decimal: Decimal) -> str | None:
    """Return the delimiter under which the most of the first rows are all numbers."""
    scores = {}
    for delimiter in delimiters_of(text):
        if delimiter != decimal:
            rows = [[cell for cell in row.cells if cell] for row in head_of(text, delimiter)]
            good = [cells for cells in rows if all(map(is_number, cells))]
            scores[delimiter] = (len(good), sum(map(len, good)))
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not scores[best][0]:
        return None
    if best == "," and decimal is None:
        _rule_out_decimal_commas([row for row in head_of(text, ",") if not is_text(row)])
    return best


def _rule_out_decimal_commas(rows: list[Row]) -> None:
    """Lines such as ``1,5`` are two columns, unless something speaks for one."""
    joined = [",".join(cells) for _, cells in rows]
    if all(number(text, ",") is not None for text in joined):
        uneven = len({len(cells) for _, cells in rows}) > 1
        small = all(cells[0] in ("0", "-0") for _, cells in rows)
        for (line, _), text in zip(rows, joined, strict=True):
            if "," in text and (uneven or small or re.search(r",0\d|[eEdD]|\d{5}$", text)):
                raise ambiguous(line, text, "one number or two")


def read_table(text: str, decimal: Decimal) -> Array | None:
    """Return the numbers below any titles and headers, or `None` if there are none."""
    delimiter = numeric_delimiter(text, decimal)
    if delimiter is None:
        return None

    def body() -> Iterator[Row]:
        rows = itertools.dropwhile(is_text, rows_of(text, delimiter))
        return (row for row in rows if not is_comment(row))

    mark, table = decimal or decimal_mark(body(), delimiter), list[Array]()
    for row in body():
        if table and len(row.cells) != len(table[0]):
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} cells, but those above have {len(table[0])}"
            )
        table.append(np.array(numbers_of(row, mark)))
    return np.array(table)
