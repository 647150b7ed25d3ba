import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from faultloc_instrument.foreign.code_lines import lines_without_code
from support.repos import write

SHIP = """
    /* Postage,
       by weight. */
    function fee(weight) {
      let base = 5;
      if (weight > 10) {
        // heavy parcels cost more
        base += weight - 9;
      } else {
        base += 0;
      }

      return base;
    }
    module.exports = { fee, url: "http://x/*" };
    """
TESTS = """
    const { describe, it } = require("node:test");
    const assert = require("node:assert");
    const { fee } = require("./ship.js");
    describe("light", () => {
      it("costs 5", () => assert.equal(fee(1), 5));
    });
    describe("heavy", () => {
      it('costs 1/kg more (over "10" & up)', () => assert.equal(fee(12), 7));
    });
    """


def node_version():
    try:
        return tuple(map(int, re.findall(r"\d+", subprocess.check_output(["node", "--version"], text=True))))
    except OSError:
        return ()


def test_lines_without_code(tmp_path):
    text = (write(tmp_path, {"ship.js": SHIP}) / "ship.js").read_text()

    assert set(range(1, 15)) - lines_without_code("ship.js", text) == {3, 4, 5, 7, 9, 12, 14}
    assert lines_without_code("a.rb", "if a # b\n  # c\n  d\nend") == {2, 4}
    assert lines_without_code("a.unheard-of", "a\n});\n\nb") == {2, 3}


@pytest.mark.slow
def test_the_recipe_in_the_manual(tmp_path):
    if node_version() < (20, 11):
        pytest.skip("needs Node.js 20.11")
    page = (Path(__file__).parents[3] / "docs/other-tools.md").read_text()
    recipe = re.search(r"## JavaScript.*?```sh\n(.*?)\n```", page, re.DOTALL)[1]
    write(tmp_path, {"src/ship.js": SHIP, "src/ship.test.js": TESTS})
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    done = subprocess.run(["sh", "-c", f"{recipe} --format json"], cwd=tmp_path, env=env, capture_output=True)

    ranking = json.loads(done.stdout)
    places = [(row["path"], row["line"]) for row in ranking["lines"]]
    assert (ranking["tests"]["failed"], ranking["tests"]["passed"], done.stderr) == (1, 1, b"")
    assert places[0] == ("src/ship.js", 7)
    assert set(places) <= {("src/ship.js", line) for line in (3, 4, 5, 7, 12, 14)}
