"""Keeping a syntax error local. Every change here overwrites bytes in place, so that lines and offsets stay true."""

from __future__ import annotations

import re

_BLANKS = bytes(byte if byte == ord("\n") else ord(" ") for byte in range(256))
_BRACKET = re.compile(rb"[()\[\]{}]")
_OPENER = {ord(")"): ord("("), ord("]"): ord("["), ord("}"): ord("{")}


def blank(text: bytearray, start: int, stop: int) -> None:
    """Overwrite a stretch with spaces, but keep its line ends."""
    text[start:stop] = text[start:stop].translate(_BLANKS)


def without(pattern: re.Pattern[bytes], text: bytes) -> bytes:
    """The text with every match blanked: given comments and strings, the bare code."""
    return pattern.sub(lambda match: match[0].translate(_BLANKS), text)


def unmatched_brackets(code: bytes) -> list[int]:
    """The offsets of the brackets in bare code that have no partner."""
    unmatched: list[int] = []
    opened: list[int] = []
    waiting = dict.fromkeys(_OPENER.values(), 0)
    for match in _BRACKET.finditer(code):
        at = match.start()
        if (wanted := _OPENER.get(code[at])) is None:
            opened.append(at)
            waiting[code[at]] += 1
        elif not waiting[wanted] or (wanted != ord("{") and code[opened[-1]] == ord("{")):
            unmatched.append(at)
        else:
            while code[last := opened.pop()] != wanted:
                waiting[code[last]] -= 1
                unmatched.append(last)
            waiting[wanted] -= 1
    return unmatched + opened
