import pytest

from faultloc_instrument.errors import InputError
from faultloc_instrument.system.files import state_folder, write_text


@pytest.fixture
def outside(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/mine").write_text("mine")
    (tmp_path / "project").mkdir()
    return tmp_path / "outside"


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["ranking.json", ".gitignore"])
@pytest.mark.parametrize("target", ["mine", "not there", "."])
def test_a_linked_file_in_the_state_folder_is_replaced(tmp_path, outside, name, target):
    (tmp_path / "project/.faultloc").mkdir()
    (tmp_path / "project/.faultloc" / name).symlink_to(outside / target)

    write_text(path := state_folder(tmp_path / "project") / name, "new")

    assert (path.read_text(), contents(outside)) == ("new", {"mine": "mine"})


@pytest.mark.parametrize("link", [".faultloc", ".faultloc/corpus", ".faultloc/corpus/skipped"])
def test_nothing_is_written_through_a_linked_folder(tmp_path, outside, link):
    (tmp_path / "project" / link).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "project" / link).symlink_to(outside)

    with pytest.raises(InputError, match=f"{link} is a symbolic link"):
        write_text(tmp_path / "project/.faultloc/corpus/skipped/mine", "new")

    assert contents(outside) == {"mine": "mine"}


def test_the_users_own_links_are_followed(tmp_path, outside):
    (tmp_path / "report").symlink_to(outside / "mine")
    (tmp_path / "here").symlink_to(tmp_path / "project")

    write_text(tmp_path / "report", "new")
    state_folder(tmp_path / "here")

    assert contents(outside) == {"mine": "new"} and (tmp_path / "project/.faultloc/.gitignore").is_file()
