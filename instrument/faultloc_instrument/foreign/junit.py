"""JUnit XML, as pytest, CTest, Meson, Maven, Jest and others write it."""

from __future__ import annotations

import re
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
_PRECEDENCE = {"skipped": 0, "passed": 1, "failed": 2}


@dataclass(frozen=True)
class Case:
    """A `<testcase>`. `details` is the text of its failure, which usually holds a stack."""

    group: str
    name: str
    result: TestResult
    details: str = ""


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
    cases = [_case(element) for element in top.iter() if _tag(element) == "testcase"]
    if not cases and not _tag(top).startswith("testsuite"):
        raise InputError(f"{path} is XML of <{_tag(top)[:40]}>, and not a JUnit report of <testcase>s.", "bad-junit")
    return cases


def once_each(cases: list[Case]) -> list[Case]:
    """One case for each id: a test that is reported twice, as for its body and its teardown, has its worst outcome."""
    found: dict[str, Case] = {}
    for case in cases:
        known = found.setdefault(case.result.id, case)
        if _PRECEDENCE[case.result.outcome] > _PRECEDENCE[known.result.outcome]:
            found[case.result.id] = case
    return list(found.values())


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _case(element: ElementTree.Element) -> Case:
    group, name = element.get("classname", "").strip(), element.get("name", "").strip()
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
    return Case(group, name, replace(result, kind=kind, message=message[:_MESSAGE_CHARACTERS]), details)
