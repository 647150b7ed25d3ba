"""The models that score candidates, by name and in files."""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Any

from faultloc_instrument.errors import InputError
from faultloc_instrument.system.formats import Format

from .. import state
from ..evidence.formulas import FORMULAS
from .base import Learner, Model
from .formula import FormulaModel
from .learned import LearnedModel
from .paper import PaperModel
from .rspn import RspnModel

MODEL = Format("model", 1, "Make one with `faultloc train --output FILE`.")
LEARNERS: dict[str, type[Learner]] = {learner.kind: learner for learner in (LearnedModel, PaperModel, RspnModel)}
_SHIPPED = Path(__file__).with_name("shipped")


def find_model(choice: str | None, root: Path | None = None) -> tuple[str, Model]:
    """A model and its name. With no `choice`, it is the one that `train` adapted to the project, or the default."""
    if choice is None:
        if root and state.model_file(root).is_file():
            return "project", load_model(state.model_file(root))
        choice = "default"
    if (name := choice.lower()) in FORMULAS:
        return name, FormulaModel(FORMULAS[name])
    if name in LEARNERS:
        return name, load_model(_SHIPPED / f"{name}.json")
    if Path(choice).is_file():
        return choice, load_model(Path(choice))
    names = [*LEARNERS, *FORMULAS]
    near = difflib.get_close_matches(name, names, 1)
    raise InputError(
        f"There is no model or model file {choice!r}. {f'Did you mean {near[0]}? ' if near else ''}"
        f"The models are: {', '.join(names)}.",
        "no-model",
    )


def trained_on(choice: str) -> list[str]:
    """The projects that a shipped model, or the one in a file, has learned from."""
    if choice.lower() in FORMULAS:
        return []
    path = _SHIPPED / f"{choice}.json" if choice in LEARNERS else Path(choice)
    with MODEL.reading(path):
        return list(MODEL.load(path)["trained_on"])


def load_model(path: Path) -> Learner:
    """Read a model file."""
    with MODEL.reading(path):
        document = MODEL.load(path)
        if document["kind"] not in LEARNERS:
            raise InputError(f"{path} holds a model of the unknown kind {document['kind']!r}. Upgrade faultloc.")
        return LEARNERS[document["kind"]].from_dict(document["model"])


def save_model(path: Path, model: Learner, trained_on: dict[str, Any]) -> None:
    """Write a model file, with a note on what it learned from."""
    MODEL.save(path, {"kind": model.kind, "trained_on": trained_on, "model": model.to_dict()})
