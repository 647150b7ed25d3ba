"""Delta debugging against exhaustive search, and hunks against the texts that they came from."""

import math
from itertools import combinations
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faultloc_instrument.experiments.isolation.search import fewest
from faultloc_instrument.project.copy import Blob
from faultloc_instrument.project.hunks import FileChange, joined, undone
from faultloc_instrument.project.inert import is_inert, renames


@pytest.mark.parametrize("seed", range(60))
def test_no_item_can_be_dropped_whatever_the_items_need_of_each_other(seed):
    rng, items = Random(seed), list(range(9))
    causes = set(rng.sample(items, rng.randint(1, 3)))
    needs = [rng.sample(items, 2) for _ in range(rng.randint(0, 3))]

    def enough(part):
        return causes <= set(part) and all(b in part for a, b in needs if a in part)

    found = fewest(items, enough)
    smallest = next(part for size in range(10) for part in combinations(items, size) if enough(part))
    assert enough(found)
    assert not any(enough([other for other in found if other != item]) for item in found)
    if len(found) <= 4:
        assert sorted(found) == list(smallest)


@pytest.mark.parametrize("cause", [0, 2, 3, 17, 256, 499])
def test_one_cause_takes_questions_in_the_log_of_its_position(cause):
    asked = set()

    def enough(part):
        asked.add(tuple(part))
        return cause in part

    assert fewest(range(500), enough) == [cause]
    assert len(asked) <= 5 + 2 * math.log2(cause + 1)


texts = st.lists(st.sampled_from([b"a = 1\n", b"a = 2\n", b"  b\r\n", b"\n", b"call(x)\n", b"call(y)\n"]), max_size=9)


@settings(max_examples=300, deadline=None, database=None)
@given(texts, texts, st.sampled_from([b"", b"end"]), st.sampled_from([b"", b"end"]))
def test_undoing_all_hunks_or_all_their_lines_gives_the_old_text(old, new, old_end, new_end):
    before, after = (Blob(b"".join(lines) + end, 0o100644) for lines, end in ((old, old_end), (new, new_end)))
    hunks = FileChange("f", "f", before, after).hunks
    pieces = [piece for hunk in hunks for piece in hunk.split()]
    assert undone(hunks) == undone(pieces) == undone(joined(pieces)) == {"f": before}


def test_a_rename_and_the_edits_in_the_renamed_file_are_undone_apart():
    name, edit = FileChange("old", "new", Blob(b"a\nb\n", 0o100755), Blob(b"a\nc\n", 0o100644)).hunks
    assert name.diff == "(renamed from old)\n"
    assert undone([name]) == {"new": None, "old": Blob(b"a\nc\n", 0o100755)}
    assert undone([edit]) == {"new": Blob(b"a\nb\n", 0o100644)}


def test_a_line_that_changed_in_two_places_can_be_undone_in_one():
    (hunk,) = FileChange("f", "f", Blob(b"if old(a) >= 1:\n", 0), Blob(b"if new(a) > 1:\n", 0)).hunks
    assert [undone([part])["f"].data for part in hunk.parts()] == [b"if old(a) > 1:\n", b"if new(a) >= 1:\n"]


def test_a_deletion_stands_in_its_own_block():
    old = b"def f():\n    a()\n    b()\n    c()\n\ndef g():\n    pass\n"
    spans = [FileChange("f", "f", Blob(old, 0), Blob(old.replace(gone, b""), 0)).hunks[0].span
             for gone in (b"    a()\n", b"    c()\n")]  # fmt: skip
    assert spans == [(2, 2), (3, 3)]


@pytest.mark.parametrize(
    ("path", "old", "new", "inert"),
    [
        ("a.py", [], ["    self.logger.debug('x')", "    # why", ""], True),
        ("a.py", ["x = f('a')"], ["x = f(", '    "a",', ")"], True),
        ("a.py", ["x = '#a'"], ["x = '#b'"], False),
        ("a.py", ["    return x"], ["        return x"], False),
        ("a.py", [], ["printer.start()"], False),
        ("a.c", ["x = 1;"], ["  x = 1; /* one */", '  fprintf(stderr, "x");'], True),
        ("a.c", ["#define N 1"], ["#define N 2"], False),
        ("a.c", ["*p = 1;"], ["*p = 2;"], False),
    ],
)
def test_what_counts_for_little(path, old, new, inert):
    assert is_inert(path, old, new) == inert


def test_a_rename_is_one_name_replaced_in_several_lines():
    pairs = [(["f", "(", "a"], ["g", "(", "a"]), (["x", "=", "f"], ["x", "=", "g"]), (["a"], ["b"])]
    assert renames(pairs) == {"f": "g"}


def test_a_branch_that_was_copied_from_its_neighbour_is_added_whole():
    first, second = (b"    %s:\n        parts = read()\n        keep(parts)\n" % head for head in (b"if a", b"elif b"))
    end = b"    else:\n        fail()\n"
    for old, new in ((first + end, first + second + end), (b"x\n" + first + end, b"y\n\n" + first + second + end)):
        added, deleted = (FileChange("f", "f", Blob(a, 0), Blob(b, 0)).hunks[-1] for a, b in ((old, new), (new, old)))
        assert b"".join(added.new) == b"".join(deleted.old) == second
