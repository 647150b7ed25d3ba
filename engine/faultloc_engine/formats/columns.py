"""Tables with one column for each variable, from CSV and TSV text or from any object that `core.inputs` knows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

from faultloc_engine.core.inputs import columns_of, is_path
from faultloc_engine.core.text import read_text, tidy
from faultloc_engine.errors import FormatError

Row = tuple[int, list[str]]
BLANKS = ("", "?", "*", "na", "n/a", "nan")  # how a table spells a missing value


def text_of(data: Any) -> tuple[str, str]:
    """The text of a file, or the text that was given, and its name for messages."""
    return (read_text(data), str(data)) if is_path(data) else (tidy(data), "<data>")


def as_columns(data: Any, names: Sequence[str] = ()) -> dict[str, Any]:
    """Columns by name. A file's first row names them, unless it holds only numbers; blank cells become None."""
    if not isinstance(data, str) and not is_path(data):
        return columns_of(data, "The data", names)
    text, source = text_of(data)
    rows = list(table_rows(text, source))
    named = bool(rows) and not all(cell.lower() in BLANKS or looks_like_number(cell) for cell in rows[0][1])
    if len(rows) <= named:
        raise FormatError(f"{source}: there are no samples. Give a row of names, then one row for each sample.")
    width = len(rows[0][1]) if named else max(len(cells) for _, cells in rows)
    if named and (len(set(rows[0][1])) < width or not all(rows[0][1])):
        raise FormatError(f"{source}:{rows[0][0]}: the first row must give each column a name of its own. Add one.")
    for line, cells in (row for row in rows if len(row[1]) > width):
        raise FormatError(f"{source}:{line}: the row has {len(cells)} cells, and row {rows[0][0]} names {width}.")
    table = [[None if c.lower() in BLANKS else c for c in cells + [""] * (width - len(cells))] for _, cells in rows]
    return columns_of(table[named:], source, rows[0][1] if named else names)


def looks_like_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?", cell) is not None


def table_rows(text: str, source: str) -> Iterator[Row]:
    """The rows that are not blank, with their lines. Cells are trimmed, and empty ones at the end dropped."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    if hint := re.match(r'\s*"?sep=(.)"?[ ]*$', text, re.MULTILINE):  # as Excel writes it
        text = "\n" * hint[0].count("\n") + text[hint.end() :]
    lines = [line for line in re.sub(r'"[^"]*"', "x", text[:100_000]).split("\n") if line.strip()][:50]
    # The separator is in the most lines. Among equals the comma comes last, since it may be a decimal mark.
    present = {mark: sum(mark in line.strip() for line in lines) for mark in "\t;|,"}
    separator = hint[1] if hint else max(present, key=present.__getitem__)
    reader = csv.reader(io.StringIO(text), delimiter=separator if separator not in '" ' else ",", skipinitialspace=True)
    try:
        for line, row in enumerate(reader, 1):
            cells = list(map(str.strip, row))
            while cells and not cells[-1]:
                cells.pop()
            if reader.line_num > line:
                raise csv.Error("a quoted cell runs over the end of its line")
            if cells:
                yield line, cells
    except csv.Error as error:
        raise FormatError(f"{source}:{reader.line_num}: {error}. Check the quotes in this row and above it.") from None
