"""What taking the values of variables costs, and how many of the leading suspects get them.

    python benchmarks/values.py --python ENV/bin/python PROJECT...

Each project must have failing tests. Its suite is collected with and without values, by turns.
"""

import argparse
import os
from pathlib import Path
from unittest import mock

from timing import call, interleaved, median, ratio

from faultloc.evidence.values import Values
from faultloc.models import find_model
from faultloc.pipeline.localize import rank_run
from faultloc_instrument.python.collect import collect_python
from faultloc_instrument.python.exchange import Exchange
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import Run

LEADING = 5


def collect(request: Request, values: bool) -> Run:
    configure = Exchange.configure
    with mock.patch.object(Exchange, "configure", lambda self, **given: configure(self, **given, values=values)):
        return collect_python(request)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("projects", nargs="+", type=Path)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--rounds", type=int, default=5, help="0 times nothing")
    parser.add_argument("--show", action="store_true", help="print the leading suspects' values")
    given = parser.parse_args()
    print(f"load {os.getloadavg()[0]:.1f}; of the first {LEADING} suspects, those with values and with a contrast")
    for project in given.projects:
        request = Request(project.resolve(), given.python)
        run = collect(request, True)  # which also warms the caches
        values, leading = Values(run.values), rank_run(run, *find_model("default")).top(LEADING)
        shown = [values.of(suspect.path, suspect.line, suspect.end_line, suspect.focus) for suspect in leading]
        contrasted = sum(any(" here; " in phrase for phrase in phrases) for phrases in shown)
        row = f"{project.name}: {len(run.having('failed'))} of {len(run.tests)} fail; "
        row += f"{sum(map(bool, shown))}, {contrasted}"
        if given.rounds:
            contenders = {"with": call(collect, request, True), "without": call(collect, request, False)}
            taken, plain = interleaved(contenders, given.rounds).values()
            row += f"; {median(plain):.1f} s without; "
            row += f"wall {ratio(taken, plain):.2f}x, CPU {ratio(taken, plain, 'cpu'):.2f}x"
        print(row, flush=True)
        for suspect, phrases in zip(leading, shown, strict=True) if given.show else ():
            print(f"  {run.sources[run.index[suspect.path]].lines[suspect.at - 1].strip()}", *phrases, sep="\n      ")


if __name__ == "__main__":
    main()
