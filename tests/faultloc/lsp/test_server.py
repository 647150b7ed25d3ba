"""The server, as a real process. Tests share it, each with a workspace folder of its own."""

import json
import os
import time
from dataclasses import replace
from pathlib import Path

import pytest

from faultloc import state
from faultloc.ranking import Suspect, ranked
from support.cprojects import DRIVER, LIBRARY, needs, write
from support.lsp_client import PATIENCE, Client
from support.markup import check_printable, live_markup
from support.pyprojects import interpreter
from support.rankings import (
    ATTACKS,
    CART,
    cart_ranking,
    changed_ranking,
    doubtful_ranking,
    failure,
    grouped_ranking,
    hostile_changes,
    hostile_ranking,
    passing_ranking,
    write_cart,
    write_failing_project,
)

pytestmark = pytest.mark.slow

MARKED = [6, 3, 10, 4]
HANG = "import os, time\ndef test_hang():\n    os.symlink(str(os.getpid()), 'pid')\n    time.sleep(600)\n"


@pytest.fixture(scope="module")
def shared():
    with Client() as client:
        yield client


@pytest.fixture
def root(tmp_path):
    (tmp_path / "my prøject").mkdir()
    return tmp_path / "my prøject"


@pytest.fixture
def client(shared, root):
    folders = [{"uri": root.as_uri(), "name": "project"}]
    shared.notify("workspace/didChangeWorkspaceFolders", event={"added": folders, "removed": []})
    shared.configure(runOnSave=False, trusted=True, diagnostics=5, args=["--python", str(interpreter())])
    shared.received.clear()
    yield shared
    shared.notify("workspace/didChangeWorkspaceFolders", event={"added": [], "removed": folders})
    shared.settle()
    assert not any(shared.diagnostics.values())


@pytest.fixture
def cart(client, root):
    return client.open(write_cart(root))


def messages(client):
    return [params["message"] for params in client.said("window/showMessage")]


def progress(client, kind):
    return [params for params in client.said("$/progress") if params["value"]["kind"] == kind]


def span(diagnostic):
    return [(position["line"], position["character"]) for position in map(diagnostic["range"].get, ("start", "end"))]


def test_the_last_ranking_is_published_at_once_to_a_client_with_no_capabilities(root):
    uri = write_cart(root, newline="\r\n").as_uri()
    with Client(root, {}) as client:
        best, second, third, _ = client.wait(lambda: client.diagnostics.get(uri))

        assert "%20" in uri
        assert span(best) == [(6, 4), (7, 17)]
        assert span(second) == [(3, 4), (3, 22)]  # the emoji is two UTF-16 units
        assert [each["severity"] for each in (best, second, third)] == [1, 2, 3]
        assert best["message"] == "Suspect 1 (50%): run by the failing test. Hint: use +"
        [related] = best["relatedInformation"]
        assert related["location"]["uri"] == (root / "test_cart.py").as_uri()
        assert span(related["location"]) == [(1, 4), (1, 28)]
        assert related["message"] == "test_total failed: assert 8.0 == 12"
        assert client.hover(uri, 6)["contents"]["kind"] == "plaintext"
        assert client.execute("next")["uri"] == uri
        assert {message["method"] for message in client.received} == {"textDocument/publishDiagnostics"}
        assert client.request("shutdown") is None
        client.notify("exit")
        assert client.process.wait(PATIENCE) == 0


def test_a_lone_file_finds_its_project_and_columns_count_in_the_clients_encoding(root):
    with Client(None, {"general": {"positionEncodings": ["utf-8"]}}) as client:
        uri = client.open(write_cart(root, newline="\r\n"))

        assert client.server["positionEncoding"] == "utf-8"
        assert span(client.diagnostics[uri][1]) == [(3, 4), (3, len('    label = "🛒 größe"'.encode()))]


def test_new_rankings_are_noticed_and_marks_go_when_the_tests_pass(client, root):
    uri = write_cart(root).as_uri()
    client.wait(lambda: client.lines(uri) == MARKED)
    state.save_ranking(root, cart_ranking(lines=cart_ranking().lines[2:3]))
    client.wait(lambda: client.lines(uri) == [10])
    state.save_ranking(root, passing_ranking())
    client.wait(lambda: client.said("faultloc/ranking")[-1]["state"] == "passing")
    assert client.lines(uri) == []


