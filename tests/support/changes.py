"""A small shop under git, edits to it, and its ranking with isolation."""

from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc_instrument.collect import collect
from faultloc_instrument.experiments.isolation import with_changes
from faultloc_instrument.request import Request

from .pyprojects import interpreter, snapshot
from .repos import commit, git

SHOP = """\
RATE = 10


def discount(count):
    if count >= 10:
        return RATE
    return 0


def total(price, count):
    gross = price * count
    gross -= discount(count)
    return gross


def label(name):
    return name.upper()
"""
TESTS = """\
from shop import *
def test_one(): assert total(5, 1) == 5
def test_ten(): assert total(5, 10) == 40
def test_label(): assert label("a") == "A"
"""


def start(root, files):
    commit(root, "start", {".gitignore": "__pycache__\n", **files})
    git(root, "branch", "-M", "main")
    return root.resolve()


def edit(root, path, *pairs, subject=None):
    text = (root / path).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (root / path).write_text(text)
    return subject and commit(root, subject, {})[:7]


def rank(root, budget=600, rivals=None, **options):
    """Rank in this process, and check that neither the tree nor the repository has changed."""
    before = snapshot(root)
    request = Request(root, **{"python": interpreter(), "isolate": True, **options})
    run = with_changes(request, collect(request), budget, rivals)
    assert snapshot(root) == before
    ranking = rank_run(run, *find_model("default", root))
    assert sum(suspect.score for suspect in ranking.lines) <= 1 + 1e-6
    return ranking


def places(ranking, count=1):
    return [f"{suspect.path}:{suspect.at}" for suspect in ranking.lines[:count]]


def cures(ranking):
    return {f"{e.path}:{e.line}": [test.rpartition("::")[2] for test in e.tests] for e in ranking.changes}


def at_base(ranking):
    return {test.id.rpartition("::")[2]: test.at_base for test in ranking.failures}
