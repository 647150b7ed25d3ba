import random

import pytest

from faultloc_instrument.history import history_of, read_commits
from faultloc_instrument.run import Source, build_run
from support.repos import commit, git, write


def history(root, path):
    run = build_run([Source(path, (root / path).read_text())], [])
    return history_of(run, read_commits(root, [".py"]))


@pytest.mark.parametrize("seed", range(4))
def test_ages_agree_with_git_blame(tmp_path, seed):
    rng, lines, commits = random.Random(seed), [f"start_{n} = 0" for n in range(30)], []
    for step in range(10):
        for edit in range(3):
            at = rng.randrange(len(lines))
            lines[at : at + rng.randrange(3)] = [f"v{step}_{edit}_{n} = 1" for n in range(rng.randrange(3))]
        commits.append(commit(tmp_path, "Change", {"é b.py": "\n".join([*lines, f"end = {step}\n"])}))

    blamed = [row.split()[0] for row in git(tmp_path, "blame", "--root", "-l", "é b.py").splitlines()]

    assert history(tmp_path, "é b.py").age[:-1].tolist() == [len(commits) - commits.index(sha) for sha in blamed]


def test_changes_and_fixes_follow_a_line_through_a_rename(tmp_path):
    rest = "".join(f"n{n} = {n}\n" for n in range(10))
    commit(tmp_path, "Start", {"old.py": "a = 1\n" + rest})
    commit(tmp_path, "Fix a", {"old.py": "a = 2\n" + rest})
    git(tmp_path, "mv", "old.py", "new.py")
    commit(tmp_path, "Rename", {})
    commit(tmp_path, "Tune a", {"new.py": "a = 3\n" + rest})

    found = history(tmp_path, "new.py")

    assert (found.age[:2].tolist(), found.changes[:2].tolist(), found.fixes[:2].tolist()) == ([1, 4], [3, 1], [1, 0])


def test_uncommitted_edits_deletions_and_new_files_have_age_zero(tmp_path):
    commit(tmp_path, "Start", {"a.py": "a\nb\nc\nd\ne\nf\ng\n"})
    write(tmp_path, {"a.py": "A\nb\nc\nd\nf\ng\n", "new.py": "x\n"})

    assert history(tmp_path, "a.py").age[:6].tolist() == [0, 1, 1, 0, 0, 1]
    assert history(tmp_path, "new.py").age[0] == 0


def test_a_folder_without_git_has_no_history(tmp_path):
    assert history(write(tmp_path, {"a.py": "a\n"}), "a.py") is None
