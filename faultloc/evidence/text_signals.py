"""Signals from what a statement shares with the failing tests' names, source and messages."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container, Mapping
from functools import partial

from faultloc_instrument.trees import Facts

from .clues import EMPTY_WORDS, Clues, Query
from .formulas import Floats, ratio
from .neighbours import Neighbours
from .reasons import Evidence, Reason, Resemblance, Signals, code, listed
from .spectrum import Spectrum
from .statements import name_parts
from .words import Documents, parts_of, spellings, words_in

_QUOTED = re.compile(r"""'([^'\n]{1,80})'|"([^"\n]{1,80})\"""")
_FIELD = re.compile(r"%[-\d.]*[a-z]|%\(\w+\)\w|\{[^}]*\}|\\.")
_USUAL = frozenset({"name", "value", "type", "str", "int", "list", "dict", "self"})
_EXCEPTION = re.compile(r"\b(?:Attribute|Index|Key|Lookup|Runtime|Type|Value)Error\b")  # `KeyError` is not about keys
_SHOWN_WORDS = 3
_SHORTEST_LITERAL = 3


def text_signals(spectrum: Spectrum, around: Neighbours) -> Evidence:
    """The tf-idf likeness of each kind of clue to the statement, to its function's name and body, and to its owner."""
    clues, unit, first = Clues.of(spectrum), around.unit, around.first.tolist()
    bags = {candidate: words_in(_mentioned(spectrum.facts[candidate])) for candidate in spectrum.studied}
    statements = Documents([bags.get(candidate, ()) for candidate in range(len(spectrum))])
    names = zip(first, around.names, strict=True)
    titles = Documents([bags[at] if around.outside[at] else words_in(name) for at, name in names])
    owners = Documents([words_in(_owner(spectrum, at)) for at in first])
    bodies = Documents([words_in(_body(spectrum, at)) if at in bags else () for at in first])
    body_unusual, body_name = bodies.likeness(clues.unusual)[unit], bodies.likeness(clues.unusual_name)[unit]
    title_name, near_unusual = titles.likeness(clues.name)[unit], statements.overlap(clues.unusual)

    count = len(clues.failing)
    identifiers = Counter(word for text in clues.texts for word in set(re.findall(r"\w+", text)))
    quoted = Counter(word for text in clues.messages for word in _quoted(text.partition("\n")[0]))
    errors = Counter(text.partition(":")[0].rpartition(".")[2] for text in clues.messages)
    messages, texts = "\n".join(clues.messages), "\n".join(clues.texts)
    signals: Signals = {
        "name_like_function": title_name,
        "name_like_reader": around.or_users(title_name),
        "unusual_like_reader": around.or_users(body_unusual),
        "name_like_statement": statements.likeness(clues.unusual_name),
        "name_like_body": body_name,
        "name_like_body_best": ratio(body_name, body_name.max()),
        "name_like_owner": owners.likeness(clues.name)[unit],
        "place_like_owner": owners.likeness(clues.place)[unit],
        "place_like_function": titles.likeness(clues.place)[unit],
        "test_like_statement": statements.likeness(clues.source),
        "test_like_function": titles.likeness(clues.source)[unit],
        "test_like_owner": owners.likeness(clues.source)[unit],
        "unusual_like_statement": ratio(near_unusual, near_unusual.max()),
        "unusual_like_body": body_unusual,
        "unusual_like_body_best": ratio(body_unusual, body_unusual.max()),
        "message_like_statement": statements.likeness(clues.message),
        "message_like_body": bodies.likeness(clues.message)[unit],
        "difference_like_statement": statements.likeness(clues.difference),
        "called_by_test": ratio([identifiers[name] for name in around.names], count)[unit] * ~around.outside,
        "named_in_message": _best_share(around, quoted, count, with_strings=True),
        "names_error": _best_share(around, errors, count, with_strings=False),
        "literal_in_message": around.of_facts(lambda facts: min(len(_literal_in(facts, messages)), 12) / 12),
        "literal_in_test": around.of_facts(lambda facts: min(len(_literal_in(facts, texts)), 12) / 12),
    }
    wording = _Wording(around, clues, statements, titles)
    reasons = (
        Reason("name_like_function name_like_statement name_like_body name_like_body_best", wording.by_name),
        Reason(
            "test_like_statement unusual_like_statement literal_in_test unusual_like_body unusual_like_body_best",
            partial(wording.by_source, texts),
        ),
        Reason(
            "named_in_message message_like_statement difference_like_statement literal_in_message",
            partial(wording.by_message, quoted),
        ),
    )
    return Evidence(signals, reasons)


