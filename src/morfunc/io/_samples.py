"""`read_samples`: a table of parameter values."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from morfunc._base.checks import describe
from morfunc._base.files import PathLike, as_path, reading
from morfunc.errors import FileFormatError
from morfunc.io import _text
from morfunc.io._read import unpacked
from morfunc.io._text import Decimal, Row
from morfunc.parameters.expressions import Parameter
from morfunc.parameters.samples import Samples
from morfunc.parameters.space import ParameterSpace, as_parameter_space

_UNIT = r"(?:\s*[\[(](?!\s*\d+\s*[\])]).*[\])])?"
_INDEX = r"[\s_.-]*[\[({]?\s*(\d{1,9})\s*[\])}]?"
_SUMMARY = re.compile(r"(?i)(grand )?(total|sum|mean|average)s?:?")


def read_samples(path: PathLike, space: ParameterSpace, *, decimal: Decimal = None) -> Samples:
    """Read parameter values from delimited text, one `mu` in each row.

    A header names the columns, in any order and letter case: ``k`` for a scalar, and ``k[0]``,
    ``k_0`` or ``k0`` for components, counted from 0 or from 1. Titles above it, blank rows, other
    columns, and units in brackets are passed over. Without a header the columns are in flat order.

    Parameters
    ----------
    path
        The file, in UTF-8, UTF-16 or a Western code page; separated by commas, semicolons, tabs,
        bars or blanks.
    space
        A `ParameterSpace`, such as ``model.parameters``.
    decimal
        ``"."`` or ``","``. It is needed only if the file does not tell, and an error says so.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import morfunc as mf
    >>> space = mf.ParameterSpace([mf.Parameter("k", 0, 9, size=2)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "runs.csv").write_text("run;K2;K1\\nfirst;0,5;3\\n")
    ...     read_samples(f"{folder}/runs.csv", space)[0]
    {'k': [3.0, 0.5]}
    """
    file, space, decimal = as_path(path), as_parameter_space(space), _text.as_decimal(decimal)
    with reading(file):
        text = _text.decode(unpacked(file))
        if not text.strip():
            raise FileFormatError("the file is empty")
        if _text.is_binary(text):
            raise FileFormatError("it is not text; from a spreadsheet, save it as CSV")
        delimiter, rows = _selected(text, space, decimal)
        if not rows:
            raise FileFormatError("it has a header, but no rows of values")
        mark = decimal or _text.decimal_mark(rows, delimiter)
        labels = [repr(component) for parameter in space for component in parameter]
        values = np.array([_text.numbers_of(row, mark, labels) for row in rows])
        for i, j in np.argwhere(~np.isfinite(values) | (values.imag != 0))[:1]:
            raise FileFormatError(
                f"line {rows[i].line}: {labels[j]} is {rows[i].cells[j]!r}, not finite and real"
            )
        return space.samples(values.real)


def _selected(text: str, space: ParameterSpace, decimal: Decimal) -> tuple[str, list[Row]]:
    """Return the delimiter, and each row's cells for the components, in flat order."""
    nearest: tuple[int, Row | None, str] = (0, None, space._layout)
    for delimiter in _text.delimiters_of(text):
        for header in _text.head_of(text, delimiter):
            found = {p.name: _columns(p, header, space) for p in space}
            lacking = [p for p in space if len(found[p.name]) < p.size]
            if not lacking:
                columns = [column for p in space for column in found[p.name]]
                return delimiter, _below(header, columns, text, delimiter)
            if (count := sum(map(len, found.values()))) > nearest[0]:
                nearest = (count, header, ParameterSpace(lacking)._layout)
    _, near, absent = nearest
    plain = _text.numeric_delimiter(text, "," if space.dimension == 1 else decimal)
    rows = [] if plain is None else list(_text.rows_of(text, plain))
    start = next((i for i, row in enumerate(rows) if not _text.is_text(row)), len(rows))
    headers = [row for row in rows[:start] if len(row.cells) >= space.dimension]
    if near or headers or plain is None:
        near = near or (headers or _text.head_of(text, ",") or [Row(1, [])])[-bool(headers)]
        raise FileFormatError(
            f"no columns are named for {absent}; line {near.line} has {describe(near.cells)}"
        )
    rows = [row for row in rows[start:] if not _text.is_comment(row)]
    for row in rows:
        if len(row.cells) != space.dimension:
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} cells; without a header there must be "
                f"{space.dimension}, for {space._layout}"
            )
    return plain, rows


def _columns(parameter: Parameter, header: Row, space: ParameterSpace) -> list[int]:
    """Return the columns of the components; fewer if some are missing."""
    name = unicodedata.normalize("NFKC", parameter.name)
    # Letter case counts only where it tells two parameters apart.
    twins = sum(other.casefold() == parameter.name.casefold() for other in space.names) > 1
    index = f"(?:{_INDEX})?" if parameter.size == 1 else _INDEX
    words = r"[\s_]*".join(map(re.escape, re.split(r"[\s_]+", name)))
    pattern = re.compile(rf"[#%\s]*{words}{index}{_UNIT}", 0 if twins else re.IGNORECASE)
    others = {other.casefold() for other in space.names} - {parameter.name.casefold()}
    matches = [
        (column, found)
        for column, cell in enumerate(header.cells)
        if cell.casefold() not in others
        and (found := pattern.fullmatch(unicodedata.normalize("NFKC", cell)))
    ]
    if parameter.size == 1:
        bare = [pair for pair in matches if pair[1][1] is None]
        matches = bare or [pair for pair in matches if int(pair[1][1]) < 2]
    numbered = sorted((int(found[1] or 0), column) for column, found in matches)
    indices = [i for i, _ in numbered]
    fitting = [list(range(first, first + parameter.size)) for first in (0, 1)]
    if len(indices) >= parameter.size and indices not in fitting:
        cells = [header.cells[column] for column, _ in matches]
        raise FileFormatError(
            f"line {header.line}: {parameter.name!r} has size {parameter.size}, so it is not clear "
            f"which of the columns {describe(cells)} are meant"
        )
    return [column for _, column in numbered]


def _below(header: Row, columns: list[int], text: str, delimiter: str) -> list[Row]:
    # NumPy writes its header as a comment, whose sign is then a cell of its own.
    shift = delimiter == " " and header.cells[0] in ("#", "%")
    width, rows = len(header.cells) - shift, []
    for row in _text.rows_of(text, delimiter):
        line, cells = row
        chosen = [cells[c - shift] if c - shift < len(cells) else "" for c in columns]
        # A label such as "#1" begins no comment.
        remark = _text.is_comment(row) and not all(map(_text.is_number, chosen))
        if line <= header.line or cells == header.cells or remark:
            continue
        if len(cells) > width or (delimiter == " " and len(cells) < width):
            raise FileFormatError(
                f"line {line} has {len(cells)} cells under {width} names; decimal commas need "
                "quotes, or semicolons between the cells"
            )
        if any(_SUMMARY.fullmatch(cell) for cell in cells):
            raise FileFormatError(f"line {line} sums up the others, and is no sample; remove it")
        rows.append(Row(line, chosen))
    return rows
