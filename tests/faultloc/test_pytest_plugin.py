"""`pytest --faultloc`, in a real pytest."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.pyprojects import collect, summary, write

pytestmark = pytest.mark.slow

FILES = {
    "cart.py": """
        def total(prices, discount=0):
            amount = sum(prices)
            if discount:
                amount += discount  #: fault
            return amount
    """,
    "conftest.py": "import cart\n",
    "test_cart.py": """
        import subprocess, sys, cart

        def test_plain(): assert cart.total([1, 2]) == 3
        def test_discount():
            subprocess.run([sys.executable, "-c", "import cart; assert cart.total([3], 1) == 2"], check=True)
    """,
}


def run_pytest(root, *arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    command = [sys.executable, "-m", "pytest", "-p", "no:asyncio", "-p", "no:hypothesispytest", "--tb=no", *arguments]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("arguments", [("-W", "error"), ("-n", "2"), ("--cov=cart",)])
def test_the_summary_leads_with_the_faulty_line(tmp_path, arguments):
    done = run_pytest(write(tmp_path, FILES), "--faultloc", *arguments)

    assert done.returncode == 1 and "1 failed, 1 passed" in done.stdout, done.stdout + done.stderr
    assert re.search(r"(?<!test_)cart\.py:(\d+)", done.stdout.partition("= faultloc =")[2])[1] == "4"
    assert done.stdout.count("= faultloc =") == 1
    if "--cov=cart" in arguments:
        assert re.search(r"cart\.py +5 +[01] +(80|100)%", done.stdout)


def test_when_nothing_fails_it_says_so(tmp_path):
    done = run_pytest(write(tmp_path, FILES), "--faultloc", "-k", "plain")

    assert done.returncode == 0
    assert re.search("(?i)no(thing| test) failed", done.stdout.partition("= faultloc =")[2])


def test_without_the_flag_nothing_more_is_imported(tmp_path):
    test = """
        import sys
        def test_it():
            assert {name for name in sys.modules if "faultloc" in name} == {"faultloc", "faultloc.pytest_plugin"}
    """
    assert run_pytest(write(tmp_path, {"test_it.py": test})).returncode == 0


def test_the_flag_in_a_projects_settings_does_not_disturb_rank(tmp_path):
    root = write(tmp_path, {**FILES, "pytest.ini": "[pytest]\naddopts = --faultloc -p no:hypothesispytest\n"})

    run = collect(root, Path(sys.executable))

    assert summary(run) == {"test_plain": "passed", "test_discount": "error fault"}
