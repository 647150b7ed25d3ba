"""The examples in the engine's manual pages and docstrings run, and print what they say."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import faultloc_engine

PACKAGE = Path(faultloc_engine.__file__).parent
PAGES = sorted((Path(__file__).parents[2] / "docs").glob("engine*.md"))
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
# A block of Python, and the block of text directly under it, if there is one.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
# A block of text whose first line is a comment with a file's name.
DATA_FILE = re.compile(r"^```text\n(// (\w+\.\w+)\n.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
        if code.startswith(">>>"):
            session = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), line)
            assert doctest.DocTestRunner(verbose=False).run(session, clear_globs=False).failed == 0
            names = session.globs
            continue
        capsys.readouterr()
        exec(compile("\n" * line + code, page, "exec"), names)
        if shown is not None:
            assert capsys.readouterr().out.split() == shown.split(), f"{page.name}:{line}"


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings(module):
    outcome = doctest.testmod(importlib.import_module(module), verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0
