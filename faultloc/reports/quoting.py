"""Putting users' text into Markdown and into JSON so that it stays text.

Any report may be printed in a CI log, where GitHub's runner obeys `##[command]` wherever it stands in a line.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

from .text import printable

# Words that no dialect reads as markup, a link, a mention, an emoji or mathematics.
_PLAIN = re.compile(r"""(?!.*(?:www\.|gh-\d))[("']*(?:[^\W_]+(?:[-_'./,][^\W_]+)*%?|[-+=/…])[)"'.,;:?!]*""", re.I)
_LONGEST_PLAIN = 80
_PIECES = re.compile(r"`([^`]+)`(?=[ .,;:)]|$)|[^ ]+")
_LIST_MARK = re.compile(r"[-+=]|\d+[.)]")


def code(text: str) -> str:
    """A Markdown code span, on one line."""
    text = _inert(text)
    ticks = _fence(text, 1)
    pad = " " if text.startswith(("`", " ")) or text.endswith(("`", " ")) else ""
    return f"{ticks}{pad}{text}{pad}{ticks}" if text else ""


def prose(text: str) -> str:
    """A sentence in Markdown, on one line.

    Whatever is not a plain word becomes code. Backslashes would not do: GitHub finds mentions, issue numbers and
    mail addresses after it has parsed the Markdown, everywhere but in code.
    """
    words: list[str] = []
    end = -1
    for match in _PIECES.finditer(printable(text)):
        word = match[0]
        plain = len(word) <= _LONGEST_PLAIN and _PLAIN.fullmatch(word) and (words or not _LIST_MARK.fullmatch(word))
        attached = match.start() == end and not word.strip(".,;:)")
        words.append(word if attached else " " + (word if plain else code(match[1] or word)))
        end = match.end()
    return "".join(words).lstrip()


def block(lines: Iterable[str], language: str = "") -> str:
    """A fenced block of Markdown. Begin each line with a margin, lest a CI log take `::name::` for a command."""
    text = "\n".join(map(_inert, lines))
    ticks = _fence(text, 3)
    return f"{ticks}{language}\n{text}\n{ticks}"


def json_text(value: object, indent: int | None = None) -> str:
    """JSON in ASCII that can end no `<script>` element and holds no command for a CI runner."""
    text = json.dumps(value, indent=indent, separators=(",", ": " if indent else ":"), allow_nan=False)
    return text.replace("<", "\\u003c").replace("##[", "##\\u005b")


def _inert(text: str) -> str:
    return printable(text).replace("##[", "##\\[")


def _fence(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
