"""The examples in the engine's manual pages and docstrings run, and print what they say."""

import doctest
import importlib.util
import re
import shlex
from pathlib import Path

import pytest

import faultloc_engine
from faultloc.cli.main import main

PACKAGE = Path(faultloc_engine.__file__).parent
PAGES = sorted((Path(__file__).parents[2] / "docs" / "engine").glob("*.md"))
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
# A block of Python, and the block of text directly under it, if there is one.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
COMMANDS = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A block of text whose first line is a comment with a file's name.
DATA_FILE = re.compile(r"^```text\n(// (\w+\.\w+)\n.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text(encoding="utf-8")], ids=lambda page: page.name
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for content, name in DATA_FILE.findall(text):
        (tmp_path / name).write_text(content, encoding="utf-8")
    examples = list(EXAMPLE.finditer(text))
    assert examples
    for example in examples:
        code, shown = example.groups()
        line = text.count("\n", 0, example.start(1))
        capsys.readouterr()
        exec(compile("\n" * line + code, page, "exec"), names)
        if shown is not None:
            assert capsys.readouterr().out.split() == shown.split(), f"{page.name}:{line}"
    monkeypatch.setattr("signal.signal", lambda *_: None)
    for command in "".join(COMMANDS.findall(text)).splitlines():
        monkeypatch.setattr("sys.argv", shlex.split(command))
        with pytest.raises(SystemExit) as exit:
            main()
        assert exit.value.code == 0, (command, capsys.readouterr().err)


def test_the_modules_that_the_manual_names_exist():
    text = (PAGES[0].parent / "algorithms.md").read_text(encoding="utf-8")
    assert (names := re.findall(r"`([a-z]+\.[a-z_.]+)`", text))
    assert [name for name in names if not importlib.util.find_spec(f"faultloc_engine.{name}")] == []


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(importlib.import_module(module), verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0
