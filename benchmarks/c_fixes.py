"""Where real faults of C and C++ projects rank, with no flags.

    python benchmarks/c_fixes.py CLONES CORPORA [--other FAULTLOC] [--model MODEL]

CLONES holds a clone of each project that c-fixes.tsv names. For each fix, its parent is checked out elsewhere and given
the fix's tests and build files, so that the history does not give the fault away. A fix counts if a test then fails
that passes with the fix. The runs are saved in CORPORA, one corpus for each project, and are not gathered again.

`--other` names another faultloc, such as an earlier release, to run in the same checkouts. A fault that is not ranked,
or whose project cannot be, is a miss. Statements that tie are taken in random order.
"""

from __future__ import annotations

import argparse
import csv
import json
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from math import comb
from pathlib import Path

from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc_corpora.corpus import Bug, Corpus, Faults
from faultloc_corpora.labels import blamed_lines
from faultloc_instrument.c.roles import is_test_code
from faultloc_instrument.collect import collect, run_tests
from faultloc_instrument.errors import FaultlocError
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import Source
from faultloc_instrument.system.files import decode
from faultloc_instrument.trees import grammar_for

Entry = tuple[str, int, int, float]
"""A ranked statement: its path, first and last line, and score."""


def git(folder: Path, *arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=folder, check=True, capture_output=True).stdout


def text_at(clone: Path, commit: str, path: str) -> str:
    return decode(git(clone, "show", f"{commit}:{path}"))


def product_files(clone: Path, commit: str) -> list[str]:
    """The files of the product that a fix changed."""
    paths = git(clone, "diff", "--name-only", "--diff-filter=M", f"{commit}^", commit).decode().splitlines()
    code = [path for path in paths if grammar_for(path) and not path.endswith(".py")]
    return [path for path in code if not is_test_code(path, text_at(clone, commit, path))]


def faults_of(clone: Path, commit: str) -> tuple[Faults, bool]:
    """The statements that a fix changed; or else, for an omission, the neighbours of what it added."""
    changed, neighbours = {}, {}
    for path in product_files(clone, commit):
        hunks = []
        for row in git(clone, "diff", "-U0", f"{commit}^", commit, "--", path).split(b"\n"):
            if row.startswith(b"@@ "):
                (old, gone), (new, come) = ([*map(int, part[1:].split(b",")), 1][:2] for part in row.split()[1:3])
                hunks.append((old + (not gone), gone, new + (not come), come))
        before, after = (Source(path, text_at(clone, at, path)) for at in (f"{commit}^", commit))
        changed[path], neighbours[path] = blamed_lines(before, after, hunks)
    faults = {path: tuple(sorted(lines | neighbours[path])) for path, lines in changed.items()}
    return {path: lines for path, lines in faults.items() if lines}, not any(changed.values())


def check_out(clone: Path, commit: str, root: Path) -> None:
    """The fix's parent, with everything of the fix but its change to the product."""
    shutil.rmtree(root, ignore_errors=True)
    git(clone, "clone", "--quiet", "--shared", "--no-checkout", str(clone), str(root))
    git(root, "sparse-checkout", "set", "--no-cone", "/*", "!/testdata/largefiles")
    git(root, "checkout", "--quiet", commit)
    git(root, "reset", "--quiet", "--soft", f"{commit}^")
    for path in product_files(clone, commit):
        (root / path).write_bytes(git(clone, "show", f"{commit}^:{path}"))


def gather(clone: Path, commit: str, corpus: Corpus, root: Path, env: dict[str, str]) -> None:
    """Save the run of one undone fix, or the reason why there is none."""
    name, request = f"{clone.name}-{commit[:10]}", Request(root, env=env, recheck=False)
    check_out(clone, commit, root)
    try:
        run = collect(request)
        if not (failed := tuple(run.tests[test].id for test in run.having("failed"))):
            return corpus.skip(name, "no test fails")
        for path in product_files(clone, commit):
            (root / path).write_bytes(git(clone, "show", f"{commit}:{path}"))
        fixed = run_tests(replace(request, only=failed, trace=False))
    except FaultlocError as error:
        return corpus.skip(name, error.slug, str(error))
    still = {fixed.tests[test].id for test in fixed.having("failed")}
    faults, omission = faults_of(clone, commit)
    if still.issuperset(failed) or not faults:
        return corpus.skip(name, "the fix mends no test" if faults else "the fix changes no statement")
    run = run.keeping([position for position, test in enumerate(run.tests) if test.id not in still])
    time = int(git(clone, "show", "--no-patch", "--format=%ct", commit))
    corpus.add(Bug(name, clone.name, faults, "mined", commit, commit, time, omission), run)
    return None


def listed() -> list[dict[str, str]]:
    """The rows of the list of fixes, with each project's name in place of its owner and name."""
    rows = csv.DictReader(Path(__file__).with_name("c-fixes.tsv").read_text().splitlines(), delimiter="\t")
    return [{**row, "project": row["project"].rpartition("/")[2]} for row in rows]


