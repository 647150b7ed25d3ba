"""Finding bases and changes in real repositories."""

import json
import os

import pytest

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.base import find_bases, named_base
from faultloc_instrument.project.changes import changes_since, commit_of
from support.repos import commit, git, write


@pytest.fixture(autouse=True)
def outside_ci(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("GITHUB_", "CI_MERGE_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def origin(tmp_path):
    """`trunk` has moved on since `work` left it; `merge` is what GitHub would test."""
    root = tmp_path / "origin"
    ids = {"fork": commit(root, "start", {"a.py": "a = 1\n"})}
    git(root, "branch", "-M", "trunk")
    git(root, "checkout", "-qb", "work")
    ids["work"] = commit(root, "work", {"b.py": "b = 1\n"})
    git(root, "checkout", "-q", "trunk")
    ids["trunk"] = commit(root, "later", {"c.py": "c = 1\n"})
    git(root, "checkout", "-qb", "merge")
    git(root, "merge", "-q", "--no-edit", "work")
    git(root, "checkout", "-q", "trunk")
    return root, {name: full[:7] for name, full in ids.items()}


def clone(origin, *words):
    git(origin.parent, "clone", "-q", *words, origin.as_uri(), "clone")
    return origin.parent / "clone"


def forks(root):
    return [(base.commit, base.chosen_by) for base in find_bases(root).forks]


def test_a_branch_has_the_merge_bases_with_its_upstream_and_the_default_branch(origin):
    root = clone(origin[0], "-b", "work")
    assert forks(root) == [(origin[1]["fork"], "merge base with origin/trunk")]
    commit(root, "not pushed", {"d.py": ""})
    assert [words for _, words in forks(root)] == ["merge base with origin/work", "merge base with origin/trunk"]


def test_the_main_line_has_no_fork_but_its_own_upstream(origin):
    git(origin[0], "branch", "develop", "work")
    assert forks(origin[0]) == []
    assert [(base.commit, paths) for base, paths in find_bases(origin[0]).recent] == [(origin[1]["fork"], {"c.py"})]


@pytest.mark.parametrize("depth", [1, 2])
def test_a_shallow_pull_request_on_github(origin, monkeypatch, depth):
    root = clone(origin[0], "-b", "merge", f"--depth={depth}")
    monkeypatch.setenv("GITHUB_BASE_REF", "trunk")
    assert forks(root) == [(origin[1]["trunk"], "the pull request's target, trunk")] * (depth - 1)
    assert ("fetch-depth: 2" in find_bases(root).missing) == (depth == 1)


def test_the_head_of_a_pull_request_on_github_and_gitlab(origin, monkeypatch, tmp_path):
    root = clone(origin[0], "-b", "work", "--depth=5")
    with monkeypatch.context() as patch:
        (event := tmp_path / "event").write_text(json.dumps({"pull_request": {"base": {"sha": origin[1]["fork"]}}}))
        patch.setenv("GITHUB_BASE_REF", "trunk")
        patch.setenv("GITHUB_EVENT_PATH", str(event))
        assert forks(root)[0][0] == origin[1]["fork"]
    monkeypatch.setenv("CI_MERGE_REQUEST_DIFF_BASE_SHA", origin[1]["fork"])
    assert forks(root) == [(origin[1]["fork"], "the pull request's target")]


@pytest.mark.parametrize("ref", ["nowhere", "--all", "HEAD:a.py"])
def test_since_must_name_a_commit(origin, ref):
    assert named_base(origin[0], "work").commit == origin[1]["work"]
    with pytest.raises(InputError, match="no such commit"):
        named_base(origin[0], ref)


def test_no_commit_means_no_base(tmp_path):
    assert find_bases(tmp_path) is None
    git(tmp_path, "init", "-q")
    assert find_bases(tmp_path) is None


def test_every_kind_of_change_counts(tmp_path):
    names = ("staged", "unstaged", "gone", "touched", "crlf", "tool")
    files = {f"app/{name}": f"{name}\n" for name in names}
    commit(tmp_path, "start", files | {"app/möved": "1\n2\n3\n", "other/x.py": "", ".gitignore": "ignored\n"})
    root = write(tmp_path / "app", {"staged": "new\n", "touched": "touched\n", "ignored": "", "../other/x.py": "x\n"})
    git(root, "add", "staged")
    write(root, {"unstaged": "new\n", "untracked": "new\n", "a b/there": "1\n2\n4\n"})
    (root / "crlf").write_bytes(b"crlf\r\n")
    (root / "picture").write_bytes(b"\0\1")
    (root / "tool").chmod(0o755)
    for name in ("gone", "möved"):
        (root / name).unlink()
    changes = changes_since(root, "HEAD")
    assert {file.path: "".join(hunk.diff for hunk in file.hunks) for file in changes.files} == {
        "staged": "-staged\n+new\n",
        "unstaged": "-unstaged\n+new\n",
        "untracked": "+new\n",
        "gone": "-gone\n",
        "a b/there": "(renamed from möved)\n-3\n+4\n",
        "picture": "(new file)\n",
        "tool": "(mode 100644 became 100755)\n",
    }
    assert changes.fixed == ("../other/x.py",)


def test_each_hunk_is_traced_to_its_commit(tmp_path):
    lines = [f"line{n}\n" for n in range(9)]
    base = commit(tmp_path, "start", {"a": "".join(lines)})
    for subject, at, text in (("rewrite", 1, "new\n"), ("delete", 3, ""), ("later", 5, "newer\n")):
        lines[at] = text
        commit(tmp_path, subject, {"a": "".join(lines)})
    write(tmp_path, {"a": "".join(["pending\n", *lines[:7], *lines[8:]])})
    pending = changes_since(tmp_path, "HEAD")
    subjects = [commit_of(tmp_path, base, hunk, pending)[1] for hunk in changes_since(tmp_path, base).hunks]
    assert subjects == ["", "rewrite", "delete", "later", ""]
