import subprocess
import sys

import pytest

import faultloc_engine


def test_every_public_name_loads():
    assert all(callable(getattr(faultloc_engine, name)) for name in faultloc_engine.__all__)
    with pytest.raises(AttributeError):
        faultloc_engine.ground  # noqa: B018


@pytest.mark.parametrize(
    ("code", "allowed"),
    [
        ("import faultloc_engine.tractable, faultloc.cli.engine", []),
        ("from faultloc_engine import infer; infer('t = {A}\\nP(t)\\n1 P(x)')", ["lark"]),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, allowed):
    report = "import sys; print(*sorted({'lark', 'numba', 'scipy', 'sklearn'} & sys.modules.keys()))"
    run = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True)
    assert run.stdout.split() == allowed