def environment(row: dict[str, str], scratch: str) -> dict[str, str]:
    """Some faults make a test fail only under AddressSanitizer."""
    return {"XDG_CACHE_HOME": f"{scratch}/.cache"} | ({"CFLAGS": "-fsanitize=address"} if row["asan"] == "yes" else {})


def rebuild(clones: Path, corpora: Path) -> set[tuple[str, str]]:
    """Gather the listed fixes that have a clone and have not been tried. Gives each listed project and commit."""
    with tempfile.TemporaryDirectory() as scratch:
        for row in listed():
            clone, corpus = clones.resolve() / row["project"], Corpus(corpora / row["project"])
            name = f"{clone.name}-{row['commit'][:10]}"
            if clone.is_dir() and not corpus.has(name) and not corpus.skipped(name):
                gather(clone, row["commit"], corpus, Path(scratch, clone.name), environment(row, scratch))
    return {(row["project"], row["commit"]) for row in listed()}


def other_ranking(program: str, clone: Path, bug: Bug, root: Path, env: dict[str, str]) -> list[Entry] | None:
    """What another faultloc ranks, which is saved beside the run; `None` if it cannot rank the project."""
    if not (saved := bug.run_file.with_suffix(".other")).is_file():
        check_out(clone, bug.commit, root)
        settings = [f"{name}={value}" for name, value in env.items()]
        command = ["env", *settings, program, "rank", "--format", "json", "--top", "0"]
        saved.write_bytes(subprocess.run(command, cwd=root, capture_output=True).stdout)
    if not (text := saved.read_text()):
        return None
    return [(row["path"], row["line"], row["end_line"], row["score"]) for row in json.loads(text)["lines"]]


def chance_within(entries: Sequence[Entry], faults: Faults, top: int) -> float:
    """The chance that a fault is among the first so many entries."""
    faulty = [score for path, first, last, score in entries if any(first <= n <= last for n in faults.get(path, ()))]
    if not faulty:
        return 0.0
    best = max(faulty)
    tied, room = sum(entry[3] == best for entry in entries), top - sum(entry[3] > best for entry in entries)
    room = min(max(room, 0), tied)
    return 1 - comb(tied - faulty.count(best), room) / comb(tied, room)


def report(title: str, bugs: Sequence[Bug], rankings: dict[str, dict[str, list[Entry] | None]]) -> None:
    print(f"\n{title}: {len(bugs)} fixes of {len({bug.project for bug in bugs})} projects")
    for method, ranked in rankings.items():
        shares = [
            sum(chance_within(ranked[bug.name] or (), bug.faults, top) for bug in bugs) / len(bugs)
            for top in (1, 5, 10)
        ]
        projects = len({bug.project for bug in bugs if ranked[bug.name]})
        print(f"{method:>8}: Top-1/5/10 {' / '.join(f'{share:.0%}' for share in shares)}; ranks {projects} projects")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clones", type=Path)
    parser.add_argument("corpora", type=Path)
    parser.add_argument("--other")
    parser.add_argument("--model", default="default")
    options = parser.parse_args()
    rebuild(options.clones, options.corpora)
    models = {"faultloc": find_model(options.model), "ochiai": find_model("ochiai")}
    rankings: dict[str, dict[str, list[Entry] | None]] = {
        name: {} for name in (*models, *["other"] * bool(options.other))
    }
    groups: dict[str, list[Bug]] = {"all": []}
    with tempfile.TemporaryDirectory() as scratch:
        for row in listed():
            clone, corpus = options.clones.resolve() / row["project"], Corpus(options.corpora / row["project"])
            name, root, env = f"{clone.name}-{row['commit'][:10]}", Path(scratch, clone.name), environment(row, scratch)
            if not corpus.has(name):
                print(f"{name}: not ranked ({(corpus.skipped(name) or ['no clone'])[0]})")
                continue
            bug = next(bug for bug in corpus.bugs() if bug.name == name)
            run = bug.load()
            for method, model in models.items():
                lines = rank_run(run, *model).lines
                rankings[method][name] = [(one.path, one.line, one.end_line, one.score) for one in lines]
            if options.other:
                rankings["other"][name] = other_ranking(options.other, clone, bug, root, env)
            for group in ("all", f"chosen {row['chosen']} the collector was written"):
                groups.setdefault(group, []).append(bug)
            places = [
                next((n for n in range(1, len(own) + 1) if chance_within(own, bug.faults, n) >= 0.5), "-")
                for own in (ranked[name] or [] for ranked in rankings.values())
            ]
            print(f"{name}: {len(run.having('failed'))} of {len(run.tests)} tests fail; ranks", *places, flush=True)
    for title, bugs in groups.items():
        report(title, bugs, rankings)


if __name__ == "__main__":
    main()