def test_c_sources_are_marked_too(client, root):
    text = "int half(int n) {\n\treturn n / 3;\n}\n"
    (root / "half.c").write_text(text)
    suspect = Suspect(1, "half.c", 2, 2, "half", 0.9, 1, 0, ())
    state.save_ranking(root, cart_ranking(calibrated=False, lines=(suspect,), sources={"half.c": text}))

    [diagnostic] = client.diagnostics[client.open(root / "half.c")]

    assert (span(diagnostic), diagnostic["severity"]) == ([(1, 1), (1, 14)], 2)


def test_hover_gives_the_reasons(client, cart):
    text = client.hover(cart, 7)["contents"]["value"]

    for expected in ("suspect 1 of 5", "50%", "- run by the failing test\n- changes `RATE`", "use +", "`test_total`"):
        assert expected in text
    assert client.hover(cart, 5) is None


def test_edits_are_marked_first_in_code_and_in_data(client, root):
    cart, rates = client.open(write_cart(root, changed_ranking())), (root / "rates.json").as_uri()

    edit = client.diagnostics[cart][0]
    assert (client.lines(cart), client.lines(rates), edit["severity"]) == ([7, 10, 4], [1], 1)
    assert edit["message"] == (
        '1 of the 2 failing tests passes without this edit and rates.json:2 (commit 9f8e7d6 "Add the tax")'
    )
    assert [each["location"]["uri"] for each in edit["relatedInformation"]] == [rates, (root / "test_cart.py").as_uri()]
    text = client.hover(cart, 7)["contents"]["value"]
    for expected in (
        "```diff\n- 1 + RATE)\n+ 1 - RATE)\n```",
        "- `net` = `10`\n- `RATE` = `0.2`",
        "already failed at 1a2b3c4",
    ):
        assert expected in text
    assert [client.execute("next")["uri"] for _ in range(3)] == [cart, rates, cart]
    [cause] = client.said("faultloc/ranking")[-1]["causes"]
    assert [each["origin"] for each in cause["edits"]] == ['commit 9f8e7d6 "Add the tax"', "not committed"]

    client.execute("lineIsFine", rates, 1)
    assert client.lines(rates) == []
    assert "and rates.json:2" in client.diagnostics[cart][0]["message"]


def test_an_edit_needs_no_suspect_and_a_deleted_files_mark_is_on_the_test(client, root):
    code, data = changed_ranking().changes
    cart = client.open(write_cart(root, changed_ranking(lines=(), changes=(code, replace(data, path="gone.json")))))

    assert "+ 1 - RATE)" in client.hover(cart, 7)["contents"]["value"]
    [deleted] = client.diagnostics[(root / "test_cart.py").as_uri()]
    assert deleted["message"].startswith("gone.json was deleted.")


def test_part_of_a_suite_is_said_to_be_one(client, root):
    cart = client.open(write_cart(root, replace(doubtful_ranking(), extent="provisional")))

    assert client.diagnostics[cart][0]["message"].startswith("Suspect 1 (20%), provisional:")
    assert client.said("faultloc/ranking")[-1]["summary"].endswith("357 not run so far")
    assert "NUMBA_DISABLE_JIT" in client.said("faultloc/ranking")[-1]["warnings"][0]
    state.save_ranking(root, replace(passing_ranking(), extent="sampled"))
    client.wait(lambda: client.said("faultloc/ranking")[-1]["state"] == "partial")


def test_ruling_out_lines_far_down_a_large_ranking_conditions_all_of_it(client, root):
    (root / "big.py").write_text(text := "x = 1\n" * 3000)
    lines = (
        Suspect(0, "big.py", n, n, "f" if n > 1000 else "", 0.2 if n == 1 else 2e-4, 1, 0, ()) for n in range(1, 3001)
    )
    state.save_ranking(root, cart_ranking(lines=ranked(lines), sources={"big.py": text}))
    uri = client.open(root / "big.py")

    client.execute("functionIsFine", uri, 2500)

    text = client.hover(uri, 0)["contents"]["value"]
    assert "suspect 1 of 1,000**, 33% chance" in text  # 0.2 / (1 - 2000 * 0.0002)
    assert "The chance is 33% that the fault is in none" in text


