"""The words of the failing tests' names, code and messages, which are looked for in the candidates."""

from __future__ import annotations

import builtins
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from math import log

from faultloc_instrument.runs.run import TestResult

from .neighbours import spread_out
from .spectrum import Spectrum
from .statements import Program
from .words import words_in

_READ_TESTS = 20
_COMPARED_TESTS = 200
_TEST_CHARACTERS = 6000
_TOKEN = re.compile(r"""(?<![\w.])\d[\w.]+|(?<=['"])[^'"\s]{1,20}(?=['"])""")
EMPTY_WORDS = words_in(
    "and any are args bool but can char const does else error expected false for from get got has have if int into "
    "kwargs len list name new none not null object one only result return set should size static str string struct "
    "than that then this true type use value void was when where which while without"
)
"""Too usual, in code or in prose, for a match to tell a reader anything."""
_TEST_WORDS = words_in(" ".join(dir(builtins)) + " fixture mark match mock parametrize patch pytest raises warns")
Query = dict[str, float]


class Clues:
    """The words of the failing tests, weighted. The `unusual` ones play down what nearby passing tests have too."""

    def __init__(self, spectrum: Spectrum) -> None:
        run, program = spectrum.run, spectrum.program
        self.failing = [run.tests[spectrum.failing[row]] for row in spread_out(len(spectrum.failing), _READ_TESTS)]
        files = {test.path for test in self.failing}
        peers = [run.tests[test] for test in spectrum.passing if run.tests[test].path in files]
        peers = [peers[row] for row in spread_out(len(peers), _COMPARED_TESTS)]
        self.texts = [_source_of(program, test) for test in self.failing]
        self.peer_texts = list(dict.fromkeys(_source_of(program, test) for test in peers))
        self.messages = [test.message for test in self.failing]
        self.name = _query(words_in(_own_name(test)) for test in self.failing)
        self.place = _query(words_in(test.id.removesuffix(_own_name(test))) for test in self.failing)
        self.source = _query(map(words_in, self.texts))
        self.peer_words = list(map(words_in, self.peer_texts))
        self.unusual = _against(self.source, self.peer_words)
        self.unusual_name = _against(self.name, [words_in(text) for text in dict.fromkeys(map(_own_name, peers))])
        self.message = _query(map(words_in, self.messages))
        self.difference = _query(map(_differing_words, self.messages))

    @classmethod
    def of(cls, spectrum: Spectrum) -> Clues:
        """The clues of a spectrum, worked out once."""
        if "clues" not in spectrum.memo:
            spectrum.memo["clues"] = cls(spectrum)
        clues: Clues = spectrum.memo["clues"]
        return clues

    @staticmethod
    def tokens_in(text: str) -> set[str]:
        """Numbers and short strings, whole. The keys of a table are often no words."""
        return {f"={token}" for token in _TOKEN.findall(text)}

    @cached_property
    def about_failure(self) -> Query:
        """All the words and tokens that set the failures apart, in one query."""
        headlines = self.headlines.split("\n")
        tokens = _query(map(self.tokens_in, (*self.texts, *headlines)))
        queries = (self.unusual, self.unusual_name, self.one_sided, _query(map(words_in, headlines)))
        total: Counter[str] = Counter()
        for query in (*queries, _against(tokens, list(map(self.tokens_in, self.peer_texts)))):
            total.update(query)
        return {word: weight for word, weight in total.items() if word not in EMPTY_WORDS}

    @cached_property
    def own_words(self) -> Query:
        """The unusual words of the failing tests' code that are not in their names, and that most others lack."""
        counts = Counter(word for bag in self.peer_words for word in bag)
        most = len(self.peer_words) // 2
        usual = self.name.keys() | _TEST_WORDS | {word for word, count in counts.items() if count > most}
        return {word: weight for word, weight in self.unusual.items() if word not in usual}

    @cached_property
    def one_sided(self) -> Query:
        """The words on only one side of a comparison in a message's first line."""
        return _query(map(_differing_words, self.headlines.split("\n")))

    @cached_property
    def headlines(self) -> str:
        """The first line of each failure's message."""
        return "\n".join(message.partition("\n")[0] for message in self.messages)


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


def _query(bags: Iterable[set[str]]) -> Query:
    return {word: float(count) for word, count in Counter(word for bag in bags for word in bag).items()}


def _against(query: Query, others: list[set[str]]) -> Query:
    """Play down the words that the passing tests nearby use too."""
    counts = Counter(word for bag in others for word in bag)
    return {word: weight * log((len(others) + 2) / (counts[word] + 1)) for word, weight in query.items()}


def _differing_words(message: str) -> set[str]:
    """The words on only one side of a failed comparison."""
    rows = [row.strip() for row in message.split("\n")]
    sides = ["\n".join(row for row in rows if row.startswith(f"{sign} ")) for sign in "-+"]
    if not any(sides):
        sides = re.split(r" [=!]= ", rows[0], maxsplit=1)
    return words_in(sides[0]) ^ words_in(sides[1]) if len(sides) == 2 else set()
