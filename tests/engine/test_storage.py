import contextlib
import copy
import json
import os
import random
from pathlib import Path

import numpy as np
import pytest

from faultloc_engine import storage
from faultloc_engine.errors import EngineError
from faultloc_engine.formats.db import parse_db
from faultloc_engine.learning.mhrc import MHRC
from faultloc_engine.tractable import RSPN, SPN, TFLM, Example, Forest

FIXTURES = Path(__file__).parents[1] / "fixtures" / "formats"
TREE = Forest([-1, 0, 0], ["block", "call", "call"])
CLUB = ("Club", "Chess", [("Person", "A"), ("Person", "B")])

# Each kind, a question, and the answer that the model gave when its file was written.
KINDS = {
    "tflm": (TFLM, lambda model: model.predict_proba(TREE, {"score": [0.1, 0.9, np.nan]})[1], 0.103865),
    "spn": (SPN, lambda model: model.marginals([[np.nan, 2.0, 1, 3]]).values[0, 0], 0.729345),
    "rspn": (
        RSPN,
        lambda model: model.marginals(Example.from_nested(CLUB, parse_db("Smokes(A)\n?Smokes(B)"))).atoms["Smokes(B)"],
        0.820000,
    ),
    "mhrc": (MHRC, lambda model: model.predict_unknown(parse_db("?Knows(A0, A1)"))["Knows(A0,A1)"], 0.989539),
}


def fixture(kind):
    return FIXTURES / f"engine-{kind}-v1.json"


@pytest.mark.parametrize("kind", KINDS)
def test_a_version_1_file_opens_whole(kind, tmp_path):
    estimator, ask, answer = KINDS[kind]
    model = estimator.load(fixture(kind))
    assert ask(model) == pytest.approx(answer, abs=1e-6)
    model.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(fixture(kind).read_text())


def places(data):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield data, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mangled_file_raises_only_engine_errors(kind, tmp_path):
    estimator, ask, _ = KINDS[kind]
    rng, whole, answered = random.Random(0), json.loads(fixture(kind).read_text()), 0
    for _ in range(200):
        document = copy.deepcopy(whole)
        container, key = rng.choice(list(places(document)))
        container[key] = rng.choice([None, -1, 0, 1, 0.5, 10**30, "x", [], [[1]], {}, True])
        if rng.random() < 0.2:
            del container[key]
        (tmp_path / "model.json").write_text(json.dumps(document))
        with contextlib.suppress(EngineError):
            assert 0 <= ask(estimator.load(tmp_path / "model.json")) <= 1
            answered += 1
    assert answered < 150


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"format": "faultloc-engine/spn", "vers', "cut short"),
        (b"", "cut short"),
        (b"\x80\x04pickle", "not a model file"),
        (b"[" * 100_000, "not valid JSON"),
        (b'{"name": "other"}', "not a model of faultloc's engine"),
        (b'{"format": "faultloc-engine/tflm"}', "kind 'tflm', not 'spn'"),
        (b'{"format": "faultloc-engine/spn", "version": 2}', "version 2, and this release reads up to version 1"),
        (b'{"format": "faultloc-engine/spn", "version": 1, "model": {}}', "no entry 'settings'"),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_used_says_why(content, message, tmp_path):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(EngineError, match=message):
        SPN.load(tmp_path / "model.json")


def test_a_missing_or_oversized_file_is_refused(tmp_path, monkeypatch):
    with pytest.raises(EngineError, match="Cannot read"):
        SPN.load(tmp_path / "absent.json")
    monkeypatch.setattr(storage, "MAX_FILE_BYTES", 10)
    with pytest.raises(EngineError, match="too large"):
        SPN.load(fixture("spn"))


def test_a_failed_save_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(EngineError, match="No space left"):
        SPN.load(fixture("spn")).save(tmp_path / "model.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.json", "old")]
