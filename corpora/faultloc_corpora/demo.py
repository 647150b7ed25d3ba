"""The bundled projects that `faultloc demo` ranks. Each has one fault."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Literal

from faultloc_instrument.errors import InputError
from faultloc_instrument.system.git import git

Language = Literal["python", "c"]
DEMOS: dict[Language, str] = {
    "python": "A shop's checkout. You are three commits into a branch, and an order of ten has lost its discount.",
    "c": "A ring buffer in C, whose reads go wrong when they wrap around the end.",
}
# The Python demo's branch: each commit's subject, and the texts of shop/pricing.py before and after it.
_BRANCH = {
    "Add a spring coupon": [('{"WELCOME": 500}', '{"WELCOME": 500, "SPRING": 1000}')],
    "Add a bulk tier from fifty": [("[(10, 5)]", "[(50, 15), (10, 5)]"), ("quantity >= minimum", "quantity > minimum")],
    "Charge tax in France": [('"DE": 19, "US": 0', '"DE": 19, "FR": 20, "US": 0')],
}
_AUTHOR = {
    f"GIT_{who}_{what}": text
    for who in ("AUTHOR", "COMMITTER")
    for what, text in (("NAME", "faultloc demo"), ("EMAIL", ""))
}


def copy_demo(language: Language, folder: Path) -> Path:
    """Copy a demo project into a new or empty folder, and return that folder, resolved."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is in use. Name a new or empty folder.", "not-empty")
    original = Path(__file__).with_name("demos") / language
    shutil.copytree(original, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
    return folder.resolve()


def give_history(root: Path) -> None:
    """Make the Python demo a repository, in which a branch has brought the fault. Raises `InputError` without git."""
    pricing, tests = root / "shop" / "pricing.py", root / "tests" / "test_checkout.py"
    text, all_tests = pricing.read_text(), tests.read_text()

    def commit(subject: str) -> None:
        pricing.write_text(text)
        git(root, "add", "--all")
        git(root, "commit", "--quiet", "--no-gpg-sign", "--message", subject, env=_AUTHOR)

    git(root, "init", "--quiet", "--template=")
    git(root, "symbolic-ref", "HEAD", "refs/heads/main")
    (root / ".gitignore").write_text("__pycache__/\n")
    for before, after in (pair for pairs in _BRANCH.values() for pair in pairs):
        text = text.replace(after, before)
    tests.write_text("\n\n\n".join(part for part in all_tests.split("\n\n\n") if "_fifty(" not in part))
    commit("Start the checkout")
    git(root, "checkout", "--quiet", "-b", "new-prices")
    for subject, pairs in _BRANCH.items():
        if "fifty" in subject:
            tests.write_text(all_tests)
        for before, after in pairs:
            text = text.replace(before, after)
        commit(subject)
