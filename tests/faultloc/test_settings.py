import random

import pytest

from faultloc.settings import Settings, find_root, load_settings
from faultloc_corpora.corpus import Corpus
from faultloc_instrument.errors import InputError
from support.repos import write

TEXT = 'model = "dstar"\ntop = 3\ntimeout = 2.5\ntest-args = ["-k", "é"]\ndeep = true\n'


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("faultloc.toml", TEXT.encode()),
        ("faultloc.toml", TEXT.replace("\n", "\r\n\r\n").encode("utf-16")),
        ("faultloc.toml", f"[tool.faultloc]\n{TEXT}".encode("utf-8-sig")),
        ("pyproject.toml", f"[tool.faultloc]\n{TEXT}".replace("test-args", "test_args").encode("latin-1")),
    ],
)
def test_settings_read_alike_and_flags_override_them(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    settings = load_settings(tmp_path)

    assert settings == Settings(tmp_path, model="dstar", top=3, timeout=2.5, test_args=("-k", "é"), deep=True)
    assert ["Latin-1" in warning for warning in settings.warnings] == [True] * (name == "pyproject.toml")
    changed = settings.overridden(top=0, deep=False, model=None)
    assert (changed.top, changed.deep, changed.model) == (0, False, "dstar")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("timout = 1", "Did you mean 'timeout'"),
        ("top = true", "whole number"),
        ("timeout = nan", "seconds above 0"),
        ("by = 'class'", "one of line, function, file"),
        ("\ntop = ", "line 2|end of document"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "faultloc.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings(tmp_path)


@pytest.mark.parametrize(("name", "text"), [("faultloc.toml", TEXT), ("a.faults", "src/a.py:3\nb.py:4-6\n")])
def test_mangled_files_raise_only_our_error(tmp_path, name, text):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        data = bytearray(text.encode())
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.choice([rng.randbytes(2), b"[", b'"', b"\n", b"9" * 5000, b"\0"])
        (tmp_path / name).write_bytes(data)
        try:
            load_settings(tmp_path), Corpus(tmp_path).bugs()
        except InputError:
            refused += 1
    assert 50 < refused < 300


def test_the_root_is_found_from_a_package_or_the_tests_only(tmp_path, monkeypatch):
    (tmp_path / "pyproject.toml").touch()
    for name, expected in (("tests", tmp_path), ("other", tmp_path / "other")):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        assert find_root(None) == expected.resolve()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"pyproject.toml": "[tools.faultloc]\ntop = 3"}, "[tools.faultloc] is not read"),
        ({"pyproject.toml": "[tool.Fault-loc]\ntop = 3"}, "[tool.Fault-loc] is not read"),
        ({"pyproject.toml": "[tool.falutloc]\ntop = 3"}, "Did you mean [tool.faultloc]?"),
        ({"pyproject.toml": "[faultloc]\ntop = 3"}, "[faultloc] is not read"),
        ({"faultloc.toml": "[tools.faultloc]\ntop = 3"}, "[tools.faultloc] is not read"),
        ({"faultloc.toml": "top = 3\n[faultloc]\nby = 'line'"}, "top is not read"),
        ({"faultloc.toml": "", "pyproject.toml": "[tool.faultloc]\ntop = 3"}, "there is a faultloc.toml"),
        ({".faultloc.toml": "top = 3"}, "Put them in faultloc.toml"),
        ({"setup.cfg": "[tool:faultloc]\ntop = 3"}, "Put them in faultloc.toml"),
    ],
)
def test_settings_that_are_not_read_get_a_warning(tmp_path, files, message):
    settings = load_settings(write(tmp_path, files))

    assert settings.top is None
    assert [message in warning for warning in settings.warnings] == [True]


def test_other_mentions_of_faultloc_get_no_warning(tmp_path):
    text = "[dependency-groups]\nfaultloc = []\n[tool.uv.sources.faultloc]\npath = '.'\n[tool.faulthandler]\na = 1\n"

    assert load_settings(write(tmp_path, {"pyproject.toml": text + "[tool.faultloc]\ntop = 3"})).warnings == ()
