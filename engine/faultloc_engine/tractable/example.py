"""What an RSPN learns from and reasons about: a part decomposition, with the facts about its objects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core.database import Database
from faultloc_engine.core.inputs import columns_of, is_frame, is_graph, items_of, refused
from faultloc_engine.core.parts import Forest
from faultloc_engine.errors import ModelError


@dataclass(frozen=True)
class Example:
    """A decomposition whose symbols are classes. `objects` gives the constant that each node stands for in `facts`.

    A predicate that has facts is closed-world, unless it is in `query`; one without is unknown. `values` gives an
    attribute as an array instead, one entry a node with NaN for unknown: the only way for a number or a category.
    """

    forest: Forest
    objects: Sequence[str] = ()
    facts: Database = field(default_factory=Database)
    values: Mapping[str, ArrayLike] = field(default_factory=dict)
    query: Collection[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.forest, Forest):
            raise refused(self.forest, "An example's forest", "a Forest, or use `from_nested` or `from_communities`")
        for name, value in (
            ("objects", list(items_of(self.objects, "The objects"))),
            ("facts", _database(self.facts)),
            ("values", columns_of(self.values, "The values") if is_frame(self.values) else self.values),
            ("query", [self.query] if isinstance(self.query, str) else self.query),
        ):
            object.__setattr__(self, name, value)

    @classmethod
    def from_nested(cls, tree: Sequence[Any], facts: Any = None, *, query: Collection[str] = ()) -> Self:
        """From `(class, object)` or `(class, object, [parts])`, where each part has the same form.

        >>> Example.from_nested(("Nation", "Peru", [("Person", "Ana"), ("Person", "Bo")])).objects
        ['Peru', 'Ana', 'Bo']
        """
        parents: list[int] = []
        classes, objects, stack = [], [], [(tree, -1)]
        while stack:
            node, parent = stack.pop()
            if not isinstance(node, tuple | list) or len(node) not in (2, 3):
                raise ModelError(f"{node!r:.80} is not an object. Write (class, name) or (class, name, [parts]).")
            stack += [(part, len(parents)) for part in reversed(list(node[2]) if len(node) == 3 else [])]
            parents.append(parent)
            classes.append(node[0])
            objects.append(str(node[1]))
        return cls(Forest(parents, classes), objects, _database(facts), query=query)

    @classmethod
    def from_communities(
        cls,
        facts: Any,
        edges: str,
        *,
        group: str = "Network",
        member: str = "Person",
        resolution: float = 1.0,
        seed: int = 0,
        query: Collection[str] = (),
    ) -> Self:
        """Decompose the graph of the true atoms of `edges` by the Louvain method (Blondel et al. 2008), in NetworkX.

        `facts` may be a networkx graph itself. Every constant is a `member`, each community at each level is a `group`,
        and one more holds them all. A group holds only members or only groups. Direction is ignored, and a higher
        `resolution` gives smaller communities.
        """
        import networkx

        facts = _database({edges: facts} if is_graph(facts) or is_frame(facts) else facts)
        types = facts.predicate(edges).types
        if len(types) != 2 or types[0] != types[1]:
            raise ModelError(
                f"{facts.predicate(edges)} is not a graph. Name a predicate with two arguments of one type."
            )
        names = facts.domains[types[0]].constants
        graph = networkx.empty_graph(len(names))
        graph.add_edges_from(facts.true_rows(edges).tolist())
        partitions = networkx.community.louvain_partitions(graph, resolution=resolution, seed=seed) if names else []

        parents, tops = np.full(len(names), -1), np.arange(len(names))
        for partition in [*partitions, [set(range(len(names)))]]:
            parents = np.append(parents, np.full(len(partition), -1))
            size = len(parents) - len(partition)
            for community in partition:
                people = sorted(community)
                parts = np.unique(tops[people])
                if len(parts) != 1 or parts[0] < len(names):  # A group of one group would add nothing.
                    parents[parts], tops[people] = size, size
                    size += 1
            parents = parents[:size]
        groups = [f"{group}#{index}" for index in range(len(parents) - len(names))]
        return cls(
            Forest(parents, [member] * len(names) + [group] * len(groups)), [*names, *groups], facts, query=query
        )


def _database(facts: Any) -> Database:
    """Facts in any form that `infer` takes as evidence."""
    if facts is None or isinstance(facts, Database):
        return facts or Database()
    from faultloc_engine.formats.evidence import as_databases  # the readers load only for those who need them

    first, *others = as_databases(facts)
    if others:
        raise ModelError(f"The facts are {1 + len(others)} databases, and an example has one. Make an example of each.")
    return first