def test_marks_follow_edits(client, cart):
    client.edit(cart, "import os\r\n\r\n" + CART.replace("\n", "\r\n"))
    client.wait(lambda: client.lines(cart) == [8, 5, 12, 6])
    assert "suspect 1" in client.hover(cart, 8)["contents"]["value"]

    client.edit(cart, CART.replace("1 - RATE", "1 + RATE").replace("    net = sum(prices)\n", ""))
    client.wait(lambda: client.lines(cart) == [5, 3, 9])
    assert ["edited" in each["message"] for each in client.diagnostics[cart]] == [True, False, False]

    client.notify("textDocument/didClose", textDocument={"uri": cart})
    client.wait(lambda: client.lines(cart) == MARKED)


def test_marks_follow_a_closed_file_on_disk(client, root):
    path = write_cart(root)
    client.wait(lambda: client.lines(path.as_uri()) == MARKED)
    path.write_text("\n" + CART)
    client.wait(lambda: client.lines(path.as_uri()) == [7, 4, 11, 5])
    path.unlink()
    client.wait(lambda: client.lines(path.as_uri()) == [])


def test_a_file_opened_through_a_link_gets_the_marks(client, root, tmp_path):
    path = write_cart(root)
    client.wait(lambda: client.lines(path.as_uri()))
    (tmp_path / "link.py").symlink_to(path)

    uri = client.open(tmp_path / "link.py")

    assert (client.lines(uri), client.lines(path.as_uri())) == (MARKED, [])


def test_a_project_inside_the_workspace_is_found(client, root):
    assert client.lines(client.open(write_cart(root / "packages" / "shop"))) == MARKED


def test_the_project_around_the_workspace_is_found(client, tmp_path):
    path = write_cart(tmp_path)
    folders = [{"uri": path.parent.as_uri(), "name": "package"}]

    client.notify("workspace/didChangeWorkspaceFolders", event={"added": folders, "removed": []})

    client.wait(lambda: client.lines(path.as_uri()) == MARKED)
    client.notify("workspace/didChangeWorkspaceFolders", event={"added": [], "removed": folders})


def test_this_line_is_fine_conditions_the_ranking_and_can_be_undone(client, cart):
    line, function = client.actions(cart, 7)
    assert (line["title"], function["title"]) == ("This line is fine", "This function is fine")

    client.request("workspace/executeCommand", **line["command"])

    assert client.lines(cart) == [3, 10, 4]
    assert client.diagnostics[cart][0]["message"].startswith("Suspect 1 (40%)")  # 0.2 / (1 - 0.5)
    assert client.actions(cart, 7) == []
    assert not client.said("$/progress")
    client.execute("undo")
    assert client.lines(cart) == MARKED


@pytest.mark.parametrize("line", [3, 5])
def test_this_function_is_fine(client, cart, line):
    client.execute("functionIsFine", cart, line)

    assert client.lines(cart) == [10, 0]
    assert client.diagnostics[cart][0]["message"].startswith("Suspect 1 (3")  # 0.09 / (1 - 0.76)


def test_actions_are_offered_only_where_they_apply(client, cart):
    assert [action["title"] for action in client.actions(cart, 0)] == ["This line is fine"]
    assert client.actions(cart, 6, only=["source.organizeImports"]) == []
    client.execute("lineIsFine", cart, 8)
    client.execute("functionIsFine", cart, 8)
    assert (len(messages(client)), client.lines(cart)) == (2, MARKED)
    with pytest.raises(RuntimeError, match="URI and a line"):
        client.execute("lineIsFine", 3)


def test_a_fine_line_stays_fine_until_other_tests_fail(client, root, cart):
    client.execute("lineIsFine", cart, 6)
    old = cart_ranking()
    lines = tuple(each._replace(line=each.line + 1, end_line=each.end_line + 1) for each in old.lines)
    moved = {"lines": lines, "sources": dict.fromkeys(old.sources, "\n" + CART)}

    state.save_ranking(root, cart_ranking(**moved, passed=41))
    client.wait(lambda: "41 passed" in client.said("faultloc/ranking")[-1]["summary"])
    assert client.lines(cart) == [3, 10, 4]

    state.save_ranking(root, cart_ranking(**moved, failures=(failure("a", 1, ""), failure("b", 1, ""))))
    client.wait(lambda: client.lines(cart) == MARKED)


