"""The HTML report, opened from a file in headless Chromium."""

import shutil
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
    failure,
    grouped_ranking,
    hostile_ranking,
    passing_ranking,
)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OFFLINE = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
CHOSEN = '#list [aria-selected="true"]'

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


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
    show(hostile_ranking(attack))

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
    assert texts(page, ".note") == ["No statement could be ranked."]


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
    page.set_content(html.render(cart_ranking(), 2))

    assert texts(page, "#plain td:nth-child(3)") == [f"{CART_PATH}:7", f"{CART_PATH}:4"]
    expect(page.locator("#plain")).to_be_visible()
