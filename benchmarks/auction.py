"""A combinatorial auction whose supplies can fail: greedy search with EFBP against BP (Nath 2015, section 3.7.2).

    python benchmarks/auction.py [--size 1000] [--weights 0.5 2] [--seed 0]

There are `size` products, bids and competing pairs. Bids follow Sandholm's decay distribution with α = 0.75: a bid
takes one more product with probability α, and offers a uniform price up to its number of products. CPU times.
"""

import argparse

import numpy as np
from timing import call

from faultloc_engine import Database, parse_mln
from faultloc_engine.decisions import DecisionNetwork

MODEL = """
product = {{1, ..., {size}}}
bid = {{1, ..., {size}}}
*InBid(product, bid)
*Competes(product, product)
Succeed(product)
action Assign(product, bid!)
{weight} Competes(p, q) => !Succeed(p) v !Succeed(q)
utility 0 FORALL p (InBid(p, b) => Assign(p, b) ^ Succeed(p))
"""
DECAY = 0.75


def auction(size: int, weight: float, seed: int) -> DecisionNetwork:
    rng, model = np.random.default_rng(seed), parse_mln(MODEL.format(size=size, weight=weight))
    database, lengths = Database(model), np.minimum(rng.geometric(1 - DECAY, size), size)
    database.add_rows("InBid", [(p, bid) for bid in range(size) for p in rng.choice(size, lengths[bid], replace=False)])
    database.add_rows("Competes", [rng.choice(size, 2, replace=False) for _ in range(size)])
    prices = dict(enumerate(rng.uniform(0, lengths).tolist(), 1))
    return DecisionNetwork(model, database, utilities={0: prices})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--weights", type=float, nargs="+", default=[0.5, 2.0])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    auction(20, 1.0, 0).decide()  # loads the compiled code
    print("| Weight | Inference | Utility | Moves | Search (s) |\n|---|---|---|---|---|")
    for weight in arguments.weights:
        network = auction(arguments.size, weight, arguments.seed)
        for inference in ("efbp", "bp"):
            timing = call(network.decide, search="greedy", inference=inference, threshold=1e-3)()
            decision, seconds = timing.result, timing.cpu
            print(
                f"| {weight} | {inference} | {decision.expected_utility:.3f} "
                f"| {decision.evaluations:,} | {seconds:.1f} |"
            )


if __name__ == "__main__":
    main()
