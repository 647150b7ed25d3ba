"""How models, databases and results show themselves: as aligned text in a terminal, and as a table in a notebook."""

import html
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

ROWS_SHOWN = 20
_CELL_WIDTH = 200


class View(NamedTuple):
    """What to show of an object. Only the first of the `total` rows are taken, so `rows` may be lazy."""

    title: str
    headers: Sequence[str] = ()
    rows: Iterable[Sequence[object]] = ()
    total: int = 0
    notes: Sequence[str] = ()

    def text(self) -> str:
        cells = self._cells()
        lines = [list(self.headers), *cells] if cells and self.headers else cells
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([_printable(self.title), *table, *map(_printable, self._footer())])

    def html(self) -> str:
        def row(cells: Iterable[str], tag: str) -> str:
            style = "text-align: left; white-space: pre-wrap"
            return "<tr>" + "".join(f'<{tag} style="{style}">{html.escape(c)}</{tag}>' for c in cells) + "</tr>"

        rows = [row(cells, "td") for cells in self._cells()]
        table = f"<table>{row(self.headers, 'th') * bool(self.headers)}{''.join(rows)}</table>" * bool(rows)
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{table}{footer}</div>"

    def _cells(self) -> list[list[str]]:
        texts = ([_printable(str(cell)) for cell in row] for row in itertools.islice(self.rows, ROWS_SHOWN))
        return [[cell[:_CELL_WIDTH] + "..." * (len(cell) > _CELL_WIDTH) for cell in row] for row in texts]

    def _footer(self) -> list[str]:
        return [f"and {self.total - ROWS_SHOWN:,} more"] * (self.total > ROWS_SHOWN) + list(self.notes)


class Shown:
    """Shows a notebook and IPython a `View`: by default, the object's `repr` above the lines of its `str`."""

    def _view(self) -> View:
        lines = [] if str(self) == repr(self) else str(self).split("\n")
        return View(repr(self), (), ([line] for line in lines), len(lines))

    def _repr_html_(self) -> str:
        return self._view().html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self._view().text())


class Tabulated(Shown):
    """An object that has its own `_view`, and shows it to `print` and at Python's prompt too."""

    def __repr__(self) -> str:
        return self._view().text()


def counted(number: int, noun: str) -> str:
    """`3 facts`, or `1 fact`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
