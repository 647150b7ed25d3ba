import pytest

from faultloc_instrument.errors import InputError
from faultloc_instrument.project.commit_copy import copy_of_commit
from support.repos import commit, git, write


def lose(root, name):
    blob = git(root, "rev-parse", name).strip()
    (root / ".git/objects" / blob[:2] / blob[2:]).unlink()


def test_a_copy_has_the_commit_its_history_and_generated_modules(tmp_path):
    first = commit(tmp_path, "Start", {"pkg/a.py": "old", "gone.txt": "", ".gitignore": "_version.py"})
    (tmp_path / "gone.txt").unlink()
    second = commit(tmp_path, "Change", {"pkg/a.py": "new", "new.txt": "new"})
    write(tmp_path, {"pkg/_version.py": "1"})

    with copy_of_commit(tmp_path / "pkg", first) as copy:
        assert git(copy.tree, "status", "--short") == ""
        copy.take(second, ["new.txt", "gone.txt"])
        files = {path.name: path.read_text() for path in (*copy.tree.glob("pkg/*"), *copy.tree.glob("*.txt"))}
        assert files == {"a.py": "old", "_version.py": "1", "new.txt": "new"}
        assert git(copy.tree, "log", "--format=%s") == "Start\n"

    assert not copy.folder.exists() and git(tmp_path, "status", "--short") == ""


def test_a_lost_data_file_is_borne_and_a_lost_source_is_not(tmp_path):
    head = commit(tmp_path, "Start", {"a.json": "data", "b.py": "code"})

    lose(tmp_path, "HEAD:a.json")
    with copy_of_commit(tmp_path, head) as copy:
        assert (copy.tree / "b.py").read_text() == "code"
    lose(tmp_path, "HEAD:b.py")
    with pytest.raises(InputError, match=r"b\.py.*git fsck"), copy_of_commit(tmp_path, head):
        pass
