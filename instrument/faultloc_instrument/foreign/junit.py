"""JUnit XML, as pytest, CTest, Meson, Maven, Jest and others write it."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

from ..errors import InputError
from ..runs.run import FailureKind, Outcome, TestResult
from ..system.files import decode

_DECLARATION = re.compile(r"""\A\s*<\?xml[^>]*?(?:encoding\s*=\s*["']([\w.-]+)["'][^>]*)?\?>""")
_FORBIDDEN = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#(?:0*(?:[0-8]|1[124-9]|2\d|3[01])|x0*(?:[0-8bcef]|1[\da-f]));", re.I
)
_MESSAGE_CHARACTERS = 2000
_DEEPEST = 20
_PRECEDENCE = {"skipped": 0, "passed": 1, "failed": 2}


@dataclass(frozen=True)
class Case:
    """A `<testcase>`. `details` is the text of its failure, which usually holds a stack.

    `group` is its `classname`. `suites` names the suites around it, outermost first, and `file` is its attribute.
    """

    group: str
    name: str
    result: TestResult
    details: str = ""
    suites: tuple[str, ...] = ()
    file: str = ""

    @property
    def long_names(self) -> tuple[str, ...]:
        """Names that tell it from a test of the same class and name elsewhere, the handiest first."""
        ways = ((*self.suites, self.name), (*self.suites, self.result.id), (self.file, *self.suites, self.name))
        return tuple(".".join(filter(None, parts)) for parts in ways)


def read_junit(data: bytes, path: Path) -> list[Case]:
    """The test cases of a report, at any depth of suites."""
    text = decode(data)
    if declaration := _DECLARATION.match(text):
        if declaration[1] and data.lstrip().startswith(b"<?xml") and not declaration[1].lower().startswith("utf"):
            try:
                text = data.decode(declaration[1])
            except (LookupError, UnicodeError) as error:
                raise InputError(f"{path} is not in the encoding that it declares: {error}", "bad-junit") from error
        elif data.lstrip().startswith(b"<?xml") and (declaration[1] or "").lower() == "utf-8":
            text = data.decode("utf-8", "replace")  # one stray byte in a test's output must not garble the names
        text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    if "<!ENTITY" in text.partition("<testsuite")[0]:
        raise InputError(f"{path} declares XML entities, which no test report needs. Remove them.", "bad-junit")
    try:
        top = ElementTree.fromstring(_FORBIDDEN.sub("", text))  # runners pass on the colours in a test's output
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is truncated or is not XML: {error}. Write the report again.", "bad-junit") from error
    cases = []
    stack: list[tuple[ElementTree.Element, tuple[str, ...]]] = [(top, ())]
    while stack:
        element, suites = stack.pop()
        if _tag(element) == "testcase":
            cases.append(replace(_case(element), suites=suites, file=element.get("file", "").strip()))
        elif _tag(element) == "testsuite" and (name := element.get("name", "").strip()):
            suites = (*suites, name)[-_DEEPEST:]
        stack += [(child, suites) for child in reversed(element)]
    if not cases and not _tag(top).startswith("testsuite"):
        raise InputError(f"{path} is XML of <{_tag(top)[:40]}>, and not a JUnit report of <testcase>s.", "bad-junit")
    return cases


def once_each(cases: list[Case]) -> list[Case]:
    """One case for each test, each with an id of its own.

    A test that is reported twice, as for its body and its teardown, has its worst outcome. Tests of one name in two
    suites or files are two tests, unless the name is a dotted path such as `tests.test_cart.test_total`: then the
    suites are two runs of the same tests.
    """
    found: dict[tuple[str, ...], Case] = {}
    for case in cases:
        is_path = re.fullmatch(r"\w+(\.\w+)+|test_\w+", case.group) and re.match(r"\w+(\[|$)", case.name)
        key = (case.result.id,) if is_path else (case.result.id, case.file, *case.suites)
        if _PRECEDENCE[case.result.outcome] > _PRECEDENCE[found.setdefault(key, case).result.outcome]:
            found[key] = case
    namesakes = defaultdict(list)
    for key in found:
        namesakes[key[0]].append(key)
    for keys in (keys for keys in namesakes.values() if len(keys) > 1):
        ways = list(zip(*(found[key].long_names for key in keys), strict=True))
        for key, name in zip(keys, next((way for way in ways if len(set(way)) == len(way)), ways[-1]), strict=True):
            found[key] = replace(found[key], result=replace(found[key].result, id=name))
    return list(found.values())


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _case(element: ElementTree.Element) -> Case:
    group, name = element.get("classname", "").strip(), element.get("name", "").strip()
    name = name.replace("&quot;", '"')  # Node.js escapes it twice
    children = {_tag(child): child for child in reversed(element)}
    problem = children.get("failure", children.get("error"))
    status = element.get("status", "").lower()
    outcome: Outcome = "passed"
    if problem is not None or status in ("fail", "failed"):
        outcome = "failed"
    elif "skipped" in children or status in ("notrun", "disabled", "skipped"):
        outcome = "skipped"
    seconds = re.fullmatch(r"\d{1,9}(\.\d+)?", element.get("time", "").strip())
    result = TestResult(
        f"{group}.{name}" if group and not name.startswith(group) else name,
        outcome,
        seconds=float(seconds[0]) if seconds else 0.0,
    )
    if outcome != "failed":
        return Case(group, name, result)
    sources = (problem, children.get("system-err"), children.get("system-out"))
    details = next((text for child in sources if child is not None and (text := (child.text or "").strip())), "")
    message = (problem.get("message", "").strip() if problem is not None else "") or details
    raised = re.match(r"(?!Assertion)[\w.]+(Error|Exception)\b", message)
    kind: FailureKind = "error" if raised or "failure" not in children else "assertion"
    if message == "collection failure" or group.endswith("_FailedTest") or message.startswith("Failed to import test"):
        said = re.findall(r"^(?:E +)?([\w.]+(?:Error|Exception)\b.*)", details, re.MULTILINE)
        kind, message = "import", said[-1] if said else message
    return Case(group, name, replace(result, kind=kind, message=message[:_MESSAGE_CHARACTERS]), details)