def test_next_walks_down_the_ranking_and_previous_back(client, cart):
    steps = ["next"] * 6 + ["next", "previous", "previous"]

    assert [span(client.execute(step))[0][0] for step in steps] == [6, 3, 10, 4, 0, 6, 3, 6, 6]
    assert client.said("window/showDocument")[0]["uri"] == cart


def test_clear_lasts_until_the_next_ranking(client, root, cart):
    client.execute("clear")
    assert (client.lines(cart), client.hover(cart, 6), client.execute("next")) == ([], None, None)
    state.save_ranking(root, cart_ranking())
    client.wait(lambda: client.lines(cart) == MARKED)


def test_each_failure_group_has_its_best_suspect_marked(client, root):
    client.configure(diagnostics=1)
    uri = client.open(write_cart(root, grouped_ranking()))

    assert client.lines(uri) == [6, 10]
    assert "of failure group 2" in client.diagnostics[uri][1]["message"]
    assert [len(group["suspects"]) for group in client.said("faultloc/ranking")[-1]["groups"]] == [2, 1]


def test_bad_settings_are_named_and_ignored(client, cart):
    client.configure(diagnostics="many", runOnSave="yes")

    assert ["runOnSave" in messages(client)[0], "diagnostics" in messages(client)[1]] == [True, True]
    assert client.lines(cart) == MARKED


@pytest.mark.parametrize("damage", [lambda text: text[:200], lambda text: text.replace("7, 8,", '"7", null,')])
def test_a_damaged_ranking_is_reported_and_the_next_one_is_shown(client, root, cart, damage):
    draft = root / "draft"
    draft.write_text(damage(state.ranking_file(root).read_text()))
    draft.replace(state.ranking_file(root))
    client.wait(lambda: messages(client) and client.lines(cart) == [])
    state.save_ranking(root, cart_ranking())
    client.wait(lambda: client.lines(cart) == MARKED)

    [message] = messages(client)
    assert "damaged" in message


@pytest.mark.parametrize("attack", ATTACKS)
def test_users_text_stays_text(client, root, attack):
    ranking = hostile_ranking(attack)
    suspect = ranking.lines[0]._replace(path="x.py", end_line=1)
    (root / "x.py").write_text("x = 1\n")
    state.save_ranking(root, cart_ranking(lines=(suspect,), failures=ranking.failures, warnings=(attack,)))
    uri = client.open(root / "x.py")

    check_printable(client.diagnostics[uri][0]["message"])
    check_printable(json.dumps(client.said("faultloc/ranking")[-1], ensure_ascii=False))
    assert live_markup(client.hover(uri, 0)["contents"]["value"]) == {"p": 4, "strong": 1, "ul": 1, "li": 2}

    ranking = hostile_changes(attack)
    edits = tuple(replace(edit, path="x.py", line=1, end_line=1) for edit in ranking.changes)
    state.save_ranking(root, replace(ranking, lines=(suspect._replace(values=(attack,)),), changes=edits, groups=()))
    client.wait(lambda: client.said("faultloc/ranking")[-1]["causes"])
    check_printable(client.diagnostics[uri][0]["message"])
    check_printable(json.dumps(client.said("faultloc/ranking")[-1], ensure_ascii=False))
    assert live_markup(client.hover(uri, 0)["contents"]["value"]).keys() == {"p", "strong", "ul", "li", "pre"}


