"""Reading counters with gcov or llvm-cov: for formats that `notes` does not know, or when `GCOV` names a tool."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...errors import CollectionError
from .notes import UnreadableError, version_of

Counted = dict[str, dict[int, bool]]
"""For each source file as the tool names it, whether each executable line ran."""

_BATCH = 500
_LLVM_VERSIONS = (42, 47, 48)


def read_with_tool(files: Sequence[tuple[Path, bytes]], env: Mapping[str, str]) -> list[Counted]:
    """The lines for each pair of a notes file and a counts file's content. One gcov serves hundreds of pairs."""
    if not files:
        return []
    try:
        version = version_of(files[0][0].read_bytes())
    except UnreadableError as error:
        raise CollectionError(f"Cannot read {files[0][0]}: {error}. Build with gcc or clang.", "bad-notes") from error
    tool = _find_tool(version, env)
    llvm = "llvm-cov" in Path(tool[0]).name
    results: list[Counted] = []
    with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:
        for n, (notes, counts) in enumerate(files):
            Path(folder, f"{n}.gcno").symlink_to(notes)
            Path(folder, f"{n}.gcda").write_bytes(counts)
        for start in range(0, len(files), _BATCH):
            names = [f"{n}.gcda" for n in range(start, min(start + _BATCH, len(files)))]
            command = [*tool, *(["-i"] if llvm else ["--json-format", "--stdout"]), *names]
            done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, errors="replace")
            try:
                batch = [_llvm_report(Path(folder, f"{name}.gcov")) for name in names] if llvm else [*_reports(done)]
            except (OSError, ValueError, LookupError):
                batch = []
            if done.returncode or len(batch) != len(names) or "prefer" in done.stderr:
                raise CollectionError(
                    f"`{shlex.join(tool)}` does not match the compiler ({_compiler(version)}): "
                    f"{done.stderr.strip()[:300] or 'it gave no report'}\n{_remedy(version)}",
                    "gcov-mismatch",
                )
            results += batch
    return results


def _compiler(version: int) -> str:
    return "clang" if version in _LLVM_VERSIONS else f"gcc {version // 10}"


def _remedy(version: int) -> str:
    tool = "llvm-cov" if version in _LLVM_VERSIONS else f"gcov-{version // 10}"
    return f"Install {tool}, which comes with the compiler, and name it in the variable GCOV."


def _find_tool(version: int, env: Mapping[str, str]) -> list[str]:
    usual = ["llvm-cov"] if version in _LLVM_VERSIONS else [f"gcov-{version // 10}", "gcov"]
    choices = [env["GCOV"]] if env.get("GCOV", "").strip() else usual
    for name, *rest in map(str.split, choices):
        if found := shutil.which(name, path=env.get("PATH")):
            return [os.path.abspath(found), *(rest or (["gcov"] if "llvm-cov" in name else []))]
    raise CollectionError(
        f"Cannot find {' or '.join(choices)}, the gcov tool for the counters of {_compiler(version)}. "
        + _remedy(version),
        "no-gcov",
    )


def _reports(done: subprocess.CompletedProcess[str]) -> Iterator[Counted]:
    for row in filter(None, done.stdout.split("\n")):
        report = json.loads(row)
        counted: Counted = {}
        for file in report["files"]:
            lines = counted.setdefault(os.path.join(report.get("current_working_directory", ""), file["file"]), {})
            for line in file["lines"]:
                lines[line["line_number"]] = lines.get(line["line_number"], False) or line["count"] > 0
        yield counted


def _llvm_report(path: Path) -> Counted:
    counted: Counted = {}
    lines: dict[int, bool] = {}
    for kind, _, value in (row.partition(":") for row in os.fsdecode(path.read_bytes()).split("\n")):
        if kind == "file":
            lines = counted.setdefault(value, {})
        elif kind == "lcount":
            number, count = value.split(",")[:2]
            lines[int(number)] = int(count) > 0
    return counted
