"""How quickly "This line is fine" reranks, and how large and quick the HTML report is with 10,000 tests.

    python benchmarks/editors.py CORPUS... [--model NAME]

It takes the largest run of the corpora. Times are wall times, since waiting is the point, so use an idle machine.
The time to open a report is left out if Chromium is not installed.
"""

import argparse
import asyncio
import shutil
import statistics
import sys
import tempfile
import time
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from lsprotocol import types
from playwright.sync_api import sync_playwright
from pygls.lsp.client import LanguageClient

from faultloc import state
from faultloc.localize import rank_run
from faultloc.models import find_model
from faultloc.ranking import Ranking, ranked
from faultloc.reports import html
from faultloc_corpora.corpus import Corpus
from faultloc_instrument.files import write_text
from faultloc_instrument.run import Run

TESTS = 10_000
STATEMENTS = 20_000
RERANKS = 20


def padded(run: Run, failing: int) -> Run:
    """The run with its tests repeated, under new names and messages, until `failing` of 10,000 fail."""
    chosen = [*islice(cycle(run.having("failed")), failing), *islice(cycle(run.having("passed")), TESTS - failing)]
    run = run.keeping(chosen)
    tests = (replace(test, id=f"{test.id}[{n}]", message=f"{test.message} ({n})") for n, test in enumerate(run.tests))
    return replace(run, tests=tuple(tests))


def widened(ranking: Ranking) -> Ranking:
    """The ranking with copies of its files, so that it has at least 20,000 statements."""
    copies = range(-(-STATEMENTS // len(ranking.lines)))
    lines = (each._replace(path=f"{copy}/{each.path}") for each in ranking.lines for copy in copies)
    sources = {f"{copy}/{path}": text for path, text in ranking.sources.items() for copy in copies}
    return replace(ranking, lines=ranked(lines, 1 / len(copies)), groups=(), sources=sources)


async def rerank_times(ranking: Ranking, root: Path) -> tuple[list[float], list[float]]:
    """Seconds for each "This line is fine" on the best suspect, and for a request that does nothing."""
    for path, text in ranking.sources.items():
        write_text(root / path, text)
    state.save_ranking(root, ranking)
    client = LanguageClient("benchmark", "1")
    listings: asyncio.Queue[Any] = asyncio.Queue()
    client.feature("faultloc/ranking")(lambda listing: listings.put_nowait(listing))
    client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(lambda _: None)

    async def timed(command: str, *arguments: object) -> float:
        started = time.perf_counter()
        await client.workspace_execute_command_async(types.ExecuteCommandParams(command=command, arguments=arguments))
        return time.perf_counter() - started

    await client.start_io(sys.executable, "-m", "faultloc", "lsp")
    capabilities = types.ClientCapabilities(experimental={"faultlocRanking": True})
    await client.initialize_async(types.InitializeParams(capabilities, root_uri=root.as_uri()))
    client.initialized(types.InitializedParams())
    reranks, idle = [], []
    for done in range(RERANKS):
        listing = await listings.get()
        if listing.ruledOut != done:
            raise RuntimeError("The server did not rerank.")
        best = listing.suspects[0].location
        reranks.append(await timed("faultloc.lineIsFine", best.uri, best.range.start.line))
        idle.append(await timed("faultloc.cancel"))
    await client.shutdown_async(None)
    client.exit(None)
    await client.stop()  # type: ignore[no-untyped-call]
    return reranks, idle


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
    bug = max(bugs, key=lambda bug: bug.run_file.stat().st_size)
    run, (name, model) = bug.load(), find_model(arguments.model)
    real = rank_run(run, name, model)
    print(f"{bug.name}, model {name}\n\n| Statements | Median | Slowest | Empty request |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for number, ranking in enumerate((real, widened(real))):
            reranks, idle = asyncio.run(rerank_times(ranking, Path(folder, str(number))))
            times = (statistics.median(reranks), max(reranks), statistics.median(idle))
            print(f"| {len(ranking.lines):,} | " + " | ".join(f"{1000 * each:.1f} ms" for each in times) + " |")

        print("\n| Tests | Failing | Report | Its sources | To write | To open |\n|--:|--:|--:|--:|--:|--:|")
        for ranking in (real, *(rank_run(padded(run, failing), name, model) for failing in (100, TESTS))):
            started = time.perf_counter()
            report = html.render(ranking, 0)
            seconds = time.perf_counter() - started
            write_text(path := Path(folder, "report.html"), report)
            sizes = (path.stat().st_size, sum(len(text.encode()) for text in ranking.sources.values()))
            counts = (ranking.passed + len(ranking.failures), len(ranking.failures))
            cells = [*(f"{count:,}" for count in counts), *(f"{size / 1000:,.0f} kB" for size in sizes)]
            print("| " + " | ".join([*cells, f"{1000 * seconds:.0f} ms", opening_time(path)]) + " |")


if __name__ == "__main__":
    main()
