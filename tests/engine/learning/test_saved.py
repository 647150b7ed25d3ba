"""Stored models: those of the first format open for good, and damaged ones are named."""

import json
import random
from pathlib import Path

import pytest

from faultloc_engine import EngineError, infer, read_model

FIXTURES = Path(__file__).parents[2] / "fixtures" / "formats"
FACTS = "Friends(Ana, Bo)\nFriends(Ana, Cy)\nSmokes(Bo)\nSmokes(Cy)\nAge(Ana, 50)\nAge(Bo, 20)\nAge(Cy, 30)"
ANSWERS = {
    "bayesian-network": ("wet(yes)", 0.6),
    "markov-network": ("wet(yes)", 0.6667),
    "foil": ("Ill(Ana)", 1.0),
    "decision-tree": ("Ill(Ana)", 1.0),
    "regression-tree": ("Pays(Ana,9)", 1.0),
    "probability-tree": ("Ill(Ana)", 0.9286),
    "rdn-boost": ("Ill(Ana)", 0.565),
    "dependency-network": ("Ill(Ana)", 0.9286),
}


def answer(path):
    model = read_model(path)
    return infer(model, {"rain": "yes"} if hasattr(model, "to_graph") else FACTS, samples=40)


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_file_of_the_first_version_gives_its_answer(kind):
    atom, probability = ANSWERS[kind]
    assert answer(FIXTURES / f"engine-{kind}-v1.json")[atom] == pytest.approx(probability, abs=1e-4)


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_damaged_file_raises_only_our_errors(kind, tmp_path):
    def places(value):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield value, key
            if isinstance(inner, dict | list):
                yield from places(inner)

    rng, refused = random.Random(0), 0
    for _ in range(40):
        document = json.loads((FIXTURES / f"engine-{kind}-v1.json").read_text())
        container, key = rng.choice(list(places(document)))
        if rng.random() < 0.2:
            del container[key]
        else:
            container[key] = rng.choice([None, -1, 7, "x", "Smokes", [], {}, {"var": "x"}, {"var": "q"}, True])
        (tmp_path / "m.json").write_text(json.dumps(document))
        try:
            dict(answer(tmp_path / "m.json").marginals)
        except EngineError:
            refused += 1
    assert refused > 10
