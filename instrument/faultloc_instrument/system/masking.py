"""Hiding the values of environment variables that look secret, such as `API_TOKEN`, in text."""

from __future__ import annotations

import base64
import json
import os
import re
from collections.abc import Iterator, Mapping
from urllib.parse import quote, quote_plus, unquote

SHORTEST = 6  # shorter values, such as `1` or `true`, stand in any text by chance
_LONG = 12  # this much of a secret does not stand in a text by chance
_ANCHOR = _LONG // 2
_BESIDE_A_CUT = 4
_SECRET_NAME = re.compile(
    r"TOKENS?(_|\d|$)|SECRET|PASSW(OR)?D|PASSPHRASE|CREDENTIAL|(API|ACCESS|PRIVATE)KEY|WEBHOOK|CONNECTION_?STRING"
    r"|(^|_)(KEYS?|PASS|PAT|AUTH|AUTHORIZATION|BEARER|JWT|DSN|COOKIE|SALT|CREDS)(_|\d|$)|_PWD?$",
    re.IGNORECASE,
)
_ABOUT_A_SECRET = re.compile(r"_(FILE|PATH|DIR|SOCK|NAME|TYPE|METHOD|BACKEND|ENABLED)$", re.IGNORECASE)
_URL_PASSWORD = re.compile(r"://(?:[^\s/:@]*:([^\s/]+)|([^\s/:@]{20,}))@")
_CUT = re.compile(r"\.\.\.|…|\Z")


class Secrets:
    """Replaces each secret in a text with its variable's name: `<$API_TOKEN>`.

    A secret is the value of a variable with a word such as TOKEN, KEY or PASSWORD in its name, or the password within
    a URL in any variable. It is also found escaped, URL-encoded or in base64.
    """

    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        self._names = {
            form: name
            for name, value in environment.items()
            for secret in _secrets_in(name, value)
            for form in _forms(secret)
            if len(form) >= SHORTEST
        }

    def __bool__(self) -> bool:
        return bool(self._names)

    def mask(self, text: str) -> str:
        """For messages. Parts of a secret go too, since test runners shorten long values: `'ghp_a1b2...y8z9'`."""
        return self._without(text, [(*span, form) for form in self._names for span in _parts(form, text) if text])

    def mask_whole(self, text: str) -> str:
        """For names and commands, which nothing shortens. It is much quicker."""
        return self._without(
            text, [(*span, form) for form in self._names if form in text for span in _whole(form, text)]
        )

    def mask_code(self, text: str) -> str:
        """For source code, in which a password such as `postgres` is likelier a word. Every line keeps its number."""
        forms = [form for form in self._names if len(form) >= _LONG and form in text and not form.isalpha()]
        return self._without(text, [(*span, form) for form in forms for span in _whole(form, text)])

    def _without(self, text: str, spans: list[tuple[int, int, str]]) -> str:
        pieces, done = [], 0
        for start, stop, form in sorted(spans, key=lambda span: (span[0], -span[1])):
            if start >= done:
                pieces += [text[done:start], f"<${self._names[form]}>"]
            done = max(done, stop)
        return "".join(pieces) + text[done:]


def _secrets_in(name: str, value: str) -> Iterator[str]:
    for found in _URL_PASSWORD.finditer(value):
        yield from (password := found[1] or found[2], unquote(password))
    is_file = value.startswith("/") and os.path.exists(value)
    if _SECRET_NAME.search(name) and not _ABOUT_A_SECRET.search(name) and not is_file:
        yield from (line.strip() for line in value.splitlines())  # a key of many lines is shown in many ways


def _forms(secret: str) -> set[str]:
    if len(secret) < SHORTEST:
        return set()
    data = os.fsencode(secret)
    forms = {secret, repr(secret)[1:-1], repr(data)[2:-1], json.dumps(secret)[1:-1], quote(data), quote_plus(data)}
    for shift in range(3):  # base64 takes three bytes at a time, so what precedes the secret shifts its letters
        whole_groups = data[shift:][: (len(data) - shift) // 3 * 3]
        if len(encoded := base64.b64encode(whole_groups).decode()) >= 8:
            forms.add(encoded)
    return forms


def _whole(form: str, text: str) -> Iterator[tuple[int, int]]:
    at = -1
    while (at := text.find(form, at + 1)) >= 0:
        yield at, at + len(form)


def _parts(form: str, text: str) -> Iterator[tuple[int, int]]:
    """Where a text has all of a secret, a long stretch of it, or one of its ends beside a cut."""
    yield from _whole(form, text)
    for offset in range(0, len(form) - _ANCHOR + 1, _ANCHOR):  # every long stretch holds one of these whole
        for at, _ in _whole(form[offset : offset + _ANCHOR], text):
            start = at - _shared(form[:offset][::-1], text[max(at - offset, 0) : at][::-1])
            stop = at + _shared(form[offset:], text[at : at + len(form)])
            if stop - start >= _LONG:
                yield start, stop
    for cut in _CUT.finditer(text):
        for length in range(_BESIDE_A_CUT if cut[0] else SHORTEST + 2, min(_LONG, len(form))):
            if text.endswith(form[:length], 0, cut.start()):
                yield cut.start() - length, cut.start()
            if text.startswith(form[-length:], cut.end()):
                yield cut.end(), cut.end() + length


def _shared(one: str, other: str) -> int:
    """How many characters two texts begin with alike."""
    return next((at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other)))
