"""How quickly "This line is fine" reranks, and how large and quick the HTML report is with 10,000 tests.

    python benchmarks/editors.py CORPUS... [--model NAME]

It takes the bug whose failing test runs the most lines. Times are wall times, since waiting is the point, so use an
idle machine. The time to open a report is left out if Chromium is not installed.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from playwright.sync_api import sync_playwright
from timing import call

from faultloc import state
from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc.ranking import Ranking, ranked
from faultloc.reports import html
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_instrument.runs.run import Run
from faultloc_instrument.system.files import write_text

TESTS = 10_000
STATEMENTS = (20_000, 90_000)
RERANKS = 20


def padded(run: Run, failing: int) -> Run:
    """The run with its tests repeated, under new names and messages, until `failing` of 10,000 fail."""
    chosen = [*islice(cycle(run.having("failed")), failing), *islice(cycle(run.having("passed")), TESTS - failing)]
    run = run.keeping(chosen)
    tests = (replace(test, id=f"{test.id}[{n}]", message=f"{test.message} ({n})") for n, test in enumerate(run.tests))
    return replace(run, tests=tuple(tests))


def widened(ranking: Ranking, statements: int) -> Ranking:
    """The ranking with copies of its files, so that it has at least so many statements."""
    copies = range(-(-statements // len(ranking.lines)))
    lines = (each._replace(path=f"{copy}/{each.path}") for each in ranking.lines for copy in copies)
    sources = {f"{copy}/{path}": text for path, text in ranking.sources.items() for copy in copies}
    return replace(ranking, lines=ranked(lines, 1 / len(copies)), groups=(), sources=sources)


class Editor:
    """The least of an LSP client, so that the time measured is the server's."""

    def __init__(self, server: "subprocess.Popen[bytes]") -> None:
        assert server.stdin and server.stdout
        self._to, self._from = server.stdin, server.stdout
        self.listing: dict[str, Any] = {}

    def send(self, method: str, params: dict[str, Any], **more: int) -> None:
        body = json.dumps({"jsonrpc": "2.0", "method": method, "params": params, **more}).encode()
        self._to.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self._to.flush()

    def timed(self, method: str, **params: Any) -> float:
        """Seconds until the reply, which comes after the diagnostics and the list."""
        return call(self._ask, method, params)().wall

    def _ask(self, method: str, params: dict[str, Any]) -> None:
        self.send(method, params, id=1)
        while True:
            size = int(self._from.readline().split()[1])
            while self._from.readline().strip():
                pass
            message = json.loads(self._from.read(size))
            if "id" in message:
                return
            if message["method"] == "faultloc/ranking":
                self.listing = message["params"]


def rerank_times(ranking: Ranking, root: Path) -> tuple[list[float], list[float]]:
    """Seconds for each "This line is fine" on the best suspect, and for a request that does nothing."""
    for path, text in ranking.sources.items():
        write_text(root / path, text)
    state.save_ranking(root, ranking)
    command, execute = [sys.executable, "-m", "faultloc", "lsp"], "workspace/executeCommand"
    reranks, idle = [], []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        editor = Editor(server)
        editor.timed("initialize", rootUri=root.as_uri(), capabilities={"experimental": {"faultlocRanking": True}})
        editor.send("initialized", {})
        editor.timed("textDocument/hover", textDocument={"uri": root.as_uri()}, position={"line": 0, "character": 0})
        for _ in range(RERANKS):
            if not editor.listing["suspects"]:
                sys.exit(f"The bug has fewer than {RERANKS} suspects. Give a corpus with larger ones.")
            best = editor.listing["suspects"][0]["location"]
            place = [best["uri"], best["range"]["start"]["line"]]
            reranks.append(editor.timed(execute, command="faultloc.lineIsFine", arguments=place))
            idle.append(editor.timed(execute, command="faultloc.cancel"))
    if editor.listing["ruledOut"] != RERANKS:
        raise RuntimeError("The server did not rerank.")
    return reranks, idle


def reach(bug: Bug) -> int:
    """The most lines that one failing test ran."""
    run = bug.load()
    return max(len(run.covered[test]) for test in run.having("failed"))


def opening_time(report: Path) -> str:
    """From asking for the file until the first suspect's reasons have been painted."""
    if not (chromium := shutil.which("chromium")):
        return "-"
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND"]
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        times = []
        for _ in range(3):
            page.goto(report.as_uri())
            page.wait_for_selector(".card")
            times.append(page.evaluate("new Promise(done => requestAnimationFrame(() => done(performance.now())))"))
    return f"{statistics.median(times):.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpora", nargs="+", type=Path)
    parser.add_argument("--model")
    arguments = parser.parse_args()
    bugs = (bug for folder in arguments.corpora for bug in Corpus(folder).bugs())
    bug = max(bugs, key=reach)
    run, (name, model) = bug.load(), find_model(arguments.model)
    real = rank_run(run, name, model)
    print(f"{bug.name}, model {name}\n\n| Statements | Median | Slowest | Empty request |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for number, ranking in enumerate((real, *(widened(real, size) for size in STATEMENTS))):
            reranks, idle = rerank_times(ranking, Path(folder, str(number)))
            times = (statistics.median(reranks), max(reranks), statistics.median(idle))
            print(f"| {len(ranking.lines):,} | " + " | ".join(f"{1000 * each:.1f} ms" for each in times) + " |")

        print("\n| Tests | Failing | Report | Its sources | To write | To open |\n|--:|--:|--:|--:|--:|--:|")
        for ranking in (real, *(rank_run(padded(run, failing), name, model) for failing in (100, TESTS))):
            written = call(html.render, ranking, 0)()
            write_text(path := Path(folder, "report.html"), written.result)
            sizes = (path.stat().st_size, sum(len(text.encode()) for text in ranking.sources.values()))
            counts = (ranking.passed + len(ranking.failures), len(ranking.failures))
            cells = [*(f"{count:,}" for count in counts), *(f"{size / 1000:,.0f} kB" for size in sizes)]
            print("| " + " | ".join([*cells, f"{1000 * written.wall:.0f} ms", opening_time(path)]) + " |")


if __name__ == "__main__":
    main()
