"""Exceptions that led to a failure, and lines that a cache hid from it."""

import pytest

from support.pyprojects import collect, interpreter, result, summary, write
from support.reruns import UNHURRIED

pytestmark = pytest.mark.slow

FILES = {
    "conftest.py": UNHURRIED,
    "shop.py": """
        import functools

        def number(text):
            return int(text)

        def wrapped(text):
            try:
                return number(text)
            except ValueError as error:
                raise KeyError(text) from error

        def hidden(text):
            try:
                return number(text)
            except ValueError:
                raise KeyError(text) from None

        def clumsy(text):
            try:
                return wrapped(text)
            except KeyError:
                return text.missing

        def again(text):
            try:
                return number(text)
            except ValueError:
                raise

        def lenient(text):
            try:
                return number(text)
            except ValueError:
                return None

        @functools.lru_cache
        def rate():
            return 5  #: rate

        RATE = rate()
        _prices = {}

        def price(name):
            if name not in _prices:
                _prices[name] = len(name)  #: price
            return _prices[name]
    """,
    "test_shop.py": """
        import pytest, shop

        def test_wrapped(): shop.wrapped("x")
        def test_hidden(): shop.hidden("x")
        def test_clumsy(): shop.clumsy("x")
        def test_again(): shop.again("x")
        def test_group():
            try: shop.number("x")
            except ValueError as error: errors = [error]
            raise ExceptionGroup("all", errors)
        def test_lenient():
            with pytest.raises(KeyError): shop.hidden([].__class__.__name__)
            assert shop.lenient("y") == 1
        def test_filled_by_import(): assert shop.rate() == 6
        def test_fills(): shop.price("pen")
        @pytest.mark.parametrize("n", range(25))
        def test_filled_by_test(n): assert shop.price("pen") == 0
    """,
}


@pytest.fixture(scope="module", params=["3.11", "3.12"])
def run(request, tmp_path_factory):
    return collect(write(tmp_path_factory.mktemp("causes"), FILES), interpreter(request.param))


def stacks(run, name):
    test = result(run, name)
    labelled = [("ended", test.frames), *((stack.label, stack.frames) for stack in test.stacks)]
    return [f"{label}: {' '.join(frame.function for frame in frames)}" for label, frames in labelled]


def test_frames_are_those_of_the_exception_that_ended_the_test(run):
    assert stacks(run, "test_wrapped") == ["ended: test_wrapped wrapped", "caused by: wrapped number"]
    assert stacks(run, "test_hidden") == ["ended: test_hidden hidden", "caused by: hidden number"]
    assert stacks(run, "test_clumsy") == [
        "ended: test_clumsy clumsy",
        "while handling: clumsy wrapped",
        "caused by: wrapped number",
    ]
    assert stacks(run, "test_again") == ["ended: test_again again number"]
    assert stacks(run, "test_group") == ["ended: test_group test_group number"]
    assert result(run, "test_clumsy").stacks[0].message == "KeyError: 'x'"


def test_an_exception_that_product_code_caught_is_kept(run):
    assert stacks(run, "test_lenient") == ["ended: test_lenient", "swallowed: lenient number"]
    assert result(run, "test_lenient").stacks[0].message.endswith("base 10: 'y'")


def test_failures_get_the_lines_that_filled_a_cache(run):
    lines = summary(run)
    assert lines["test_filled_by_import"] == "assertion rate"
    assert {lines[f"test_filled_by_test[{n}]"] for n in range(25)} == {"assertion price"}
    assert run.warnings == ()
