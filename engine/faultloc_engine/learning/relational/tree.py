"""A relational tree: its tests, its predictions, its text and its stored form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.formulas import Term, Var
from faultloc_engine.core.joins import Bindings
from faultloc_engine.core.schema import Schema
from faultloc_engine.learning.relational.examples import Target
from faultloc_engine.learning.relational.literals import (
    Body,
    body_from_data,
    body_text,
    body_to_data,
    check_body,
    connected,
    short_names,
)
from faultloc_engine.learning.relational.worlds import Worlds

KINDS = ("exists", "degree", "count", "proportion", "mode")


class Split(NamedTuple):
    """The test of a node. Each kind is a set of strict linear inequalities on the sizes of some joins.

    | exists     | the body holds, together with those of the `exists` tests that passed above it |
    | degree     | the body has more than `threshold` substitutions                               |
    | count      | more than `threshold` of them satisfy the attribute                            |
    | proportion | more than that share of them do                                                |
    | mode       | more of them satisfy the attribute than any of its rivals                      |
    """

    kind: str
    body: Body
    attribute: Body = ()
    threshold: float = 0.0
    rivals: tuple[Body, ...] = ()

    @property
    def bound(self) -> Body:
        """The literals whose variables the tests on the true branch may use."""
        return self.body if self.kind == "exists" else ()

    def queries(self, path: Body, target: Target) -> list[Body]:
        """The bodies to count, below a path of literals that are known to hold."""
        if self.kind == "exists":
            return [connected(path, self.body, target.types) + self.body]
        others = [()] if self.kind == "proportion" else self.rivals
        return [self.body + attribute for attribute in (self.attribute, *others)]

    def inequalities(self) -> tuple[Floats, float]:
        """(A, b): the test passes if every entry of A @ counts is above b."""
        if self.kind == "proportion":
            return np.array([[1.0, -self.threshold]]), 1e-9
        if self.rivals:
            return np.column_stack([np.ones(len(self.rivals)), -np.eye(len(self.rivals))]), 0.0
        return np.ones((1, 1)), self.threshold

    def passes(self, counts: list[Ints]) -> Bools:
        matrix, bound = self.inequalities()
        return np.asarray((matrix @ np.array(counts) > bound).all(axis=0))

    def text(self, names: Mapping[Var, Term]) -> str:
        body, attribute = body_text(self.body, names), body_text(self.attribute, names)
        if self.kind == "exists":
            return body
        text = f"{self.kind}({attribute}{' : ' * bool(attribute)}{body})"
        return text if self.kind == "mode" else f"{text} > {self.threshold:g}"


class Step(NamedTuple):
    """A test on the way to a node, the literals that held above it, and which way it went."""

    split: Split
    path: Body
    passed: bool


@dataclass(eq=False)
class Node:
    """A leaf, or a test and its two branches. `support` counts the training examples that came here."""

    value: Floats
    support: int
    split: Split | None = None
    branches: tuple[Node, ...] = ()  # true, false

    def walk(self, steps: tuple[Step, ...] = (), path: Body = ()) -> Iterator[tuple[Node, tuple[Step, ...], Body]]:
        """Every node with the way to it, true branches first."""
        yield self, steps, path
        if self.split:
            yield from self.branches[0].walk((*steps, Step(self.split, path, True)), path + self.split.bound)
            yield from self.branches[1].walk((*steps, Step(self.split, path, False)), path)

    def leaves(self) -> list[tuple[Node, tuple[Step, ...]]]:
        return [(node, steps) for node, steps, _ in self.walk() if not node.split]

    def mapped(self, change: Callable[[Floats], Floats]) -> Node:
        """A copy with changed values."""
        return Node(change(self.value), self.support, self.split, tuple(node.mapped(change) for node in self.branches))

    def text(self, target: Target, conclusion: Callable[[Floats], str]) -> str:
        """One clause a leaf. The first whose body holds decides, which makes the failed tests needless to write."""
        lines: list[str] = []
        for leaf, steps in self.leaves():
            passed = [step.split for step in steps if step.passed]
            names = short_names((literal for split in passed for literal in split.body + split.attribute), target.types)
            body = " ^ ".join(split.text(names) for split in passed)
            start = ("else " if lines else "") + (f"{body} => " if body else "")
            lines.append(f"{start}{conclusion(leaf.value)}  // {leaf.support} example{'s' * (leaf.support != 1)}")
        return "\n".join(lines)

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {"value": self.value.tolist(), "support": self.support}
        if split := self.split:
            data["test"] = {"kind": split.kind, "body": body_to_data(split.body)}
            if split.kind != "exists":
                data["test"] |= {"attribute": body_to_data(split.attribute), "threshold": split.threshold}
                data["test"]["rivals"] = list(map(body_to_data, split.rivals))
            data["true"], data["false"] = (branch.to_data() for branch in self.branches)
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any], schema: Schema, target: Target, path: Body = ()) -> Node:
        node = cls(np.array(data["value"], np.float64), int(data["support"]))
        if node.value.shape != (target.width,) or not np.isfinite(node.value).all():
            raise ValueError(f"a node of a tree for {target.name} must hold {target.width} numbers")
        if "test" in data:
            test = data["test"]
            node.split = split = Split(
                test["kind"],
                body_from_data(test["body"], schema),
                body_from_data(test.get("attribute", ()), schema),
                float(test.get("threshold", 0)),
                tuple(body_from_data(rival, schema) for rival in test.get("rivals", ())),
            )
            if split.kind not in KINDS or not math.isfinite(split.threshold) or (split.rivals and split.kind != "mode"):
                raise ValueError(f"a test of kind {split.kind!r} is malformed")
            for query in split.queries(path, target):
                check_body(query, schema, target.types)
            node.branches = (
                cls.from_data(data["true"], schema, target, path + split.bound),
                cls.from_data(data["false"], schema, target, path),
            )
        return node


def predict(trees: list[Node], worlds: Worlds, target: Target, examples: Bindings) -> Floats:
    """The sum over the trees of the leaf that each example reaches: (examples, target.width)."""
    total = np.zeros((len(examples), target.width))
    waiting: list[tuple[Node, Ints, Body]] = [(tree, np.arange(len(examples)), ()) for tree in trees]
    while waiting:
        node, here, path = waiting.pop()
        if node.split is None:
            total[here] += node.value
        elif len(here):
            table, exists = examples.take(here), node.split.kind == "exists"
            queries = node.split.queries(path, target)
            passed = node.split.passes([worlds.count(table, query, target.types, exists=exists) for query in queries])
            waiting.append((node.branches[0], here[passed], path + node.split.bound))
            waiting.append((node.branches[1], here[~passed], path))
    return total
