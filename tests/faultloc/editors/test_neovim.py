import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.rankings import changed_ranking, write_cart, write_failing_project

PLUGIN = Path(__file__).parents[3] / "editor-plugin" / "neovim"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvim"), reason="Neovim is not installed")
def test_the_plugin_in_headless_neovim(tmp_path):
    cart, sign = write_cart(tmp_path / "shop", newline="\r\n"), write_failing_project(tmp_path / "sign")
    (sign.parent / "pyproject.toml").touch()
    write_cart(tmp_path / "changed", changed_ranking())
    (tmp_path / "changed" / "tax.cpp").touch()
    env = {f"XDG_{kind}_HOME": str(tmp_path / kind) for kind in ("CACHE", "CONFIG", "DATA", "STATE")}
    env |= {"PYTHON": sys.executable, "CART": str(cart), "SIGN": str(sign), "CHANGED": str(tmp_path / "changed")}
    command = ["nvim", "--headless", "--clean", "-n", "--cmd", "set runtimepath^=.", "-c", "luafile test.lua"]

    done = subprocess.run(command, cwd=PLUGIN, env=os.environ | env, capture_output=True, text=True, timeout=300)

    assert (done.stdout, done.stderr) == ("all passed\n", "")
