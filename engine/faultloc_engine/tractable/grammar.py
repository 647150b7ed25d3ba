"""The parameters of a TFLM, and a forest with its attributes laid out for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.distributions import Distribution, distribution_from_dict, probabilities
from faultloc_engine.core.parts import Forest, Indices
from faultloc_engine.errors import EngineError


@dataclass(frozen=True)
class Grammar:
    """The distributions π and ψ of a TFLM (Nath 2015, definition 7), with S symbols and K subclasses.

    Index S stands for any symbol not in `symbols`. A rule is split into one (parent, child) pair for each child, so it
    may have any number of them. A root, and a child whose pair is not listed, draws its subclass from `priors`.
    """

    symbols: tuple[str, ...]
    priors: Floats
    """(S + 1, K)"""
    pairs: Indices
    """(pairs, 2): the symbols of the parent and the child, in sorted order."""
    transitions: Floats
    """(pairs, K, K): P(child's subclass | parent's subclass), parent first."""
    leaves: Mapping[str, Distribution]
    """For each attribute, a table of shape (S + 1, K)."""

    def __post_init__(self) -> None:
        size, width = len(self.symbols) + 1, self.priors.shape[-1]
        if not all(isinstance(symbol, str) for symbol in self.symbols) or len(set(self.symbols)) < size - 1:
            raise EngineError("The symbols of a TFLM must be distinct strings.")
        expected: list[tuple[str, object, object]] = [("priors", self.priors.shape, (size, width))]
        expected += [("transitions", self.transitions.shape, (len(self.pairs), width, width))]
        expected += [(f"distributions of {name!r}", leaf.shape, (size, width)) for name, leaf in self.leaves.items()]
        for what, shape, wanted in expected:
            if shape != wanted:
                raise EngineError(f"The {what} have shape {shape}, but the symbols and subclasses need {wanted}.")
        if np.any((self.pairs < 0) | (self.pairs >= size - 1)) or np.any(np.diff(self.pairs @ [size, 1]) <= 0):
            raise EngineError("The pairs of a TFLM must be distinct, sorted pairs of indices into its symbols.")
        finite = all(np.isfinite(leaf.coefficients()).all() for leaf in self.leaves.values())
        if not (finite and self.priors.all() and self.transitions.all()):
            raise EngineError("A TFLM cannot hold a probability of 0. Use a small positive one.")

    def tables(self) -> Floats:
        """(K, K, rules) for `subclasses`: the pairs' transitions, then each symbol's prior in every row."""
        width = self.priors.shape[1]
        fallbacks = np.repeat(self.priors[:, None, :], width, axis=1)
        return np.ascontiguousarray(np.concatenate([self.transitions, fallbacks]).transpose(1, 2, 0))

    def to_dict(self) -> dict[str, Any]:
        return {
            "symbols": list(self.symbols),
            "priors": self.priors.tolist(),
            "pairs": self.pairs.tolist(),
            "transitions": self.transitions.tolist(),
            "leaves": {name: leaf.to_dict() for name, leaf in self.leaves.items()},
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        priors = probabilities(data["priors"], "Each prior")
        width = priors.shape[-1]
        return cls(
            tuple(data["symbols"]),
            priors,
            np.array(data["pairs"], np.intp).reshape(-1, 2),
            probabilities(data["transitions"] or np.empty((0, width, width)), "Each transition"),
            {name: distribution_from_dict(leaf) for name, leaf in data["leaves"].items()},
        )


class Layout:
    """A forest and its attribute values, arranged once for any number of E- and M-steps.

    The attributes' statistics are sorted by symbol, so each step is one matrix product a symbol. What goes in and out
    is in the order of the forest's schedule.
    """

    def __init__(
        self,
        forest: Forest,
        symbols: Sequence[str],
        pairs: Indices,
        leaves: Mapping[str, Distribution],
        columns: Mapping[str, Floats],
    ) -> None:
        self.schedule = forest.schedule
        self.symbols = forest.symbols_in(symbols)
        size = len(symbols) + 1
        keys = np.where(forest.parents < 0, -1, self.symbols[forest.parents] * size + self.symbols)
        listed = np.append(pairs @ [size, 1], size * size)
        found = np.searchsorted(listed, keys)
        self.rules = np.where(listed[found] == keys, found, len(pairs) + self.symbols)[self.schedule.order]

        # NumPy sorts small integers by radix, in linear time.
        self._by_symbol = np.argsort(self.symbols[self.schedule.order].astype(np.min_scalar_type(size)), kind="stable")
        self._by_level = np.empty_like(self._by_symbol)
        self._by_level[self._by_symbol] = np.arange(len(forest))
        self._nodes = self.schedule.order[self._by_symbol]
        ends = np.cumsum(np.bincount(self.symbols, minlength=size)).tolist()
        self._spans = [slice(begin, end) for begin, end in pairwise([0, *ends])]

        blocks = {name: leaves[name].statistics(column[self._nodes]) for name, column in columns.items()}
        self._statistics = np.concatenate([np.empty((0, len(forest))), *blocks.values()])
        offsets = np.cumsum([0, *map(len, blocks.values())]).tolist()
        self._rows = {name: slice(*bounds) for name, bounds in zip(blocks, pairwise(offsets), strict=True)}
        self._base = sum(leaves[name].log_base(column[self._nodes]) for name, column in columns.items())

    def members(self) -> list[Indices]:
        """The nodes of each known symbol."""
        return [self._nodes[span] for span in self._spans[:-1]]

    def evidence(self, grammar: Grammar) -> Floats:
        """(K, nodes): the log-probability of each node's known attributes in each subclass."""
        blocks = [grammar.leaves[name].coefficients() for name in self._rows]
        coefficients = np.concatenate([np.empty((*grammar.priors.shape, 0)), *blocks], axis=-1)
        scores = np.empty((grammar.priors.shape[1], len(self.symbols)))
        for table, span in zip(coefficients, self._spans, strict=True):
            np.matmul(table, self._statistics[:, span], out=scores[:, span])
        if np.ndim(self._base):
            scores += self._base
        return scores.take(self._by_level, axis=1)

    def totals(self, weights: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Under `weights` (K, nodes): the size (S + 1, K) of each subclass, and each attribute's summed statistics."""
        weights = weights.take(self._by_symbol, axis=1)
        sizes = np.array([weights[:, span].sum(axis=1) for span in self._spans])
        sums = np.array([weights[:, span] @ self._statistics[:, span].T for span in self._spans])
        return sizes, {name: sums[..., rows] for name, rows in self._rows.items()}
