"""The nodes that SPNs and RSPN classes are built from, and the check that they form a valid network."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from faultloc_engine.core.distributions import Distribution, distribution_from_dict, probabilities
from faultloc_engine.errors import ModelError
from faultloc_engine.tractable.edt import EDT, edt_from_dict

Variable = int | str


class Leaf:
    """A distribution over one variable: a column of an SPN's data, or an attribute or relation of an RSPN class."""

    children: Sequence["Node"] = ()

    def __init__(self, variable: Variable, distribution: Distribution | EDT) -> None:
        single = isinstance(distribution, Distribution) and not distribution.shape
        if not (single or isinstance(distribution, EDT)):
            raise ModelError(
                f"The leaf for {variable!r} needs one distribution, like Bernoulli(0.3): not {distribution}."
            )
        self.variable = "".join(variable.split()) if isinstance(variable, str) else variable
        self.distribution = distribution


class Part:
    """In an RSPN class: the product, over the object's parts of one class, of the class SPN called `spn`.

    A class SPN is called after its class, `Person`, or adds a tag, `Person#rich`.
    """

    children: Sequence["Node"] = ()

    def __init__(self, spn: str) -> None:
        self.spn = spn
        self.variable = class_of(spn)


class Product:
    """The product of distributions over disjoint variables."""

    def __init__(self, children: Iterable["Node"]) -> None:
        self.children = list(children)


class Sum:
    """A mixture of distributions over the same variables. The weights add up to 1."""

    def __init__(self, children: Iterable["Node"], weights: ArrayLike) -> None:
        self.children = list(children)
        self.weights = probabilities(weights, "The weights of a sum")
        if self.weights.shape != (len(self.children),):
            raise ModelError(f"A sum has {len(self.children)} children and {self.weights.size} weights. Give one each.")


Node = Leaf | Part | Product | Sum


def class_of(spn: str) -> str:
    """The class that the class SPN called `spn` describes."""
    return spn.partition("#")[0]


def children_first(roots: Iterable[Node]) -> list[Node]:
    """Every node once, each after its children."""
    done: dict[Node, None] = {}
    open_nodes: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, expanded = stack.pop()
        if not isinstance(node, Node):
            raise ModelError(f"{node!r} is not a node. Build the network from Sum, Product, Leaf and Part.")
        if expanded:
            done[node] = None
        elif node not in done:
            if node in open_nodes:
                raise ModelError("A node is its own descendant. A sum-product network has no cycles.")
            open_nodes.add(node)
            stack += [(node, True), *((child, False) for child in reversed(node.children))]
    return list(done)


def scopes(roots: Sequence[Node]) -> list[frozenset[Variable]]:
    """The variables of each root. Raises `ModelError` unless sums are complete and products decomposable."""
    found: dict[Node, frozenset[Variable]] = {}
    for node in children_first(roots):
        scope = (
            {node.variable} if isinstance(node, Leaf | Part) else set(found[node.children[0]] if node.children else ())
        )
        for child in node.children[1:]:
            if isinstance(node, Sum) and (odd := scope ^ found[child]):
                raise ModelError(
                    f"A sum is not complete: only some of its children cover {min(odd, key=str)!r}. "
                    "Give them all the same variables."
                )
            if isinstance(node, Product) and (shared := scope & found[child]):
                raise ModelError(
                    f"A product is not decomposable: two of its children cover {min(shared, key=str)!r}. "
                    "Give each variable to one child."
                )
            scope |= found[child]
        found[node] = frozenset(scope)
    return [found[root] for root in roots]


def nodes_to_data(roots: Sequence[Node]) -> tuple[list[dict[str, Any]], list[int]]:
    """The nodes as a flat list in which each refers to earlier ones by position, and the positions of `roots`."""
    position = {node: index for index, node in enumerate(children_first(roots))}

    def entry(node: Node) -> dict[str, Any]:
        children = [position[child] for child in node.children]
        if isinstance(node, Leaf):
            return {
                "edt" if isinstance(node.distribution, EDT) else "leaf": node.distribution.to_dict(),
                "of": node.variable,
            }
        if isinstance(node, Part):
            return {"part": node.spn}
        return {"sum": children, "weights": node.weights.tolist()} if isinstance(node, Sum) else {"product": children}

    return [entry(node) for node in position], [position[root] for root in roots]


def nodes_from_data(entries: Iterable[Mapping[str, Any]]) -> list[Node]:
    """The nodes that `nodes_to_data` listed."""
    nodes: list[Node] = []
    for entry in entries:
        if "leaf" in entry:
            nodes.append(Leaf(entry["of"], distribution_from_dict(entry["leaf"])))
        elif "edt" in entry:
            nodes.append(Leaf(entry["of"], edt_from_dict(entry["edt"])))
        elif "part" in entry:
            nodes.append(Part(entry["part"]))
        elif "sum" in entry:
            nodes.append(Sum([nodes[child] for child in entry["sum"]], entry["weights"]))
        else:
            nodes.append(Product(nodes[child] for child in entry["product"]))
    return nodes
