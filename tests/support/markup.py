"""Checks that text cannot act, in a terminal, a CI log or GitHub's Markdown."""

import re
import unicodedata
from collections import Counter

import cmarkgfm
from cmarkgfm.cmark import Options


def check_printable(text):
    """No control character but the line end and the tab, and nothing that reorders text."""
    odd = {char for char in text if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char == "\u202e"}
    assert odd <= set("\n\t")


def runner_commands(text):
    """The lines that GitHub's runner would obey, in either of its syntaxes."""
    return [line for line in re.split("\r\n|\r|\n", text) if line.lstrip().startswith("::") or "##[" in line]


def to_html(markdown):
    """As GitHub's own parser reads it, with raw HTML let through."""
    return cmarkgfm.github_flavored_markdown_to_html(markdown, Options.CMARK_OPT_UNSAFE)


def live_markup(markdown):
    """How often each element occurs, code aside. Outside code there must be no mention, reference or emoji."""
    outside = re.sub("<code[^>]*>[^<]*</code>", "", to_html(markdown))
    assert not re.search(r"@\w|#\d|:\w+:|\$", outside)
    return dict(Counter(re.findall(r"<([\w!]+)", outside)))