class _Wording:
    """Names the words that matched. A word counts only if few other candidates have it."""

    def __init__(self, around: Neighbours, clues: Clues, statements: Documents, titles: Documents) -> None:
        self.spectrum, self.around, self.clues = around.spectrum, around, clues
        self.statements, self.titles = statements, titles
        self.test = "the failing test" if len(self.spectrum.failing) == 1 else "a failing test"

    def by_name(self, candidate: int) -> str:
        name = self.around.names[self.around.unit[candidate]]
        if words := _shared(self._text(candidate), self.clues.unusual_name, self.statements):
            return Resemblance(f"it shares {words} with the name of {self.test}")
        if not self.around.outside[candidate] and (words := _shared(name, self.clues.name, self.titles)):
            return Resemblance(f"its function's name shares {words} with that of {self.test}")
        return ""

    def by_source(self, texts: str, candidate: int) -> str:
        facts, clues = self.spectrum.facts[candidate], self.clues
        literal = _literal_in(facts, texts)
        is_usual = 2 * sum(literal in text for text in clues.peer_texts) > len(clues.peer_texts)
        if (
            _is_telling(literal)
            and not is_usual
            and literal.lower() not in clues.name
            and literal not in clues.headlines
        ):
            return f"its text {code(literal, 30)} is in the code of {self.test}"
        words = _shared(self._text(candidate), clues.own_words, self.statements, clues.name)
        return Resemblance(f"it shares {words} with the code of {self.test}") if words else ""

    def by_message(self, quoted: Mapping[str, int], candidate: int) -> str:
        facts, clues = self.spectrum.facts[candidate], self.clues
        if self.around.symbol[candidate] in ("raise", "assert") and self._is_last_frame(candidate):
            return ""  # of course it has the words of its own message
        if named := [
            name for name in dict.fromkeys((*facts.names, *facts.strings)) if name in quoted and name not in _USUAL
        ]:
            return f"the failure's message names {listed(map(code, named[:_SHOWN_WORDS]))}"
        if literal := quoted_piece(self.spectrum, candidate):
            return f"its text {code(literal, 30)} is in the failure's message"
        if words := _shared(self._text(candidate), clues.one_sided, self.statements, clues.name | clues.own_words):
            return Resemblance(f"it shares {words} with just one side of the failed comparison")
        own = dict.fromkeys(words_in(clues.headlines), 1.0)
        words = _shared(self._text(candidate), own, self.statements, clues.name | clues.own_words)
        return Resemblance(f"it shares {words} with the failure's message") if words else ""

    def _text(self, candidate: int) -> str:
        """What a candidate mentions, but for its own package's name. What an import mentions tells nothing."""
        if self.around.symbol[candidate] == "import":
            return ""
        folders = self.spectrum.path(candidate).split("/")[:-1]
        return " ".join(word for word in _mentioned(self.spectrum.facts[candidate]).split() if word not in folders)

    def _is_last_frame(self, candidate: int) -> bool:
        return any(self.spectrum.among(test.frames[-1:]) == (candidate,) for test in self.clues.failing)


def _shared(text: str, query: Query, documents: Documents, told: Container[str] = ()) -> str:
    """The weightiest rare words that a text and a query share, as the text writes them, less those `told`."""
    written = {
        word: spelling
        for word, spelling in spellings(_EXCEPTION.sub("", text)).items()
        if query.get(word, 0) > 0 and len(spelling) > 2 and word not in EMPTY_WORDS and documents.is_rare(word)
        if not all(part in told or part in EMPTY_WORDS for part in parts_of(spelling)[:-1] or (word,))
    }
    for word, spelling in spellings(text).items():  # `status_code`, if both its words match
        if len(own := parts_of(spelling)[:-1]) > 1 and all(part in written for part in own):
            written[word] = spelling
    parts = {part for spelling in written.values() for part in parts_of(spelling)[:-1]}
    best = sorted((word for word in written if word not in parts), key=lambda word: -query.get(word, 1))[:_SHOWN_WORDS]
    return listed(code(written[word]) for word in written if word in best) if best else ""


def quoted_piece(spectrum: Spectrum, candidate: int) -> str:
    """The piece of a candidate's strings that a failure's first line holds, if it is long enough to tell."""
    literal = _literal_in(spectrum.facts[candidate], Clues.of(spectrum).headlines)
    return literal if _is_telling(literal) else ""


def _is_telling(literal: str) -> bool:
    return len(literal) >= _SHORTEST_LITERAL and not (literal.isalpha() and words_in(literal) <= EMPTY_WORDS)


def _mentioned(facts: Facts) -> str:
    return " ".join((*facts.names, *(text[:200] for text in facts.strings)))


def _owner(spectrum: Spectrum, candidate: int) -> str:
    module = spectrum.path(candidate).rpartition("/")[2].partition(".")[0]
    return " ".join((module, *name_parts(spectrum.statements[candidate])[:-1]))


def _body(spectrum: Spectrum, candidate: int) -> str:
    """The text of a whole function, comments and documentation among it."""
    tree = spectrum.program.tree(spectrum.places[candidate].file)
    statement = spectrum.statements[candidate]
    whole = tree.statements[statement.scope] if statement.scope else statement
    last = whole.last_line if statement.scope else whole.end_line
    return "\n".join(tree.source.lines[whole.line - 1 : last])[:20_000]


def _quoted(message: str) -> set[str]:
    return {single or double for single, double in _QUOTED.findall(message)} | set(re.findall(r"(\w+)\(\)", message))


def _best_share(around: Neighbours, counts: Counter[str], total: int, with_strings: bool) -> Floats:
    """For each candidate, the largest share of the failures that has one of its names."""

    def most(facts: Facts) -> int:
        mentioned = (*facts.names, *facts.strings) if with_strings else facts.names
        return max((counts[name] for name in counts.keys() & mentioned), default=0)

    return ratio(around.of_facts(most), total)


def _literal_in(facts: Facts, text: str) -> str:
    """The longest piece of one of a statement's strings that the text holds."""
    pieces = (piece.strip() for string in facts.strings[:20] for piece in _FIELD.split(string[:200]))
    return max((piece for piece in pieces if piece in text), key=len, default="")
