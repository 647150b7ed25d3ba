"""The pieces of which the terminal's reports are made. Each is a row of styled text that fits a given width."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from rich.cells import cell_len, chop_cells
from rich.console import Console
from rich.style import Style
from rich.text import Text

from faultloc_instrument.runs.run import Edit

from ..ranking import Ranking
from .changes import common_start, diff_lines, origin
from .findings import source
from .text import inert_in_logs, printable

# Guessing a language loads every lexer.
_LANGUAGES = {".py": "python", ".c": "c", ".h": "cpp", ".json": "json", ".toml": "toml"}
_LANGUAGES |= dict.fromkeys((".cc", ".cpp", ".cxx", ".hh", ".hpp", ".hxx", ".ipp", ".tpp", ".tcc"), "cpp")
_DIFF_STYLES = {"-": "red", "+": "green"}


class Screen(NamedTuple):
    """With `colour` the text is highlighted, and with a `root` each place is a link."""

    root: Path | None
    width: int
    colour: bool

    def printed(self, rows: Iterable[Text]) -> str:
        """Styled rows as text, with or without the terminal's escapes."""
        buffer = io.StringIO()
        system: Literal["standard"] | None = "standard" if self.colour else None
        console = Console(file=buffer, width=self.width, force_terminal=self.colour, color_system=system)
        for row in rows:
            console.print(row, soft_wrap=True)
        return inert_in_logs(buffer.getvalue())

    def height(self, rows: Iterable[Text]) -> int:
        """How many of the terminal's rows these take, with those that it breaks."""
        return sum(max(1, -(-row.cell_len // self.width)) for row in rows)

    def fitted(self, row: Text) -> Text:
        """A row, cut at the right edge."""
        row.truncate(self.width, overflow="ellipsis")
        return row

    def wrapped(self, text: str, style: str = "", indent: int = 0, most: int | None = None) -> list[Text]:
        """A sentence on as many rows as it needs. Paths and commands are never broken, so that they can be copied."""
        room = max(self.width - indent, 20)
        lines = textwrap.wrap(printable(text), room, break_long_words=False, break_on_hyphens=False)
        if most is None:
            return [Text(" " * indent + line, style) for line in lines]
        lines[most - 1 :] = [" ".join(lines[most - 1 :])] if len(lines) >= most else []
        return [self.fitted(Text(" " * indent + line, style)) for line in lines]

    def place(self, path: str, line: int) -> Text:
        """`path:line`."""
        link = Style(link=(self.root / path).as_uri()) if self.root else Style()
        return Text.assemble((f"{printable(path)}:{line}", Style(color="cyan") + link))

    def code(self, ranking: Ranking, path: str, numbers: Sequence[int]) -> dict[int, Text]:
        """These lines of a file, highlighted and without their common indent, by number."""
        text = source(ranking, path)
        lines = {n: text[n - 1][:400].expandtabs(4).replace("\f", "").rstrip() for n in numbers if 0 < n <= len(text)}
        indent = min((len(line) - len(line.lstrip()) for line in lines.values() if line), default=0)
        return {number: self._highlighted(printable(line[indent:]), path) for number, line in lines.items()}

    def _highlighted(self, line: str, path: str) -> Text:
        if not self.colour or not line:
            return Text(line)
        from rich.syntax import Syntax

        language = _LANGUAGES.get(Path(path).suffix) or Syntax.guess_lexer(path)
        return Syntax(line, language, theme="ansi_dark").highlight(line).split()[0]

    def edit(self, edit: Edit, most: int) -> Iterator[Text]:
        """An edit's place and commit, and about `most` lines of its diff, with what differs in bold."""
        heading = Text.assemble("  ", self.place(edit.path, edit.line))
        if heading.cell_len + 2 + min(cell_len(origin(edit)), 45) <= self.width:
            yield self.fitted(heading + Text(f"  {origin(edit)}", "yellow"))
        else:
            yield from (heading, self.fitted(Text(f"  {origin(edit)}", "yellow")))
        lines = [printable(line) for line in diff_lines(edit, most, self.width - 4)]
        rows = [Text(f"  {line}", _DIFF_STYLES.get(line[:1], "dim")) for line in lines]
        if [line[:1] for line in lines] == ["-", "+"]:
            start = common_start(*(line[1:] for line in lines)) + 1
            end = common_start(*(line[start:][::-1] for line in lines))
            for row in rows:
                row.stylize("bold reverse", start + 2, len(row) - end)
        yield from map(self.fitted, rows)


def packed(parts: Iterable[str], separator: str, room: int) -> list[str]:
    """Rows that each hold as many whole parts as fit."""
    rows: list[str] = []
    for part in parts:
        if rows and cell_len(joined := f"{rows[-1]}{separator}{part}") <= room:
            rows[-1] = joined
        else:
            rows.append(part)
    return rows


def shortened(test: str, room: int, with_file: bool = True) -> str:
    """A test's id within `room` columns: without its file, then without its class, then without its middle."""
    name = printable(test)
    _, colons, inside = name.partition("::")
    plain, bracket, parameters = inside.partition("[")
    forms = [name] * with_file + [inside, plain.rpartition("::")[2] + bracket + parameters] if colons else [name]
    if fitting := [form for form in forms if cell_len(form) <= room]:
        return fitting[0]
    half = max(room // 2, 4)
    return f"{chop_cells(forms[-1], half)[0]}…{chop_cells(forms[-1][::-1], half - 1)[0][::-1]}"
