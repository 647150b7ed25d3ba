"""What faultloc remembers of a project in `.faultloc/`: the last run and its ranking, and a model of its own."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from faultloc_instrument.runs.run import Base, BlindSpot, Edit, Extent
from faultloc_instrument.runs.runfile import one_of, record_from_json, test_from_json, test_to_json
from faultloc_instrument.system.files import state_folder
from faultloc_instrument.system.formats import Format

from .ranking import Group, Ranking, Suspect

RANKING = Format("ranking", 2, "Run `faultloc rank` again.")


def ranking_file(root: Path) -> Path:
    """Replaced, whole, by every ranking; editors watch it."""
    return root / ".faultloc" / "ranking.json"


def run_file(root: Path) -> Path:
    """The last run that was gathered here."""
    return root / ".faultloc" / "last.run"


def model_file(root: Path) -> Path:
    """The model that `faultloc train` adapted to this project, if it proved better."""
    return root / ".faultloc" / "model.json"


def corpus_folder(root: Path) -> Path:
    """The bugs that `faultloc train` mined here."""
    return root / ".faultloc" / "corpus"


def save_ranking(root: Path, ranking: Ranking) -> None:
    """Make this the project's last ranking."""
    state_folder(root)
    content = {name: getattr(ranking, name) for name in ("model", "calibrated", "passed", "skipped", "warnings")}
    content["failures"] = [test_to_json(test) for test in ranking.failures]
    content["lines"] = ranking.lines
    content["groups"] = [{"tests": group.tests, "lines": group.lines} for group in ranking.groups]
    content["sources"] = dict(ranking.sources)
    content["base"] = ranking.base and asdict(ranking.base)
    content["changes"] = [asdict(edit) for edit in ranking.changes]
    content["blind_spots"] = [asdict(spot) for spot in ranking.blind_spots]
    content |= {"extent": ranking.extent, "unrun": ranking.unrun, "setup": dict(ranking.setup)}
    RANKING.save(ranking_file(root), content)


def load_ranking(root: Path) -> Ranking | None:
    """The project's last ranking, if it has one. Raises `InputError` if the file is damaged."""
    if not (path := ranking_file(root)).is_file():
        return None
    with RANKING.reading(path):
        content = RANKING.load(path)
        failures = len(content["failures"])
        return Ranking(
            model=str(content["model"]),
            calibrated=content["calibrated"],
            passed=content["passed"],
            skipped=content["skipped"],
            failures=tuple(map(test_from_json, content["failures"])),
            lines=_suspects(content["lines"], failures),
            groups=tuple(
                Group(tuple(group["tests"]), _suspects(group["lines"], failures)) for group in content["groups"]
            ),
            warnings=tuple(content["warnings"]),
            sources={path: str(text) for path, text in content["sources"].items()},
            base=record_from_json(Base, content["base"]) if content.get("base") else None,
            changes=tuple(record_from_json(Edit, edit) for edit in content.get("changes", ())),
            blind_spots=tuple(record_from_json(BlindSpot, spot) for spot in content.get("blind_spots", ())),
            extent=one_of(Extent, content.get("extent", "whole")),
            unrun=int(content.get("unrun", 0)),
            setup={key: str(value) for key, value in content.get("setup", {}).items()},
        )


def _suspects(rows: list[list[Any]], failures: int) -> tuple[Suspect, ...]:
    suspects = []
    for rank, path, line, end_line, function, score, failed, passed, why, tests, hint, *more in rows:
        focus, values = more or (0, ())  # version 1 had neither
        if not all(0 <= test < failures for test in tests):
            raise ValueError("a suspect names a test that did not fail")
        place = str(path), int(line), int(end_line), str(function)
        evidence = float(score), int(failed), int(passed), tuple(map(str, why)), tuple(map(int, tests)), str(hint)
        suspects.append(Suspect._make((int(rank), *place, *evidence, int(focus), tuple(map(str, values)))))
    return tuple(suspects)
