"""LearnSPN on nltcs, and LearnRSPN on UW-CSE and on Friends & Smokers (Nath 2015, sections 7.4.2 and 7.4.3).

    python benchmarks/rspn.py DATA [nltcs] [uw-cse] [smokers]

DATA holds density/nltcs/nltcs.{train,test}.data and uw-cse/{ai,graphics,language,systems,theory}.db. A fifth of the
query atoms are hidden. AUC-PR is the paper's, interpolated as by Davis and Goadrich (2006); AP is average precision,
which is lower when scores tie; CMLL is the mean log-probability of a hidden atom's true value.
"""

import argparse
import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from engine_shared import models
from sklearn.metrics import average_precision_score
from timing import call

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database, all_rows
from faultloc_engine.core.text import read_text
from faultloc_engine.formats.db import read_db
from faultloc_engine.tractable import RSPN, SPN, Example

AREAS = ("ai", "graphics", "language", "systems", "theory")
POSITIONS = {
    "Faculty": "Position_Faculty",
    "Faculty_adjunct": "Position_Adjunct",
    "Faculty_affiliate": "Position_Affiliate",
}
PHASES = {"Pre_Quals": "InPhase_PreQuals", "Post_Quals": "InPhase_PostQuals", "Post_Generals": "InPhase_PostGenerals"}
SETTINGS: list[dict[str, Any]] = [
    {"min_parts": parts, "min_instances": instances} for parts in (5, 100) for instances in (10, 25)
]
DEPARTMENT = """
class Area:
    exchangeable part Group

class Group:
    unique part Professor
    exchangeable part Student
    exchangeable part GroupPaper
    exchangeable part NonGroupPaper
    relation Author(Professor, GroupPaper)
    relation Author(Professor, NonGroupPaper)
    relation Author(Student, GroupPaper)
    relation Author(Student, NonGroupPaper)

class Professor:
    attribute Position_Faculty
    attribute Position_Adjunct
    attribute Position_Affiliate

class Student:
    attribute InPhase_PreQuals
    attribute InPhase_PostQuals
    attribute InPhase_PostGenerals
"""
NETWORK = models.COMMUNITIES + "class Person:\n attribute Smokes\n relation Friends(self, self)"


def nltcs(data: Path) -> None:
    def table(part: str) -> Floats:
        path = data / f"density/nltcs/nltcs.{part}.data"
        return np.loadtxt(read_text(path if path.exists() else f"{path}.gz").split(), delimiter=",")

    model = SPN()
    seconds = call(model.fit, table("train"))().cpu
    print(f"nltcs: test log-likelihood {model.score(table('test')):.3f}; training {seconds:.1f} s")


def hide(facts: Database, rng: np.random.Generator, *, mirrored: str = "") -> tuple[Database, dict[str, float]]:
    """A copy with a fifth of the atoms unknown, and their true values. `mirrored` hides R(a, b) with R(b, a)."""
    evidence, truth = facts.copy(), dict[str, float]()
    for name in facts.predicates:
        if name == "Smokes":
            continue
        hidden = rng.random(facts.shape(name)) < 0.2
        if name == mirrored:
            hidden = np.triu(hidden) | np.triu(hidden).T
        rows = all_rows(hidden.shape)[hidden.ravel()]
        truth.update(zip(facts.atom_names(name, rows), facts.lookup(name, rows).tolist(), strict=True))
        evidence.add_rows(name, rows, np.nan, overwrite=True)
    return evidence, truth


def interpolated_area(actual: Floats, predicted: Floats) -> float:
    """The area under the precision-recall curve, where tied atoms add their false positives evenly among their true."""
    group = np.unique(-predicted, return_inverse=True)[1]
    true, seen = np.cumsum(np.bincount(group, actual)), np.cumsum(np.bincount(group))
    precisions = []
    for hits, total, before, earlier in zip(true, seen, [0, *true], [0, *seen], strict=False):
        steps = np.arange(1, hits - before + 1)
        precisions += list((before + steps) / (earlier + steps * (total - earlier) / max(hits - before, 1)))
    return float(np.trapezoid([precisions[0], *precisions]) / len(precisions))


