import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.parametrize("page", ["engine-tractable.md", "engine-clustering.md"])
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    text = (DOCS / page).read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for facts in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        Path("club.db").write_text(facts)
    program = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert "assert " in program
    exec(program, {})