def test_run_ranks_the_project_and_a_saved_fix_clears_the_marks(client, root):
    path = write_failing_project(root)
    for name in ("faultloc", "typer", "numpy"):
        (root / f"{name}.py").write_text("raise SystemExit('the project shadows faultloc')")
    client.configure(args=["--python", str(interpreter()), "--model", "ochiai", "--", "-p", "no:faultloc"])
    uri = client.open(path)

    client.execute("run")
    client.wait(lambda: progress(client, "end"))

    assert (messages(client), client.lines(uri)[:1]) == ([], [2])
    assert progress(client, "begin")[0]["value"]["cancellable"]
    assert progress(client, "report")

    client.configure(runOnSave=True)
    path.write_text(path.read_text().replace("return 0", "return -1"))
    client.edit(uri, path.read_text())
    client.notify("textDocument/didSave", textDocument={"uri": uri})
    client.wait(lambda: len(progress(client, "end")) == 2)
    assert (client.lines(uri), client.said("faultloc/ranking")[-1]["summary"]) == ([], "2 passed")


def test_nothing_runs_unasked_or_untrusted(client, root):
    uri = client.open(write_failing_project(root))
    client.notify("textDocument/didSave", textDocument={"uri": uri})
    client.configure(trusted=False, runOnSave=True)
    client.notify("textDocument/didSave", textDocument={"uri": uri})
    client.execute("run")

    assert "trust" in messages(client)[0]
    assert not any(listing["running"] for listing in client.said("faultloc/ranking"))
    assert not client.said("window/workDoneProgress/create")


def test_a_run_that_fails_shows_why_with_no_link(client, root):
    client.configure(args=["--model", "[x](command:y)"])
    client.execute("run")
    client.wait(lambda: progress(client, "end"))

    [message] = messages(client)
    assert "[x] (command:y)" in message


def start_hanging_run(client, root):
    """The process id of a test that never ends, once it runs."""
    (root / "test_cart.py").write_text(HANG)
    client.execute("run")
    eventually((root / "pid").is_symlink)
    return int(os.readlink(root / "pid"))


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(pid):
    try:
        return not Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return True


def test_the_server_answers_during_a_run_and_cancels_it(client, root, cart):
    pid = start_hanging_run(client, root)
    assert client.hover(cart, 6)

    client.notify("window/workDoneProgress/cancel", token=progress(client, "begin")[0]["token"])

    assert client.wait(lambda: progress(client, "end"))[0]["value"]["message"] == "cancelled"
    eventually(lambda: is_gone(pid))
    assert (client.lines(cart), messages(client)) == (MARKED, [])


def ancestors_arguments(pid):
    while pid > 1:
        yield from Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


def test_a_save_runs_quick_and_a_whole_run_shows_its_first_failures(client, root):
    def summary():
        return client.said("faultloc/ranking")[-1]["summary"]

    uri = client.open(write_failing_project(root))
    client.configure(runOnSave=True)
    (root / "test_zz.py").write_text(HANG)
    client.notify("textDocument/didSave", textDocument={"uri": uri})
    eventually((root / "pid").is_symlink)
    pid = int(os.readlink(root / "pid"))
    assert "--quick" in ancestors_arguments(pid)

    (root / "pid").unlink()
    client.execute("run")
    eventually(lambda: is_gone(pid) and (root / "pid").is_symlink())
    client.wait(lambda: summary().endswith("so far") and client.lines(uri))
    assert "provisional" in client.diagnostics[uri][0]["message"]

    client.execute("cancel")
    client.wait(lambda: len(progress(client, "end")) == 2)
    assert summary().startswith("1 failed, 1 passed")
    assert summary().endswith("(stopped early)")


@pytest.mark.parametrize("end", [lambda server: server.stdin.close(), lambda server: server.terminate()])
def test_the_run_ends_with_the_server(root, end):
    write_cart(root)
    with Client(root, options={"args": ["--python", str(interpreter())]}) as client:
        pid = start_hanging_run(client, root)
        end(client.process)
        client.process.wait(PATIENCE)
    eventually(lambda: is_gone(pid))


@needs("gcc")
def test_run_builds_and_marks_a_c_project(client, root):
    write(root, {"sign.c": LIBRARY, "main.c": DRIVER, "tests.txt": "./t -1 -1\n./t 1 1\n./t 0 0\n"})
    client.configure(args=["--build", "gcc sign.c main.c -o t", "--test-list", "tests.txt", "--model", "ochiai"])
    uri = client.open(root / "sign.c")

    client.execute("run")
    client.wait(lambda: progress(client, "end"))

    assert (messages(client), client.lines(uri)[:1]) == ([], [2])