def measure(model: RSPN, example: Example, truth: dict[str, float]) -> list[float]:
    """Hidden atoms, AUC-PR, AP, CMLL and CPU seconds."""
    timing = call(model.marginals, example)()
    marginals, seconds = timing.result.atoms, timing.cpu
    actual, predicted = np.array(list(truth.values())), np.array([marginals[atom] for atom in truth])
    likelihood = np.log(np.where(actual == 1, predicted, 1 - predicted)).mean()
    return [
        len(actual),
        interpolated_area(actual, predicted),
        average_precision_score(actual, predicted),
        likelihood,
        seconds,
    ]


def report(title: str, results: list[list[float]]) -> list[float]:
    atoms, area, precision, likelihood, seconds = np.mean(results, axis=0).tolist()
    print(
        f"  {title:10}{atoms:6.0f} atoms  AUC-PR {area:.3f}  AP {precision:.3f}  CMLL {likelihood:.3f}  {seconds:.2f} s"
    )
    return [atoms, area, precision, likelihood, seconds]


class Area:
    """One area of UW-CSE. Its people are the professors and the students who have an adviser, as groups require."""

    def __init__(self, path: Path) -> None:
        source = read_db(path)

        def listed(name: str) -> list[tuple[str, ...]]:
            return [source.constants(name, row) for row in source.true_rows(name)] if name in source.predicates else []

        self.professors = [name for (name,) in listed("professor")]
        self.advisers: dict[str, list[str]] = {}
        for student, professor in listed("advisedBy") + listed("tempAdvisedBy"):
            self.advisers.setdefault(student, []).append(professor)
        people = [*self.professors, *self.advisers]
        self.facts = Database()
        self.facts.domain("person", people)
        self.facts.domain("professor", self.professors)
        self.facts.domain("student", self.advisers)
        self.facts.declare("Author", "person", "paper")
        self.facts.add_all("Author", [(person, paper) for paper, person in listed("publication") if person in people])
        for kind, predicate, attributes in (("professor", "hasPosition", POSITIONS), ("student", "inPhase", PHASES)):
            for value, attribute in attributes.items():
                self.facts.declare(attribute, kind)
                for person in self.facts.domains[kind].constants:
                    self.facts.add(attribute, person, value=(person, value) in listed(predicate))

    def example(self, evidence: Database, authorship: Database) -> Example:
        """A group for each professor. Students and papers are placed by what `authorship` says."""
        papers: dict[str, set[str]] = {person: set() for person in self.facts.domains["person"]}
        for person, paper in (authorship.constants("Author", row) for row in authorship.true_rows("Author")):
            papers[person].add(paper)
        students: dict[str, list[str]] = {professor: [] for professor in self.professors}
        for student, advisers in self.advisers.items():
            shared = {adviser: len(papers[adviser] & papers[student]) for adviser in advisers}
            students[max(shared, key=shared.__getitem__)].append(student)
        home = {}
        for paper in self.facts.domains["paper"]:
            votes = {p: (paper in papers[p], sum(paper in papers[s] for s in students[p])) for p in self.professors}
            home[paper] = max(votes, key=votes.__getitem__) if any(map(any, votes.values())) else None
        groups = []
        for professor in self.professors:
            parts = [("Professor", professor), *(("Student", student) for student in students[professor])]
            parts += [("GroupPaper" if owner == professor else "NonGroupPaper", paper) for paper, owner in home.items()]
            groups.append(("Group", f"Group_{professor}", parts))
        return Example.from_nested(("Area", "Area", groups), evidence)


def trials(
    area: Area, count: int, rng: np.random.Generator, *, strict: bool = False
) -> list[tuple[Example, dict[str, float]]]:
    """Ways of hiding an area's atoms. With `strict`, the hidden ones do not help to make the groups."""
    found: list[tuple[Example, dict[str, float]]] = []
    while len(found) < count:
        evidence, truth = hide(area.facts, rng)
        if any(truth.values()):  # Precision and recall need a true atom.
            found.append((area.example(evidence, evidence if strict else area.facts), truth))
    return found


