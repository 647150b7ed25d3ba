"""Signals from what a statement shares with the failing tests' names, source and messages."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from math import log

import numpy as np

from faultloc_instrument.runs.run import TestResult

from .formulas import Floats, ratio
from .neighbours import Neighbours, Signals, spread_out
from .spectrum import Spectrum
from .statements import Program
from .words import Documents, words_in

_READ_TESTS = 20
_COMPARED_TESTS = 200
_TEST_CHARACTERS = 6000
_QUOTED = re.compile(r"""'([^'\n]{1,80})'|"([^"\n]{1,80})\"""")
_FIELD = re.compile(r"%[-\d.]*[a-z]|%\(\w+\)\w|\{[^}]*\}|\\.")
Query = list[tuple[str, float]]


def text_signals(spectrum: Spectrum, around: Neighbours) -> Signals:
    """See `reasons.py` for what each one says."""
    run, program = spectrum.run, spectrum.program
    failing = [run.tests[spectrum.failing[row]] for row in spread_out(len(spectrum.failing), _READ_TESTS)]
    files = {test.path for test in failing}
    peers = [run.tests[test] for test in spectrum.passing if run.tests[test].path in files]
    peers = [peers[row] for row in spread_out(len(peers), _COMPARED_TESTS)]
    texts = [_source_of(program, test) for test in failing]
    peer_texts = [_source_of(program, test) for test in peers]
    messages = [test.message for test in failing]

    name = _query(words_in(_own_name(test)) for test in failing)
    place = _query(words_in(test.id.removesuffix(_own_name(test))) for test in failing)
    source = _query(map(words_in, texts))
    unusual = _against(source, [words_in(text) for text in dict.fromkeys(peer_texts)])
    unusual_name = _against(name, [words_in(text) for text in dict.fromkeys(map(_own_name, peers))])
    message = _query(map(words_in, messages))
    difference = _query(map(_differing_words, messages))

    bags = [words_in(" ".join((*facts.names, *(text[:200] for text in facts.strings)))) for facts in spectrum.facts]
    first = np.unique(around.unit, return_index=True)[1].tolist()
    statements = Documents(bags)
    titles = Documents([words_in(around.name[at]) if spectrum.statements[at].scope else bags[at] for at in first])
    owners = Documents([words_in(_owner(spectrum, at)) for at in first])
    bodies = Documents([_body_words(spectrum, at) for at in first])
    unit = around.unit
    body_unusual, body_name = bodies.likeness(unusual)[unit], bodies.likeness(unusual_name)[unit]
    near_unusual = statements.overlap(unusual)

    identifiers = Counter(word for text in texts for word in set(re.findall(r"\w+", text)))
    called = _shares(around.name, identifiers, len(failing)) * [bool(s.scope) for s in spectrum.statements]
    quoted = Counter(word for text in messages for word in _quoted(text.partition("\n")[0]))
    errors = Counter(text.partition(":")[0].rpartition(".")[2] for text in messages)
    everything = "\n".join(messages)
    return {
        "name_like_function": titles.likeness(name)[unit],
        "name_like_reader": around.or_users(titles.likeness(name)[unit]),
        "unusual_like_reader": around.or_users(body_unusual),
        "name_like_statement": statements.likeness(unusual_name),
        "name_like_body": body_name,
        "name_like_body_best": ratio(body_name, body_name.max()),
        "name_like_owner": owners.likeness(name)[unit],
        "place_like_owner": owners.likeness(place)[unit],
        "place_like_function": titles.likeness(place)[unit],
        "test_like_statement": statements.likeness(source),
        "test_like_function": titles.likeness(source)[unit],
        "test_like_owner": owners.likeness(source)[unit],
        "unusual_like_statement": ratio(near_unusual, near_unusual.max()),
        "unusual_like_body": body_unusual,
        "unusual_like_body_best": ratio(body_unusual, body_unusual.max()),
        "message_like_statement": statements.likeness(message),
        "message_like_body": bodies.likeness(message)[unit],
        "difference_like_statement": statements.likeness(difference),
        "called_by_test": called,
        "named_in_message": _best_shares(((*f.names, *f.strings) for f in spectrum.facts), quoted, len(failing)),
        "names_error": _best_shares((facts.names for facts in spectrum.facts), errors, len(failing)),
        "literal_in_message": [_literal_in(facts.strings, everything) for facts in spectrum.facts],
        "literal_in_test": [_literal_in(facts.strings, "\n".join(texts)) for facts in spectrum.facts],
    }


def _own_name(test: TestResult) -> str:
    head, bracket, parameters = test.id.partition("[")
    return head.rpartition("::")[2] + bracket + parameters


def _source_of(program: Program, test: TestResult) -> str:
    """The text of a test function, and its parameters."""
    parameters = test.id.partition("[")[2]
    if (place := program.locate(test.path, test.line)) is None:
        return parameters
    tree = program.tree(place.file)
    statements = tree.statements[place.position :][:20]
    end = next((statement.last_line for statement in statements if statement.symbol != "decorator"), test.line)
    return "\n".join((parameters, *tree.source.lines[test.line - 1 : end]))[:_TEST_CHARACTERS]


def _owner(spectrum: Spectrum, candidate: int) -> str:
    path = spectrum.run.sources[spectrum.places[candidate].file].path
    return f"{path.rpartition('/')[2].partition('.')[0]} {spectrum.statements[candidate].function.rpartition('.')[0]}"


def _body_words(spectrum: Spectrum, candidate: int) -> set[str]:
    """The words of a whole function, comments and documentation among them."""
    tree = spectrum.program.tree(spectrum.places[candidate].file)
    statement = spectrum.statements[candidate]
    whole = tree.statements[statement.scope] if statement.scope else statement
    last = whole.last_line if statement.scope else whole.end_line
    return words_in("\n".join(tree.source.lines[whole.line - 1 : last])[:20_000])


def _query(bags: Iterable[set[str]]) -> Query:
    return [(word, float(count)) for word, count in Counter(word for bag in bags for word in bag).items()]


def _against(query: Query, others: list[set[str]]) -> Query:
    """Play down the words that the passing tests nearby use too."""
    counts = Counter(word for bag in others for word in bag)
    return [(word, weight * log((len(others) + 2) / (counts[word] + 1))) for word, weight in query]


def _differing_words(message: str) -> set[str]:
    """The words on only one side of a failed comparison."""
    rows = [row.strip() for row in message.split("\n")]
    sides = ["\n".join(row for row in rows if row.startswith(f"{sign} ")) for sign in "-+"]
    if not any(sides):
        sides = re.split(r" [=!]= ", rows[0], maxsplit=1)
    return words_in(sides[0]) ^ words_in(sides[1]) if len(sides) == 2 else set()


def _quoted(message: str) -> set[str]:
    return {single or double for single, double in _QUOTED.findall(message)} | set(re.findall(r"(\w+)\(\)", message))


def _shares(names: Iterable[str], counts: Counter[str], total: int) -> Floats:
    return ratio([counts[name] for name in names], total)


def _best_shares(lists: Iterable[Iterable[str]], counts: Counter[str], total: int) -> Floats:
    return ratio([max((counts.get(name, 0) for name in names), default=0) for names in lists], total)


def _literal_in(strings: list[str], text: str) -> float:
    """From 0 to 1, by the length of the longest piece of a string literal that the text holds."""
    pieces = (piece.strip() for string in strings[:20] for piece in _FIELD.split(string[:200]))
    return min(max((len(piece) for piece in pieces if piece in text), default=0), 12) / 12
