"""Splitting code and prose into comparable words, and tf-idf similarity between bags of them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from .formulas import Floats, ratio
from .neighbours import Indices

_IDENTIFIER = re.compile(r"\w+")
_PART = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_a-zA-Z]+")
_ENDING = re.compile(r"(?<=...)(ations?|ing|ers?|ed|es|s|e)$")
_COMMON = frozenset({"test", "self", "assert", "def", "the", "equal", "cls", "is", "in", "of", "to", "py", "with"})


@lru_cache(maxsize=2**16)
def parts_of(identifier: str) -> tuple[str, ...]:
    """The stems in a name, and a compound name itself.

    >>> parts_of("parseHTTPHeaders_2")
    ('pars', 'http', 'head', 'parsehttpheaders_2')
    """
    parts = [_ENDING.sub("", part.lower()) for part in _PART.findall(identifier) if len(part) > 1]
    whole = [identifier.lower().strip("_")] if len(parts) > 1 else []
    return tuple(word for word in (*parts, *whole) if word not in _COMMON)


def words_in(text: str) -> set[str]:
    """The words of any text."""
    return set(chain.from_iterable(map(parts_of, _IDENTIFIER.findall(text))))


def spellings(text: str) -> dict[str, str]:
    """For each word of a text, how the text first writes it.

    >>> spellings("parseHeaders(headers)")
    {'pars': 'parse', 'head': 'Headers', 'parseheaders': 'parseHeaders'}
    """
    found: dict[str, str] = {}
    for identifier in dict.fromkeys(_IDENTIFIER.findall(text)):
        for written in (*_PART.findall(identifier), identifier):
            for word in parts_of(written)[-1:]:
                found.setdefault(word, written)
    return found


class Documents:
    """Bags of words, each word weighted by how few of the bags hold it."""

    def __init__(self, bags: Sequence[Collection[str]]) -> None:
        self.count = len(bags)
        self.vocabulary: dict[str, int] = {}
        numbers = [self.vocabulary.setdefault(word, len(self.vocabulary)) for bag in bags for word in sorted(bag)]
        self.words: Indices = np.array(numbers, np.intp)
        self.bags: Indices = np.repeat(np.arange(len(bags)), [len(bag) for bag in bags])
        self.holding = np.bincount(self.words, minlength=len(self.vocabulary))
        self.rarity = np.log((1 + len(bags)) / self.holding)
        self.norms = np.sqrt(np.bincount(self.bags, self.rarity[self.words] ** 2, self.count))

    def is_rare(self, word: str) -> bool:
        """Whether so few bags hold a word that having it sets one apart."""
        return word in self.vocabulary and self.holding[self.vocabulary[word]] <= max(2, self.count // 5)

    def overlap(self, query: Mapping[str, float]) -> Floats:
        """Each bag's dot product with a query of weighted words, the query scaled to length 1."""
        weights = np.zeros(len(self.vocabulary))
        for word, weight in query.items():
            if (number := self.vocabulary.get(word)) is not None:
                weights[number] = weight * self.rarity[number]
        weights = ratio(weights, np.linalg.norm(weights))
        return np.bincount(self.bags, (weights * self.rarity)[self.words], self.count).astype(float)

    def likeness(self, query: Mapping[str, float]) -> Floats:
        """Each bag's cosine with a query."""
        return ratio(self.overlap(query), self.norms)
