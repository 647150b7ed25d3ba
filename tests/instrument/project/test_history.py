import random
import time
from dataclasses import astuple

import pytest

from faultloc_instrument.project.history import Log, read_log, with_history
from faultloc_instrument.runs.run import Source, build_run
from faultloc_instrument.system.git import _ENVIRONMENT
from support.repos import commit, git, partial_clone, write


def history(root, path):
    run = build_run([Source(path, (root / path).read_text())], [])
    return with_history(run, read_log(root, [".py"])).history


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


def test_a_folder_without_git_or_without_commits_has_no_history_and_no_warning(tmp_path):
    assert history(write(tmp_path, {"a.py": "a\n"}), "a.py") is None
    assert read_log(tmp_path, [".py"]) == Log([])
    git(tmp_path, "init")
    git(tmp_path, "add", "a.py")
    assert read_log(tmp_path, [".py"]) == Log([])


def test_history_that_git_cannot_give_is_reported_and_the_edits_stay(tmp_path):
    commit(tmp_path, "Start", {"a.py": "a\nb\n"})
    lost = git(tmp_path, "rev-parse", "HEAD:a.py").strip()
    commit(tmp_path, "Change", {"a.py": "a\nc\n"})
    (tmp_path / ".git" / "objects" / lost[:2] / lost[2:]).unlink()
    write(tmp_path, {"a.py": "A\nc\n"})

    run = with_history(build_run([Source("a.py", "A\nc\n")], []), read_log(tmp_path, [".py"]))

    assert run.history.age[:2].tolist() == [0, 1]
    assert run.warnings[0].startswith("The ranking lacks git's history. `git log` failed") and lost in run.warnings[0]


def test_a_git_that_is_too_slow_is_reported(tmp_path, monkeypatch):
    commit(tmp_path, "Start", {"a.py": "a\n"})
    monkeypatch.setattr("faultloc_instrument.project.history.TIMEOUT_SECONDS", 1e-9)

    assert "lacks your edits and git's history. `git diff-index` took more" in read_log(tmp_path, [".py"]).warnings[0]


def test_each_line_knows_its_last_commit(tmp_path, monkeypatch):
    monkeypatch.setenv("GIT_COMMITTER_DATE", f"{int(time.time()) - 3 * 86400 - 60} +0000")
    first = commit(tmp_path, "Start: é", {"a.py": "a\nb\n"})
    monkeypatch.delenv("GIT_COMMITTER_DATE")
    second = commit(tmp_path, "Change b", {"a.py": "a\nc\n"})

    found = history(tmp_path, "a.py")

    assert [astuple(found.commits[age - 1]) for age in found.age[:2]] == [
        (first[:7], "Start: é", 3),
        (second[:7], "Change b", 0),
    ]


def test_the_users_git_settings_change_nothing(tmp_path, monkeypatch):
    rest = "".join(f"n{n} = {n}\n" for n in range(5))
    commit(tmp_path, "Start", {"pkg/a.py": "a = 1\n" + rest})
    git(tmp_path, "checkout", "-qb", "side")
    commit(tmp_path, "Fix a", {"pkg/a.py": "a = 2\n" + rest})
    git(tmp_path, "checkout", "-q", "-")
    git(tmp_path, "merge", "-q", "--no-ff", "side", "-m", "Merge é")
    write(tmp_path, {"pkg/a.py": "a = 2\n" + rest.replace("= 4", "= 5")})
    plain = read_log(tmp_path, [".py"])
    assert history(tmp_path, "pkg/a.py").age[:6].tolist() == [1, 2, 2, 2, 2, 0]

    for setting in (
        "log.diffMerges=combined",
        "diff.noprefix=true",
        "color.ui=always",
        "i18n.logOutputEncoding=latin1",
    ):
        git(tmp_path, "config", *setting.split("="))
    write(tmp_path, {".gitattributes": "*.py -diff\n"})
    for name in ("GIT_LITERAL_PATHSPECS", "GIT_GLOB_PATHSPECS"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("GIT_DIFF_OPTS", "--unified=3")

    assert read_log(tmp_path, [".py"]) == plain


@pytest.mark.parametrize("old_git", [False, True])
def test_a_partial_clone_gives_what_it_has_and_fetches_nothing(tmp_path, monkeypatch, old_git):
    for step in range(3):
        commit(tmp_path / "origin", f"Step {step}", {"a.py": f"a = {step}\nb = 0\n"})
    clone = partial_clone(tmp_path / "origin", tmp_path / "clone")
    commit(clone, "Mine", {"a.py": "a = 2\nb = 1\n"})
    objects = sorted((clone / ".git/objects").rglob("*"))
    if old_git:
        monkeypatch.delitem(_ENVIRONMENT, "GIT_NO_LAZY_FETCH")

    log = read_log(clone, [".py"])

    assert sorted((clone / ".git/objects").rglob("*")) == objects
    assert history(clone, "a.py").age[:2].tolist() == [2, 1]
    assert "all but the newest 1 commit of git's history. This is a partial clone" in log.warnings[0]
