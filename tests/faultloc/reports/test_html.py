"""The HTML report, opened from a file in headless Chromium."""

import shutil
from dataclasses import replace
from itertools import pairwise

import pytest
from playwright.sync_api import expect, sync_playwright

from faultloc.ranking import Suspect, ranked
from faultloc.reports import html
from support.markup import check_printable
from support.rankings import (
    ATTACKS,
    CART_PATH,
    cart_ranking,
    changed_ranking,
    crashed_ranking,
    doubtful_ranking,
    failure,
    grouped_ranking,
    hostile_changes,
    passing_ranking,
)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OFFLINE = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
CHOSEN = '#list [aria-selected="true"]'

pytestmark = [pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"), pytest.mark.slow]


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture(scope="module")
def page(browser):
    return browser.new_page()


@pytest.fixture
def show(page, tmp_path):
    """Open a report. The page must raise no error and ask for nothing."""
    path, problems = tmp_path / "report.html", []
    listeners = {
        "pageerror": lambda error: problems.append(error),
        "console": lambda message: problems.append(message.text),
        "request": lambda request: request.url == path.as_uri() or problems.append(request.url),
    }
    for event, listener in listeners.items():
        page.on(event, listener)

    def open_report(ranking, top=0):
        path.write_text(html.render(ranking, top), "utf-8")
        page.goto(path.as_uri())
        expect(page.locator("#app")).to_be_visible()
        return path

    yield open_report
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    assert problems == []


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_the_best_suspect_is_shown_in_its_source_with_reasons_and_tests(page, show):
    show(cart_ranking(warnings=("one file did not parse",)))

    assert texts(page, "#list .score") == ["50%", "20%", "9.0%", "6.0%", "1.0%"]
    assert texts(page, ".line.h5") == ["    return net * (", "        1 - RATE)"]
    assert texts(page, '.line[data-number="4"] .string') == ['"🛒 größe"']
    assert texts(page, ".card li") == ["Run by the failing test", "Changes RATE"]
    assert texts(page, ".card .entry > *") == ["test_cart.py::test_total", "assert 8.0 == 12"]
    assert texts(page, "#warnings li") == ["one file did not parse"]
    expect(page.locator("#warnings li")).to_be_visible()


def test_the_edits_come_first_and_lead_to_their_lines(page, show):
    show(changed_ranking(setup={"project": "shop", "commit": "ab" * 20, "date": "2026-03-01T09:30:00+00:00"}))

    assert page.text_content("#about") == "shop · commit abababa · 2026-03-01 09:30 UTC · default model"
    assert texts(page, ".edit p") == [f'{CART_PATH}:8 commit 9f8e7d6 "Add the tax"', "rates.json:2 not committed"]
    assert texts(page, ".cause .added") == ["+ 1 - RATE)", '+ "tax": 2']
    assert "1 test already failed at 1a2b3c4" in page.text_content("#notes")
    assert texts(page, ".line.current code") == ["        1 - RATE)"]
    assert texts(page, ".card li")[:2] == ["net = 10", "RATE = 0.2"]
    page.click(".edit >> text=rates.json:2")
    assert texts(page, ".line.current > *") == ['  "tax": 2', "breaking edit"]


def test_a_crash_is_marked_in_the_source_and_has_its_stacks(page, show):
    show(crashed_ranking())

    assert (texts(page, '[data-number="2"] .mark'), texts(page, '[data-number="5"] .mark')) == (
        ["crashed here"],
        ["freed here"],
    )
    page.keyboard.press("t")
    assert texts(page, ".card .link")[:2] == ["lib.c:2 in get", "lib.c:5 in drop"]


def test_colour_is_the_probability_itself_and_doubts_are_in_view(page, show):
    show(replace(doubtful_ranking(), lines=ranked(cart_ranking().lines, 0.008)))

    assert (texts(page, "#list .score")[0], page.locator("#list .item:not(.h1)").count()) == ("0.4%", 0)
    assert "357 not run" in page.text_content("#outcome")
    for expected in ("NUMBA_DISABLE_JIT=1", "a sample of 43 tests", "99%"):
        assert expected in page.inner_text("#top")


def test_the_keys(page, show):
    show(grouped_ranking())

    def after(*keys):
        for key in keys:
            page.keyboard.press(key)
        return page.text_content("#title").removeprefix(CART_PATH)

    assert [after("j"), after("ArrowDown"), after("k"), after("End", "j"), after("Home")] == [
        ":4",
        ":11",
        ":4",
        ":1",
        ":7",
    ]
    assert (after("g", "g"), texts(page, "#list .score")) == (":11", ["80%"])
    assert (after("t"), texts(page, "#list code")) == ("Failing test", ["test_count"])
    assert (after("g", "b"), texts(page, "#list .score")) == (":7", ["76%", "9.0%", "1.0%"])
    assert (after("b", "b", "/", *"len(", "Enter"), len(texts(page, "#list .item"))) == (":11", 1)
    assert (after("/", "Escape"), len(texts(page, "#list .item"))) == (":7", 5)
    after("?")
    expect(page.locator("#keys")).to_be_visible()


def test_clicks_lead_from_a_line_to_its_test_and_back(page, show):
    show(cart_ranking())

    page.click('.line[data-number="11"]')
    assert "len(items)" in page.text_content(CHOSEN)
    page.click(".card .link")
    assert texts(page, ".card pre") == ["assert 0 == 1"]
    assert "test_cart.py:5 in test_count" in page.text_content(".card")
    page.click(f"text={CART_PATH}:1 (")
    assert "RATE = 0.2" in page.text_content(CHOSEN)


def luminance(colour):
    parts = [int(part) / 255 for part in colour.removeprefix("rgb(").removesuffix(")").split(",")]
    linear = [part / 12.92 if part <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4 for part in parts]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_heat_differs_in_lightness_and_text_stays_legible(page, show, scheme):
    def lightness(selector, name):
        colours = page.eval_on_selector_all(selector, f"all => all.map(each => getComputedStyle(each).{name})")
        return [luminance(colour) ** (1 if scheme == "dark" else -1) for colour in colours]

    page.emulate_media(color_scheme=scheme)
    show(cart_ranking())

    assert min(hotter / cooler for cooler, hotter in pairwise(lightness("#legend i", "backgroundColor"))) > 1.2
    assert min(lightness(".line code, .line span", "color")) / max(lightness("[data-at]", "backgroundColor")) > 4.4
    [before] = lightness("body", "backgroundColor")
    page.keyboard.press("d")
    assert lightness("body", "backgroundColor")[0] > 10 * before


@pytest.mark.parametrize("attack", ATTACKS)
def test_users_text_stays_text(page, show, attack):
    show(hostile_changes(attack))

    for key in "bbbgt":
        page.keyboard.press(key)
        check_printable(page.text_content("#app"))
    assert page.text_content(".card pre") == attack or not attack.isprintable()
    assert page.evaluate("[window.hacked, document.querySelectorAll('script, img, a, td *').length]") == [None, 2]


def test_empty_rankings_say_why(page, show):
    show(passing_ranking())
    assert texts(page, ".note") == ["Nothing failed."]
    show(cart_ranking(lines=()))
    assert page.text_content("#title") == "Failing test"
    page.keyboard.press("t")
    assert texts(page, ".note") == ["No line can be blamed for these failures."]


def test_ten_thousand_failures_stay_small_and_are_all_reachable(page, show):
    failures = tuple(failure(f"test_{n}", n + 1, f"assert {n} == {n * n}") for n in range(10_000))
    lines = ranked(Suspect(0, "big.c", n, n, "f", 0.1 / n, 10_000, 0, ("a reason",), (0, 1)) for n in range(1, 3001))
    sources = {"big.c": "".join(f"int v{n} = {n}; /* c */\n" for n in range(1, 3001))}

    path = show(cart_ranking(failures=failures, lines=lines, sources=sources))

    assert path.stat().st_size < 500_000
    page.keyboard.press("End")
    expect(page.locator(".line.current")).to_have_text("int v3000 = 3000; /* c */")
    expect(page.locator(".line.current")).to_be_in_viewport()
    page.keyboard.press("t")
    page.keyboard.press("End")
    expect(page.locator(CHOSEN)).to_contain_text("test_9999")
    assert page.locator("#list .item").count() < 500


def test_without_scripts_the_leading_suspects_show(browser):
    page = browser.new_page(java_script_enabled=False)
    page.set_content(html.render(changed_ranking(), 2))

    assert texts(page, "#plain td:nth-child(3)") == [f"{CART_PATH}:8", "rates.json:2"]
    assert texts(page, "#plain pre")[1] == 'rates.json:2, not committed\n- "tax": 20\n+ "tax": 2'
    expect(page.locator("#plain")).to_be_visible()
