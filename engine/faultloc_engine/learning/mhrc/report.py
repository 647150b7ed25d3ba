"""A learned clustering in the database's own names, for people to read."""

from dataclasses import dataclass

import numpy as np

from faultloc_engine.learning.mhrc.clustering import Clustering
from faultloc_engine.learning.mhrc.vocabulary import Vocabulary


@dataclass(frozen=True)
class Cluster:
    """A node of a tree. The finest clusters have a `label` and no `children`."""

    members: tuple[str, ...]
    children: tuple["Cluster", ...] = ()
    label: str = ""


@dataclass(frozen=True)
class Tree:
    """The hierarchy over one kind of item: the constants of a type, or the predicates with the same argument types."""

    title: str
    root: Cluster


@dataclass(frozen=True)
class Combination:
    """The atoms whose predicate and arguments lie in the finest clusters with these labels."""

    predicate: str
    arguments: tuple[str, ...]
    probability: float
    atoms: int


@dataclass(frozen=True)
class Hierarchy:
    """One clustering: how many atoms it explains, its trees, and its combinations by expected true atoms."""

    atoms: int
    trees: tuple[Tree, ...]
    combinations: tuple[Combination, ...]


def describe(clustering: Clustering, vocabulary: Vocabulary) -> Hierarchy:
    """Name the items, number the clusters in reading order, and list the combinations more likely true than false."""
    trees, labels, counts = [], [], {"c": 0, "p": 0}
    for kind, source in enumerate(clustering.sources):
        letter = "c" if source.kind < len(vocabulary.types) else "p"
        names = [vocabulary.names[source.kind][item] for item in source.items]
        root, label_of = _tree(clustering, kind, names, letter, counts[letter])
        counts[letter] += len(label_of)
        trees.append(Tree(vocabulary.titles[source.kind], root))
        labels.append(label_of)

    combinations, total = [], 0
    for features in clustering.features:
        sizes = [np.bincount(clustering.levels[0][kind]).tolist() for kind in features.kinds]
        total += int(np.prod([sum(part) for part in sizes]))
        logits = clustering.finest_logits(features)
        for cell in np.argwhere(logits > 0).tolist():
            predicate, *arguments = (labels[kind][cluster] for kind, cluster in zip(features.kinds, cell, strict=True))
            atoms = int(np.prod([part[cluster] for part, cluster in zip(sizes, cell, strict=True)]))
            probability = float(1 / (1 + np.exp(-logits[tuple(cell)])))
            combinations.append(Combination(predicate, tuple(arguments), probability, atoms))
    combinations.sort(key=lambda combination: -combination.probability * combination.atoms)
    return Hierarchy(total, tuple(trees), tuple(combinations))


def _tree(
    clustering: Clustering, kind: int, names: list[str], letter: str, used: int
) -> tuple[Cluster, dict[int, str]]:
    label_of: dict[int, str] = {}
    levels = [level[kind] for level in clustering.levels]
    levels.append(np.zeros(levels[-1].max() + 1, np.intp))
    first_member = [np.arange(len(names))]
    for parents in levels:
        first_member.append(np.array([first_member[-1][parents == p].min() for p in range(parents.max() + 1)]))

    def build(level: int, cluster: int) -> Cluster:
        below = sorted(np.flatnonzero(levels[level] == cluster).tolist(), key=first_member[level].__getitem__)
        if level == 0:
            label_of[cluster] = f"{letter}{used + len(label_of) + 1}"
            return Cluster(tuple(names[item] for item in below), label=label_of[cluster])
        children = tuple(build(level - 1, child) for child in below)
        members = tuple(name for child in children for name in child.members)
        return children[0] if len(children) == 1 else Cluster(members, children)

    return build(len(levels) - 1, 0), label_of
