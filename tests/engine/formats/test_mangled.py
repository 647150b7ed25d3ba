"""Damaged input is either read or refused with one of the engine's own errors."""

import io
import random
from pathlib import Path

import numpy as np
import pytest

from faultloc_engine import EngineError, read_dbs, read_mln, read_model, read_table
from faultloc_engine.formats.evidence import read_evidence
from faultloc_engine.queries.questions import GraphQuestion

FIXTURES = Path(__file__).parents[2] / "fixtures" / "formats"
MODEL = read_mln(FIXTURES / "engine-model.mln")
NETWORK = read_model(FIXTURES / "engine-network.bif")
PIECES = [
    *(bytes([c]) for c in b'()[]{},;.!?*+-=^"\\#@/|\t\n 0v\0\xff'),
    b"...",
    b"1e999",
    b"nan",
    b"EXIST x ",
    b"---\n",
]


def archive():
    buffer = io.BytesIO()
    np.savez(buffer, Smokes=np.ones(5))
    return buffer.getvalue()


def mangled(data, rng):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        inserted = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), data[other : other + 12]])
        data = data[:at] + inserted + data[at + rng.choice([0, 0, 1, 2, 9]) :]
    return data


@pytest.mark.parametrize(
    ("name", "data", "read"),
    [
        ("m.mln", (FIXTURES / "engine-model.mln").read_bytes(), read_mln),
        ("m.bif", (FIXTURES / "engine-network.bif").read_bytes(), read_model),
        ("m.uai", (FIXTURES / "engine-network.uai").read_bytes(), read_model),
        ("f.db", (FIXTURES / "engine-facts.db").read_bytes(), lambda path: read_dbs(path, MODEL)),
        ("f.db", b"t = {A, 1, ..., 3}\nP(A, B)\n?Q(B)\n0.5 Q(C)\n", read_dbs),
        ("friends.csv", b'person,person,value\n1,2,0.5\n"3",4\n', lambda path: read_table(path, MODEL)),
        ("f.tsv", b"a\tlikes\tb\nb\tlikes\tc\t0\n", read_table),
        ("f.evid", b"2 0 1 1 2", lambda path: GraphQuestion(NETWORK, path, None)),
        ("f.txt", b"rain(yes)\ngrass = dry\n", lambda path: GraphQuestion(NETWORK, path, None)),
        ("f.npz", archive(), lambda path: read_evidence([path], MODEL)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mangled_files_raise_only_engine_errors(tmp_path, name, data, read):
    rng, path, refused = random.Random(0), tmp_path / name, 0
    for _ in range(200):
        path.write_bytes(mangled(data, rng))
        try:
            read(path)
        except EngineError as error:
            assert str(error).startswith(str(path))
            refused += 1
    assert refused > 20