def choose_settings(areas: dict[str, Area]) -> dict[str, dict[str, Any]]:
    """For each test area, the best of `SETTINGS` when one of the other four is left out in turn."""
    rng = np.random.default_rng(1)
    whole = {name: area.example(area.facts, area.facts) for name, area in areas.items()}
    checks = {name: trials(area, 5, rng) for name, area in areas.items()}
    totals = {name: np.zeros(len(SETTINGS)) for name in areas}
    for pair in itertools.combinations(areas, 2):
        for index, settings in enumerate(SETTINGS):
            model = RSPN(DEPARTMENT, **settings).fit(whole[name] for name in areas if name not in pair)
            for test, validation in (pair, pair[::-1]):
                totals[test][index] += sum(measure(model, *trial)[1] for trial in checks[validation])
    return {name: SETTINGS[int(total.argmax())] for name, total in totals.items()}


def uw_cse(data: Path, runs: int = 10) -> None:
    areas = {name: Area(data / "uw-cse" / f"{name}.db") for name in AREAS}
    chosen = choose_settings(areas)
    print("UW-CSE settings:", chosen)
    for strict in (False, True):
        print("UW-CSE, groups made from", "the evidence alone:" if strict else "the whole area, as in the paper:")
        rng, rows, seconds = np.random.default_rng(0), [], 0.0
        for name, area in areas.items():
            others = [other for other in areas.values() if other is not area]
            # Training groups are made the way that the test's will be.
            training = [one.example(one.facts, hide(one.facts, rng)[0] if strict else one.facts) for one in others]
            model = RSPN(DEPARTMENT, **chosen[name])
            seconds += call(model.fit, training)().cpu
            rows.append(report(name, [measure(model, *trial) for trial in trials(area, runs, rng, strict=strict)]))
        report("average", rows)
        print(f"  training {seconds / len(areas):.2f} s")


def social_network(size: int, rng: np.random.Generator) -> Database:
    """The dissertation's generator: preferential attachment, with smokers drawn to smokers."""
    smokes = rng.permutation(size) < round(0.3 * size)
    wanted = rng.integers(1, 3, size) + smokes
    friends = np.zeros((size, size), np.bool_)
    for turn in range(3):
        for person in np.flatnonzero(wanted > turn):
            affinity = np.where(smokes == smokes[person], 100 if smokes[person] else 10, 1)
            # With the bare degree, no one could be the first to be chosen.
            weights = affinity * np.maximum(friends.sum(axis=1), 1) * ~friends[person] * (np.arange(size) != person)
            other = rng.choice(size, p=weights / weights.sum())
            friends[person, other] = friends[other, person] = True
    facts = Database()
    facts.domain("person", (f"P{person}" for person in range(size)))
    facts.declare("Smokes", "person")
    facts.declare("Friends", "person", "person")
    facts.add_rows("Smokes", np.argwhere(smokes))
    facts.add_rows("Friends", np.argwhere(friends))
    return facts


def smokers(runs: int = 5, seed: int = 0) -> None:
    for mirrored in ("", "Friends"):
        print(
            "Friends & Smokers,", "both directions of a link hidden together:" if mirrored else "atoms hidden singly:"
        )
        rng, seconds = np.random.default_rng(seed), 0.0
        results: dict[int, list[list[float]]] = {100: [], 200: [], 300: [], 400: []}
        for _ in range(runs):
            graphs = [social_network(100, rng) for _ in range(5)]
            # Communities are found in what would be the evidence, as they will be in the test.
            partial = [Example.from_communities(hide(facts, rng, mirrored=mirrored)[0], "Friends") for facts in graphs]
            model, examples = RSPN(NETWORK), [replace(one, facts=own) for one, own in zip(partial, graphs, strict=True)]
            seconds += call(model.fit, examples)().cpu
            for size, found in results.items():
                evidence, truth = hide(social_network(size, rng), rng, mirrored=mirrored)
                found.append(measure(model, Example.from_communities(evidence, "Friends"), truth))
        for size, found in results.items():
            report(f"{size} people", found)
        print(f"  training {seconds / runs:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("experiments", nargs="*", default=["nltcs", "uw-cse", "smokers"])
    options = parser.parse_args()
    experiments: dict[str, Callable[[], None]] = {
        "nltcs": lambda: nltcs(options.data),
        "uw-cse": lambda: uw_cse(options.data),
        "smokers": smokers,
    }
    for name in options.experiments:
        if name not in experiments:
            parser.error(f"there is no experiment {name!r}; choose from {', '.join(experiments)}")
        experiments[name]()


if __name__ == "__main__":
    main()
