import contextlib
import json
import random
import subprocess
import sys
import time
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.run import CompilerWarning, Frame, History, TestResult, Trial
from faultloc_instrument.runs.runfile import load_run, save_run
from faultloc_instrument.system.files import decode, write_text
from support.repos import make_run


@pytest.fixture
def run():
    failed = TestResult(
        "t[é\udc80]", "failed", "error", "Boom\n\x1b", (Frame("a.py", 2, "f"),), "test_a.py", 1, 0.5, True
    )
    made = make_run(
        {"a.py": "x = 1\ny = 'é'\n", "b.py": "z\n"}, {failed: {"a.py": [2], "b.py": [1]}, "ok": {}}, {"a.py": [1]}
    )
    counts = np.arange(made.offsets[-1], dtype=np.int32)
    trials = (Trial("a.py", 2, "delete it", "pass", 1, 1),)
    made = replace(made, compiler_warnings=(CompilerWarning("a.py", 2, "statement with no effect", "unused-value"),))
    return replace(
        made, history=History(3, counts, counts + 1, counts + 2), trials=trials, repairs=trials, warnings=("w",)
    )


def test_a_run_comes_back_whole(run, tmp_path):
    save_run(run, tmp_path / "r")
    back = load_run(tmp_path / "r")

    assert (back.sources, back.tests, back.trials, back.warnings) == (run.sources, run.tests, run.trials, run.warnings)
    assert back.repairs == run.repairs != ()
    assert back.compiler_warnings == run.compiler_warnings != ()
    assert {path: lines.tolist() for path, lines in back.by_path(back.covered[0]).items()} == {"a.py": [2], "b.py": [1]}
    assert (len(back.covered[1]), back.startup.tolist(), back.history.fixes.tolist()) == (0, [0], [2, 3, 4, 5, 6])


def test_truncated_foreign_and_newer_runs_are_told_apart(run, tmp_path):
    path = tmp_path / "r"
    save_run(run, path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        load_run(path)
    path.write_text("hello")
    with pytest.raises(InputError, match="not a faultloc run"):
        load_run(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run.json", json.dumps({"format": "faultloc-run", "version": 7}))
    with pytest.raises(InputError, match=r"format 7.*up to 2.*Upgrade"):
        load_run(path)


def test_mangled_runs_raise_only_our_error(run, tmp_path):
    path, rng = tmp_path / "r", random.Random(0)
    save_run(run, path)
    whole, refused = path.read_bytes(), 0
    for _ in range(300):
        data = bytearray(whole)
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            assert load_run(path).tests == run.tests
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_decodes_alike_however_it_was_saved(encoding, line_end):
    assert decode(f"name = 'é'{line_end}\fnext{line_end}".encode(encoding)) == "name = 'é'\n\fnext\n"


def test_a_full_disk_leaves_the_old_file(tmp_path):
    write_text(tmp_path / "f", "old")
    program = (
        "import pathlib, resource; from faultloc_instrument.system.files import write_text;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); write_text(pathlib.Path('f'), 'x' * 5000)"
    )
    done = subprocess.run([sys.executable, "-B", "-c", program], cwd=tmp_path, capture_output=True, text=True)

    assert "InputError: Cannot write" in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("f", "old")]


def test_two_writers_that_are_killed_never_leave_half_a_file(tmp_path):
    program = (
        "import pathlib, sys; from faultloc_instrument.system.files import write_text\n"
        "while True: write_text(pathlib.Path('f'), sys.argv[1] * 300_000)"
    )
    writers = [subprocess.Popen([sys.executable, "-c", program, letter], cwd=tmp_path) for letter in "ab"]
    seen, deadline = set(), time.monotonic() + 60
    try:
        while len(seen) < 2 and time.monotonic() < deadline:
            with contextlib.suppress(FileNotFoundError):
                seen.add((tmp_path / "f").read_text())
    finally:
        for writer in writers:
            writer.kill()
            writer.wait()

    assert seen | {(tmp_path / "f").read_text()} == {"a" * 300_000, "b" * 300_000}
