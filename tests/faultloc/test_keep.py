"""The offer to keep a C project's flags."""

import io
from dataclasses import replace

import pytest

from faultloc.cli.keep import offer_to_keep
from faultloc.settings import load_settings

BUILD = 'make CFLAGS="-DA=1" tests'


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("before", [None, "top = 3\nbuild = 'old'", "# mine\r\n[tool.faultloc]\r\ntop = 3\r\n"])
@pytest.mark.parametrize("answer", ["y\n", "\n"])
def test_flags_are_saved_only_on_a_yes_and_other_settings_stay(tmp_path, monkeypatch, before, answer):
    if before:
        (tmp_path / "faultloc.toml").write_bytes(before.encode())
    stored = load_settings(tmp_path)
    used = replace(stored, build=BUILD, test_list=tmp_path / "tests.txt")
    monkeypatch.setattr("sys.stdin", Terminal(answer))
    monkeypatch.setattr("sys.stderr", Terminal())
    offer_to_keep(used)
    assert load_settings(tmp_path) == (used if answer == "y\n" else stored)


def test_without_a_terminal_it_only_says_how(tmp_path, capsys):
    offer_to_keep(replace(load_settings(tmp_path), build="make"))
    assert 'build = "make"' in " ".join(capsys.readouterr().err.split()) and not list(tmp_path.iterdir())
