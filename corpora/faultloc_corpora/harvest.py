"""Filling a corpus from many attempts, in parallel, so that a killed run goes on where it stopped."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from faultloc_instrument.request import Progress
from faultloc_instrument.runs.run import Run
from faultloc_instrument.system.masking import Secrets

from .corpus import Bug, Corpus
from .parallel import Workers

Job = TypeVar("Job")


class Skip(NamedTuple):
    """Why an attempt gave no bug. If `lasting` is false, a mended environment may change that, and it is retried."""

    reason: str
    detail: str = ""
    lasting: bool = True


@dataclass
class Summary:
    """The bugs kept, how many attempts each reason ruled out, and one example of each reason."""

    kept: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def count(self, name: str, reason: str, detail: str) -> None:
        """Note one skipped attempt."""
        self.skipped[reason] += 1
        if detail:
            self.examples.setdefault(reason, f"{name}: {Secrets().mask(detail)}")

    def absorb(self, other: Summary) -> None:
        """Add the counts of further attempts."""
        self.kept += other.kept
        self.skipped += other.skipped
        self.examples = other.examples | self.examples


def project_name(root: Path) -> str:
    """The folder's name, fit for use in file names."""
    return re.sub(r"[^\w-]+", "_", root.name) or "project"


def harvest(
    corpus: Corpus,
    jobs: Mapping[str, Job],
    attempt: Callable[[Job], tuple[Bug, Run] | Skip],
    workers: Workers,
    progress: Progress,
) -> Summary:
    """Attempt each named job that the corpus has no record of. Only this process writes to the corpus."""
    summary, open_names = Summary(), []
    for name in jobs:
        if corpus.has(name):
            summary.kept += 1
        elif record := corpus.skipped(name):
            summary.count(name, *record)
        else:
            open_names.append(name)
    done = len(jobs) - len(open_names)
    progress(f"Mining, {summary.kept} kept", done, len(jobs))
    for position, result in workers.map(attempt, [jobs[name] for name in open_names]):
        if isinstance(result, Skip):
            summary.count(open_names[position], result.reason, result.detail)
            if result.lasting:
                corpus.skip(open_names[position], result.reason, result.detail)
        else:
            corpus.add(*result)
            summary.kept += 1
        done += 1
        progress(f"Mining, {summary.kept} kept", done, len(jobs))
    return summary
